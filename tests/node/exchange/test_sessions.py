import asyncio
import itertools
from types import SimpleNamespace

import pytest

from shoal._runtime import memory
from shoal.errors import InvalidInput, NotFound, Stalled, Unreachable
from shoal_protocol.bitswap.client import PROBED_WANTS
from shoal_protocol.bitswap.ledger import SMALL_BLOCK_BYTES
from shoal_protocol.formats import RAW, Cid, multihash
from shoal_simnet._sim import MBIT, Connectivity
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.swarms import simulated, swarm

BLOCKS = some_blocks(24)
ROOT = BLOCKS[0].cid


async def pair(sim, blocks=BLOCKS, link=None, **settings):
    source = await sim.start_node(link=link)
    await source.store.cache(blocks)
    source.core.on_stored.emit(blocks[0].cid)
    return source, await sim.start_node(bootstrap=[source], link=link, **settings)


async def get(node, cid=ROOT, **options):
    async with node.core.sessions.open(**options) as session:
        return await session.get(cid)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize(("count", "size"), [(12, MIB), (5000, 100)])
async def test_blocks_cross_real_sockets_once_each(make_core, ordered, count, size):
    blocks, source = some_blocks(count, size), await make_core()
    await source.store.cache(blocks)
    core = await make_core([source])
    progress = await fetch_all(core, blocks, ordered=ordered)
    assert progress.peers == {str(source.host.id): count * size}
    # A small block comes in place of a have, so one of the first probe's may cross its want-block.
    most = count + (PROBED_WANTS if size <= SMALL_BLOCK_BYTES else 0)
    assert count * size <= core.exchange.received_bytes <= source.exchange.sent_bytes <= most * size
    assert (await fetch_all(core, blocks, local=True)).fetched_bytes == 0
    assert core.budget.used == core.budget.share_count == 0


@simulated
async def test_concurrent_requests_share_one_fetch(sim):
    source, node = await pair(sim)

    async def late(delay, ordered):
        await asyncio.sleep(delay)
        await fetch_all(node.core, BLOCKS, ordered=ordered)

    await asyncio.gather(*(late(n * 0.13, n % 2) for n in range(12)))
    assert source.core.exchange.sent_bytes == len(BLOCKS) * MIB


@simulated
async def test_a_block_that_repeats_is_fetched_once(sim):
    source, node = await pair(sim)
    await fetch_all(node.core, BLOCKS[:2] * 40, ordered=True)
    assert source.core.exchange.sent_bytes == 2 * MIB


@simulated
async def test_a_want_is_met_when_the_block_is_added_later_there_or_here(sim):
    source, node = await pair(sim)
    for holder, block in zip((source, node), some_blocks(2, 5000, seed=9), strict=True):
        waiting = asyncio.create_task(get(node, block.cid))
        await asyncio.sleep(8.1)
        await holder.store.cache([block])
        holder.core.on_stored.emit(block.cid)
        async with asyncio.timeout(0.5):
            assert await waiting == block.data


@simulated
async def test_a_node_serves_and_is_findable_while_it_downloads(sim):
    _, middle = await pair(sim, link=Connectivity(up=10 * MBIT))
    far = await sim.start_node(bootstrap=[middle])
    first = asyncio.create_task(fetch_all(middle.core, BLOCKS, ordered=True))
    await sim.until(lambda: middle.core.exchange.received_bytes > 3 * MIB)
    assert middle.id in [peer.id async for peer in far.core.routing.find_providers(ROOT.multihash)]
    progress = await fetch_all(far.core, BLOCKS[:3])
    assert progress.peers[str(middle.id)] and not first.done()
    await first


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize("moved", [False, True])
@simulated
async def test_a_download_finishes_when_its_only_source_returns(sim, silently, moved):
    [helper] = await swarm(sim, 1)
    source, node = [await sim.start_node(bootstrap=[helper]) for _ in range(2)]
    await source.store.cache(BLOCKS)
    source.core.on_stored.emit(ROOT)
    download = asyncio.create_task(fetch_all(node.core, BLOCKS))
    await sim.until(lambda: node.core.exchange.received_bytes > 5 * MIB)
    await source.crash(silently=silently)
    await asyncio.sleep(5)
    await source.restart(new_address=moved)
    assert (await download).fetched_bytes == len(BLOCKS) * MIB


@simulated
async def test_the_error_says_how_much_is_missing_when_the_source_stays_away(sim):
    source, node = await pair(sim)
    download = asyncio.create_task(fetch_all(node.core, BLOCKS, timeout=5))
    await sim.until(lambda: node.core.exchange.received_bytes > 5 * MIB)
    await source.crash()
    with pytest.raises(Stalled, match=f"{source.id} went away") as caught:
        await download
    missing = len(BLOCKS) - node.core.exchange.received_bytes // MIB
    assert f"{missing}.0 MiB is missing" in str(caught.value)


@simulated
async def test_each_reason_for_finding_nothing_is_told_apart(sim):
    async def failure(node, blocks):
        began = sim.now
        with pytest.raises(NotFound) as caught:
            await fetch_all(node.core, blocks, timeout=3)
        assert sim.now - began < 4
        return str(caught.value)

    absent = some_blocks(1, 10, seed=9)
    assert "no peers" in await failure(await sim.start_node(), absent)
    source, node = await pair(sim)
    assert "no providers" in await failure(node, absent)
    assert f"a block is missing: no peer within reach has {absent[0].cid}" in await failure(
        node, BLOCKS[1:2] + absent
    )
    await source.core.routing.announced(ROOT)
    seeker = await sim.start_node(bootstrap=[node])
    await source.crash()
    assert "providers are unreachable" in await failure(seeker, BLOCKS[:1])


@simulated
async def test_a_node_that_nobody_can_reach_or_be_reached_by_gives_up_at_once(sim):
    with pytest.raises(NotFound, match="no peers"):
        await get(await sim.start_node(listen=()))
    assert sim.now < 1


@simulated
async def test_a_local_session_and_a_hash_that_we_lack_never_reach_the_network(sim):
    source, node = await pair(sim)
    with pytest.raises(NotFound, match="not on this node"):
        await get(node, local=True)
    with pytest.raises(InvalidInput, match="not supported"):
        await get(node, Cid(1, RAW, multihash.wrap(0xD5, bytes(16))))
    assert await get(node, Cid.parse("bafkqaaa")) == b""
    await asyncio.sleep(1)
    assert not source.core.exchange.links


@simulated
async def test_a_healthy_download_may_outlast_the_timeout_even_within_one_block(sim):
    _, node = await pair(sim, link=Connectivity(up=1 * MBIT))
    progress = await fetch_all(node.core, BLOCKS[:3], timeout=4)
    assert sim.now > 20
    assert progress.duplicate_bytes == 0


@simulated
async def test_a_cancelled_download_leaves_no_want_behind(sim):
    source, node = await pair(sim)
    download = asyncio.create_task(fetch_all(node.core, BLOCKS + some_blocks(50, 10, seed=9)))
    await sim.until(lambda: node.core.exchange.received_bytes > 3 * MIB)
    download.cancel()
    await asyncio.sleep(2)
    assert not node.core.exchange.client.wants and not node.core.exchange.storing
    assert not source.core.exchange.links[node.id].ledger.requests
    assert node.core.budget.used == source.core.budget.used == 0


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("hint", [len, lambda _: None, lambda _: 1], ids=["true", "none", "false"])
@simulated
async def test_a_reader_that_pauses_holds_bounded_memory(sim, ordered, hint, monkeypatch):
    monkeypatch.setattr(memory, "MAX_SHARE_BYTES", 4 * MIB)
    _, node = await pair(sim)
    async with node.core.sessions.open() as session:
        with session.fetch(ordered) as fetch:
            for block in BLOCKS:
                fetch.add(block.cid, None, hint(block.data))
            taken = len(await fetch.take())
            await asyncio.sleep(10)
            assert fetch._memory.held <= 14 * MIB
            while len(fetch):
                taken += len(await fetch.take())
    assert taken == len(BLOCKS)


@pytest.mark.parametrize("side", ["upload_limit", "download_limit"])
@pytest.mark.parametrize("size", [MIB, 8192])
@simulated
async def test_a_rate_limit_holds_within_a_tenth(sim, side, size):
    blocks, limit = some_blocks(16 * MIB // size, size), {side: MIB}
    source = await sim.start_node(**limit if side == "upload_limit" else {})
    node = await sim.start_node(bootstrap=[source], **limit if side == "download_limit" else {})
    await source.store.cache(blocks)
    began = sim.now
    await fetch_all(node.core, blocks)
    assert sim.now - began == pytest.approx(16, rel=0.1)


@simulated
async def test_downloads_share_a_tight_limit_and_none_times_out(sim):
    _, node = await pair(sim, download_limit=100_000)
    finished = []

    async def download(blocks):
        await fetch_all(node.core, blocks, timeout=5)
        finished.append(sim.now)

    await asyncio.gather(download(BLOCKS[:4]), download(BLOCKS[4:8]))
    assert finished[0] > 0.7 * finished[1]


@simulated
async def test_an_address_without_a_peer_id_is_dialled_once(sim):
    source = await sim.start_node(link=Connectivity(up=10 * MBIT))
    await source.store.cache(BLOCKS[:8])
    node = await sim.start_node()
    await fetch_all(node.core, BLOCKS[:8], peers=[source.addr.without_peer()])
    assert len(node.core.host._manager.of(source.id)) == 1


@simulated
async def test_fetches_fail_when_their_node_stops(sim):
    _, node = await pair(sim)
    core, [absent] = node.core, some_blocks(1, 10, seed=9)
    waiting = asyncio.create_task(fetch_all(core, [absent]))
    await asyncio.sleep(1)
    await core.exchange.close()
    for download in waiting, fetch_all(core, [absent]):
        with pytest.raises(Unreachable, match="stopping"):
            await asyncio.wait_for(download, 60)


@simulated
async def test_a_full_fetch_does_not_spin_on_blocks_that_another_is_storing(sim, monkeypatch):
    monkeypatch.setattr(memory, "MAX_SHARE_BYTES", MIB)
    _, node = await pair(sim)
    node.core.exchange.storing.update((block.cid.multihash, block) for block in BLOCKS)
    sizes, lookups = node.core.store.sizes, itertools.count()

    async def counted(cids):
        assert next(lookups) < 100
        return await sizes(cids)

    monkeypatch.setattr(node.core.store, "sizes", counted)
    await fetch_all(node.core, BLOCKS)


@simulated
async def test_a_gateway_that_is_slow_to_say_no_does_not_put_off_the_timeout(sim):
    async def get_block(url, cid, on_progress):
        await asyncio.sleep(2)

    node = await sim.start_node()
    delegates = SimpleNamespace(gateways=["http://gateway"], get_block=get_block)
    node.core.exchange.use_gateways(delegates)
    began = sim.now
    with pytest.raises((NotFound, Stalled)):
        await fetch_all(node.core, some_blocks(400, 10), timeout=5)
    assert sim.now - began < 6
