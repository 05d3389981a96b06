"""What every store promises, so that the simulator's stays honest."""

import asyncio

import pytest

from shoal._store.interface import Extent
from shoal._store.memory import MemoryStore
from shoal.errors import CorruptData, NotFound
from shoal_protocol.formats import DAG_PB, RAW, Block, Cid, dagcbor, dagpb, multihash
from shoal_protocol.formats.cid import DAG_CBOR
from tests.support.storage import (
    KIB,
    Dag,
    add,
    block_of,
    download,
    holds,
    holds_none,
    leaves,
    parent_of,
)


@pytest.fixture(params=["memory", "disk"])
async def store(request, env, reopen):
    return MemoryStore(env) if request.param == "memory" else await reopen()


def manifest_of(dag, name):
    return block_of(dagcbor.encode({"name": name, "content": dag.root}), DAG_CBOR)


async def test_blocks_come_back_in_the_order_asked(store):
    first, second, absent = leaves(1, 3)
    assert await store.cache([first, Block(second.cid, memoryview(second.data)), first])
    asked = [second.cid, absent.cid, first.cid, second.cid]
    assert await store.read(asked) == [second.data, None, first.data, second.data]
    assert await store.sizes(asked) == [100, None, 100, 100]
    assert await store.read([]) == await store.sizes([]) == []
    assert (await store.usage()).blocks == 2


async def test_a_download_is_served_at_every_stage(store, tmp_path):
    dag = Dag.file(1)
    first = store.output(bytes(tmp_path / "staging"), bytes(tmp_path / "first"))
    first.receive(dag.blocks[-1:])
    assert await store.read([dag.root]) == dag.data[-1:]
    await first.cache(dag.blocks[-1:])
    await first.close(None, 0)
    second = await download(store, dag.blocks[:-1], path := tmp_path / "second", finish=False)
    keys = sorted(cid.multihash for cid in dag.cids)
    for stage in ("written", "moved", "closed"):
        if stage == "moved":
            (tmp_path / "second.part").rename(path)
        elif stage == "closed":
            await second.close(bytes(path), path.stat().st_ctime_ns)
        assert await holds(store, dag)
        assert await store.sizes(dag.cids) == list(map(len, dag.data))
        assert await store.multihashes(b"", 9) == keys
        assert await store.multihashes(keys[0], 2) == keys[1:3]
        assert (await store.usage()).blocks == 4


async def test_concurrent_single_reads_each_get_their_own_block(store):
    blocks = leaves(1, 200)
    await store.cache(blocks[:150])
    found = await asyncio.gather(*(store.read([block.cid]) for block in blocks))
    assert found == [[block.data] for block in blocks[:150]] + [[None]] * 50


@pytest.mark.parametrize("code", [multihash.BLAKE3, multihash.SHA2_256, 0x16, multihash.IDENTITY])
async def test_the_empty_block_is_always_there(store, code):
    empty = Cid.of(b"", RAW, code)
    assert await store.read([empty]) == [b""]
    assert await store.lease().hold([empty]) == await store.sizes([empty]) == [0]
    await add(store, Dag([Block(empty, b"")]))
    assert (await store.usage()).blocks == 0


async def test_a_pin_reaches_through_an_identity_cid(store):
    [leaf] = leaves(1, 1)
    inline = Cid.of(parent_of([leaf.cid]).data, DAG_PB, multihash.IDENTITY)
    with pytest.raises(NotFound, match=str(leaf.cid)):
        await store.lease().pin(inline)
    lease = store.lease()
    await lease.put([leaf])
    await lease.pin(inline)
    await lease.release(discard=True)
    assert await store.read([leaf.cid, inline]) == [leaf.data, inline.inline]


async def test_a_pin_ignores_the_version_but_not_the_codec(store):
    data = dagpb.encode([], b"content")
    old = Cid.of(data, DAG_PB, multihash.SHA2_256, version=0)
    await add(store, Dag([Block(old, data)]))
    await add(store, Dag([Block(old.v1(), data)]))
    assert [pin.cid for pin in await store.pins()] == [old]
    assert await store.find_pin(Cid(1, RAW, old.multihash)) is None
    assert (await store.unpin(old.v1())).cid == old
    with pytest.raises(NotFound, match="not pinned"):
        await store.unpin(old)


async def test_an_incomplete_dag_is_not_pinned(store):
    dag = Dag.over(Dag.file(1), Dag.file(2))
    with pytest.raises(NotFound, match=str(dag.cids[1])):
        await add(store, Dag(dag.blocks[:1] + dag.blocks[2:]))
    assert await store.pins() == []
    assert await holds_none(store, dag)


async def test_a_block_whose_links_cannot_be_read_is_not_pinned(store):
    with pytest.raises(CorruptData, match="links"):
        await add(store, Dag([block_of(b"\xff not dag-pb", DAG_PB)]))


async def test_of_pins_made_together_each_fails_alone(store):
    dags = [Dag.file(seed) for seed in range(6)]
    await store.cache([block for dag in dags for block in dag.blocks if block != dags[2].blocks[0]])
    pinning = (store.lease().pin(dag.root) for dag in dags)
    results = await asyncio.gather(*pinning, return_exceptions=True)
    assert isinstance(results.pop(2), NotFound)
    assert await store.pins() == results


async def test_a_ttl_lapses_and_never_shortens_a_pin(store, env):
    brief, extended, lasting = (Dag.file(seed) for seed in range(3))
    for dag, ttls in ((brief, [10]), (extended, [10, 30, 5]), (lasting, [None, 1])):
        for ttl in ttls:
            await add(store, dag, ttl=ttl)
    env.now += 20
    assert [pin.cid for pin in await store.pins()] == [extended.root, lasting.root]
    assert await store.find_pin(brief.root) is None
    env.now += 20
    assert (await store.usage()).pins == 1


async def test_a_pin_gathers_manifests_and_is_found_by_them(store):
    dag = Dag.file(1)
    manifests = [manifest_of(dag, name) for name in ("a", "b")]
    for manifest, name in zip(manifests, ["caf\udce9\n", ""], strict=True):
        await add(store, Dag([manifest, *dag.blocks]), name=name, size=7, manifests=[manifest.cid])
    pin = await store.find_pin(manifests[1].cid)
    assert (pin.cid, pin.name, pin.size) == (dag.root, "caf\udce9\n", 7)
    assert pin.manifests == tuple(manifest.cid for manifest in manifests)
    assert await store.unpin(manifests[0].cid) == pin
    assert await store.find_pin(manifests[1].cid) is None


@pytest.mark.parametrize("size", [100, 300 * KIB])
async def test_a_discard_removes_only_what_nobody_else_needs(store, size):
    cached, pinned, held, unwanted = leaves(1, 4, size)
    await store.cache([cached])
    lease, other = store.lease(), store.lease()
    await lease.put([cached, pinned, held, unwanted, *leaves(2, 2, size)])
    await add(store, Dag([pinned]))
    assert await other.hold([held.cid, Cid.of(b"absent")]) == [size, None]
    await lease.release(discard=True)
    assert await holds(store, Dag([cached, pinned, held]))
    assert await holds_none(store, Dag([unwanted]))
    assert (await store.usage()).blocks == 3


async def test_what_a_lease_leaves_unpinned_stays_as_cache(store):
    dag, lease = Dag.file(1), store.lease()
    await lease.put(dag.blocks)
    await lease.release()
    await lease.release(discard=True)
    assert await holds(store, dag)


async def test_extents_read_as_blocks(store, tmp_path):
    first, second = leaves(1, 2)
    (path := tmp_path / "file").write_bytes(first.data + second.data)
    await store.lease().put_extents([Extent(second.cid, bytes(path), 100, 100)])
    assert await store.read([first.cid, second.cid]) == [None, second.data]


async def test_multihashes_page_in_order(store):
    blocks = leaves(1, 25)
    await store.cache(blocks)
    listed = [b""]
    while page := await store.multihashes(listed[-1], 10):
        assert len(page) <= 10
        listed += page
    assert listed[1:] == sorted(block.cid.multihash for block in blocks)


async def test_simulated_stores_share_one_copy(env):
    shared, [block] = {}, leaves(1, 1)
    stores = [MemoryStore(env, shared) for _ in range(2)]
    for store in stores:
        await store.cache([Block(block.cid, bytes(bytearray(block.data)))])
    assert (await stores[0].read([block.cid]))[0] is (await stores[1].read([block.cid]))[0]
