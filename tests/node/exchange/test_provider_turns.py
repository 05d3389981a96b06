"""A live provider is reached, however many useless ones are listed before it."""

import asyncio

import pytest

from shoal._exchange import provider_dialer
from shoal.errors import NotFound
from shoal_protocol.dht import Contact, DhtMessage, MessageType
from shoal_protocol.dht.scope import LAN
from shoal_protocol.wire import Multiaddr
from shoal_simnet._scenarios import swarm_liars
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.dht import answer_with
from tests.support.swarms import simulated

BLOCKS = some_blocks(2)


def contact_of(node):
    return Contact.of(node.id, [node.addr])


def absent(sim, count, pattern="/ip4/10.9.{}.1/tcp/4001"):
    """Providers at addresses where nothing answers."""
    addrs = (Multiaddr.parse(pattern.format(n)) for n in range(count))
    return [Contact.of(sim.key().peer_id, [addr]) for addr in addrs]


async def seeker_told_of(sim, contacts):
    """A node whose only peer lists these providers, in this order, and names no other peer."""

    def answer(request):
        listed = contacts if request.kind == MessageType.GET_PROVIDERS else ()
        return DhtMessage(request.kind, request.key, providers=listed)

    server = await sim.start_node()
    answer_with(server, LAN, answer)
    return await sim.start_node(bootstrap=[server], listen=())


async def live_source(sim):
    source = await sim.start_node(dht="client")
    await source.store.cache(BLOCKS)
    return source


@pytest.mark.parametrize("count", [16, 70, 255])
@pytest.mark.parametrize("pattern", ["/ip4/10.9.{}.1/tcp/4001", "/ip4/10.9.{}.1/udp/4001/quic-v1"])
@simulated
async def test_a_live_provider_behind_dead_ones_is_reached(sim, count, pattern):
    source = await live_source(sim)
    seeker = await seeker_told_of(sim, [*absent(sim, count, pattern), contact_of(source)])
    assert (await fetch_all(seeker.core, BLOCKS)).peers == {str(source.id): 2 * MIB}


@pytest.mark.parametrize("how", [None, swarm_liars.silence], ids=["lacking", "silent"])
@simulated
async def test_a_live_provider_behind_connected_but_useless_ones_is_reached(sim, how):
    useless = [await sim.start_node(dht="client") for _ in range(20)]
    for node in useless if how else ():
        swarm_liars.lie(node.core.host, how)
    source = await live_source(sim)
    seeker = await seeker_told_of(sim, [contact_of(node) for node in (*useless, source)])
    assert (await fetch_all(seeker.core, BLOCKS)).peers == {str(source.id): 2 * MIB}


@simulated
async def test_a_provider_that_failed_gets_another_turn(sim):
    source = await live_source(sim)
    source.silence()
    seeker = await seeker_told_of(sim, [contact_of(source), *absent(sim, 40)])
    download = asyncio.create_task(fetch_all(seeker.core, BLOCKS, timeout=60))
    await asyncio.sleep(15)
    source.silence(False)
    assert (await download).fetched_bytes == 2 * MIB


@simulated
async def test_a_provider_is_reached_at_its_last_address(sim):
    source = await live_source(sim)
    bridges = [Multiaddr.parse(f"/ip4/172.{17 + n}.0.1/tcp/4001") for n in range(10)]
    seeker = await seeker_told_of(sim, [Contact.of(source.id, [*bridges, source.addr])])
    assert (await fetch_all(seeker.core, BLOCKS)).fetched_bytes == 2 * MIB


@simulated
async def test_dials_are_bounded_and_the_error_counts_the_untried(sim):
    seeker, most = await seeker_told_of(sim, absent(sim, 256)), 0
    download = asyncio.create_task(fetch_all(seeker.core, BLOCKS, timeout=5))
    while not download.done():
        most = max(most, len(seeker.core.host._dials._dials))
        await asyncio.sleep(0.1)
    assert most == provider_dialer.MAX_DIALS
    with pytest.raises(NotFound, match=r"\d+ more had yet to be tried"):
        await download
