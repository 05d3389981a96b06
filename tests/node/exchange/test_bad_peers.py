import asyncio
from contextlib import suppress

import pytest

from shoal._exchange.backoff import Backoff
from shoal._exchange.server import STUCK_SECONDS
from shoal._net import StreamError
from shoal.errors import NotFound, ShoalError, Stalled
from shoal_protocol.bitswap import message
from shoal_protocol.bitswap.message import WantEntry, WantType
from shoal_simnet._scenarios import swarm_liars
from shoal_simnet._sim import Connectivity
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.swarms import simulated

BLOCKS = some_blocks(24)
LINE_SECONDS = len(BLOCKS) * MIB / Connectivity().up


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("how", swarm_liars.LIES)
@simulated
async def test_a_liar_that_answers_first_costs_little(sim, how, ordered):
    liar, source = await sim.start_node(link=Connectivity(rtt=0.005)), await sim.start_node()
    swarm_liars.lie(liar.core.host, how)
    await source.store.cache(BLOCKS)
    node = await sim.start_node(bootstrap=[liar, source])
    began = sim.now
    progress = await fetch_all(node.core, BLOCKS, ordered=ordered)
    assert progress.peers == {str(source.id): len(BLOCKS) * MIB}
    assert sim.now - began < LINE_SECONDS + 2


@simulated
async def test_a_peer_that_sends_a_wrong_block_is_dropped_and_another_supplies_it(sim):
    liar, source = await sim.start_node(), await sim.start_node()
    swarm_liars.lie(liar.core.host, swarm_liars.wrong_block)
    await source.store.cache(BLOCKS[:1])
    core, dropped = (await sim.start_node(bootstrap=[liar])).core, []
    core.host.on_disconnected.subscribe(lambda connection: dropped.append(connection.peer))
    download = asyncio.create_task(fetch_all(core, BLOCKS[:1]))
    await sim.until(lambda: dropped)
    await source.core.host.connect(core.host.id, core.host.addrs)
    assert (await download).peers == {str(source.id): MIB}
    assert dropped[0] == liar.id
    assert (await core.store.usage()).blocks == 1


@simulated
async def test_an_endless_stream_of_wrong_blocks_does_not_put_off_the_timeout(sim):
    def keep_lying(stream, cid):
        async def forever():
            with suppress(StreamError), stream.connection.open_stream(message.PROTOCOL) as back:
                while True:
                    swarm_liars.wrong_block(back, cid)
                    await asyncio.sleep(1)

        liar.spawn(forever())

    liar = await sim.start_node()
    swarm_liars.lie(liar.core.host, keep_lying)
    node = await sim.start_node(bootstrap=[liar])
    with pytest.raises((NotFound, Stalled), match=f"{liar.id} was (dropped|asked)"):
        await asyncio.wait_for(fetch_all(node.core, BLOCKS[:1]), 120)


@simulated
async def test_penalties_grow_with_repeats_and_fade_with_time(sim):
    backoff, peer = Backoff(), sim.key().peer_id

    async def term():
        began = sim.now
        backoff.add(peer)
        await sim.until(lambda: peer not in backoff, timeout=None, every=0.5)
        return sim.now - began

    assert [await term() for _ in range(4)] == pytest.approx([2, 16, 128, 600], abs=1)
    await asyncio.sleep(3600)
    assert await term() == pytest.approx(2, abs=1)


@pytest.mark.parametrize("timeout", [5, 10, 30])  # At 10 s and 30 s, it is also asked anew.
@simulated
async def test_a_lone_peer_that_claims_and_stays_silent_is_named(sim, timeout):
    liar = await sim.start_node()
    swarm_liars.lie(liar.core.host, swarm_liars.silence)
    node = await sim.start_node(bootstrap=[liar])
    with pytest.raises(Stalled, match=f"{liar.id} was asked for block .* and is silent"):
        await fetch_all(node.core, BLOCKS, timeout=timeout)


@pytest.mark.parametrize("frames", [True, False])
@simulated
async def test_peers_that_never_read_do_not_hold_up_others_and_are_dropped(sim, frames):
    source = await sim.start_node()
    await source.store.cache(BLOCKS)
    hogs = [await sim.start_node(bootstrap=[source], frames=frames) for _ in range(12)]
    dropped = set()
    source.core.host.on_disconnected.subscribe(lambda connection: dropped.add(connection.peer))
    for hog in hogs:
        hog.core.host.handle(message.PROTOCOL, lambda _: asyncio.Event().wait())
        stream = await hog.core.host.open_stream(source.id, message.PROTOCOL)
        await stream.write(
            message.encode_control(WantEntry(cid, WantType.BLOCK) for cid, _ in BLOCKS)
        )
    if frames:
        await sim.until(lambda: len(source.core.exchange.links) == len(hogs), every=0.001)
        for hog in hogs:
            hog.silence()
    node = await sim.start_node(bootstrap=[source])
    began = sim.now
    await fetch_all(node.core, BLOCKS)
    assert sim.now - began < LINE_SECONDS + 4
    await asyncio.sleep(3 * STUCK_SECONDS)
    assert dropped == {hog.id for hog in hogs}
    assert source.core.budget.used == 0


@simulated
async def test_a_shunned_peer_is_not_asked_again_for_calling_back(sim):
    liar, asks = await sim.start_node(), []

    def lie(stream, cid):
        asks.append(sim.now)
        swarm_liars.wrong_block(stream, cid)

    swarm_liars.lie(liar.core.host, lie)
    node = await sim.start_node(bootstrap=[liar])
    download = asyncio.create_task(fetch_all(node.core, BLOCKS[:1]))
    await sim.until(lambda: asks and not liar.core.host.connection(node.id))
    link = await liar.core.host.connect_address(node.addr)
    link.open_stream(message.PROTOCOL)
    await asyncio.sleep(1)
    assert len(asks) == 1
    download.cancel()


@simulated
async def test_a_source_that_cannot_read_its_block_is_not_asked_without_pause(sim, monkeypatch):
    source, reads = await sim.start_node(link=Connectivity(rtt=0.002)), []
    await source.store.cache(BLOCKS[:1])

    async def failing(cids):
        reads.append(cids)
        raise ShoalError("the disk is failing")

    node = await sim.start_node(bootstrap=[source], link=Connectivity(rtt=0.002))
    monkeypatch.setattr(source.core.store, "read", failing)
    with pytest.raises((NotFound, Stalled)):
        await fetch_all(node.core, BLOCKS[:1], timeout=10)
    assert len(reads) < 15
