from shoal._dag.walk import walk
from shoal._runtime import Environment
from shoal_protocol.formats import DAG_PB, Block, Cid
from tests.support.storage import Dag, leaves, parent_of


class Reader:
    def __init__(self, blocks):
        self.blocks, self.asked = dict(blocks), []

    async def read(self, cids):
        self.asked += cids
        return [self.blocks.get(cid) for cid in cids]


async def test_each_branch_is_read_once_and_no_raw_leaf_is():
    shared = Dag.file(1)
    dag = Dag.over(*(Dag.over(shared, leaf) for leaf in leaves(2, 100)))
    reader = Reader(dag.blocks)
    linked = {cid async for links in walk(reader, [dag.root], Environment()) for cid in links}
    assert linked == set(dag.cids) - {dag.root}
    assert sorted(reader.asked, key=bytes) == sorted(
        {cid for cid in dag.cids if cid.codec == DAG_PB}, key=bytes
    )


async def test_a_block_is_read_only_after_the_caller_has_seen_a_link_to_it():
    dag = Dag.over(Dag.over(Dag.file(1), Dag.file(2)), Dag.file(3))
    reader, told = Reader(dag.blocks), {dag.root}
    async for links in walk(reader, [dag.root], Environment()):
        assert set(reader.asked) <= told
        told.update(links)
    assert told == set(dag.cids)


async def test_a_missing_or_malformed_branch_is_reported_and_the_walk_goes_on():
    whole, missing = Dag.file(1), Dag.file(2)
    malformed = Block(Cid.of(b"\xff", DAG_PB), b"\xff")
    root = parent_of([missing.root, malformed.cid, whole.root])
    reader = Reader([root, malformed, *whole.blocks])
    found = [links async for links in walk(reader, [root.cid], Environment())]
    assert found[1:] == [None, None, whole.cids[:-1]]
