from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol.bitswap.fetch_queue import SLACK_BYTES, FetchQueue
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid

MIB = 1024 * 1024

# A block's size, the hint that the caller gives, and what the store says and then does.
CASES = st.tuples(
    st.sampled_from([1, MIB, MAX_BLOCK_BYTES]),
    st.sampled_from([None, 1, MIB]),
    st.sampled_from(["stored", "missing", "corrupt"]),
)


@given(st.lists(CASES, max_size=30), st.booleans(), st.sampled_from([0, 3 * MIB]), st.randoms())
def test_every_block_is_given_once_within_the_memory_limit(cases, ordered, limit, chance):
    """The blocks that are wanted arrive in any order, whether or not there is room for them."""
    queue, wanted, taken = FetchQueue(ordered=ordered), [], []
    blocks = [Block(Cid.of(bytes([n])), range(size)) for n, (size, _, _) in enumerate(cases)]
    for number, (_, hint, _) in enumerate(cases):
        queue.add(blocks[number].cid, number, hint, True, number)
    queue.limit = limit
    for _ in range(100 * len(cases)):
        queue.release_taken()
        items = queue.to_locate()
        sizes = (cases[it.tag][0] if cases[it.tag][2] != "missing" else None for it in items)
        queue.on_located(items, sizes)
        for item in queue.launch():
            data = blocks[item.tag].data if cases[item.tag][2] == "stored" else None
            if not (item.stored and queue.on_read(item, data)):
                queue.want(item)
                wanted.append(blocks[item.tag])
        chance.shuffle(wanted)
        for _ in range(min(len(wanted), chance.randint(1, 20))):
            queue.on_block(wanted.pop(), droppable=True)
            assert queue.held <= limit + SLACK_BYTES + MAX_BLOCK_BYTES
        queue.on_stored(len(queue.arrivals()))
        taken += queue.take(waited_for_network=True)
        if not queue.untaken:
            break
    expected = [(number, *block) for number, block in enumerate(blocks)]
    assert (taken if ordered else sorted(taken)) == expected
    queue.release_taken()
    assert queue.held == 0
