import random

import pytest

from shoal._files.resolver import resolve
from shoal._versions.tree_diff import changed_paths
from shoal_protocol.formats import builder
from shoal_protocol.formats.profile import DEFAULT


async def stored(core, files):
    dag = builder.DagBuilder(DEFAULT)
    root = dag.directory({name: dag.leaf(data) for name, data in files.items()})
    await core.store.cache(dag.take())
    return root.cid


async def diff(core, old, new):
    async with core.sessions.open(local=True) as session:
        found = await changed_paths(
            session, await resolve(session, old), await resolve(session, new)
        )
        return found, len(session.progress.sources)


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(builder, "SHARD_ABOVE_BYTES", 500)


@pytest.mark.parametrize("bits", [8, 3])
@pytest.mark.parametrize("sizes", [(5, 400), (400, 5), (400, 420), (0, 400)])
async def test_plain_and_sharded_folders_of_any_width_are_compared(
    make_core, monkeypatch, sizes, bits
):
    core, rng = await make_core(), random.Random(0)
    old, new = (
        {b"%d" % n: rng.choice([b"x", b"y", b""]) for n in rng.sample(range(500), size)}
        for size in sizes
    )
    old_root = await stored(core, old)
    for name, value in (("SHARD_BITS", bits), ("_FANOUT", 1 << bits), ("_TOP_SHIFT", 64 - bits)):
        monkeypatch.setattr(builder, name, value)
    if bits == 3:  # A slot then takes one digit.
        link = builder.Link
        monkeypatch.setattr(
            builder.unixfs,
            "encode_shard",
            lambda links, *rest, encode=builder.unixfs.encode_shard: encode(
                [link(each.cid, each.name[1:], each.tsize) for each in links], *rest
            ),
        )
    (added, changed, removed), _ = await diff(core, old_root, await stored(core, new))
    assert added == sorted(new.keys() - old.keys()) and removed == sorted(old.keys() - new.keys())
    assert changed == sorted(name for name in old.keys() & new.keys() if old[name] != new[name])


async def test_equal_shards_are_not_read(make_core):
    core, files = await make_core(), {b"%d" % number: b"x" for number in range(2000)}
    old, new = await stored(core, files), await stored(core, files | {b"7": b"y"})
    found, blocks_read = await diff(core, old, new)
    assert found == ([], [b"7"], []) and blocks_read <= 6
