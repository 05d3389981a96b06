"""Who reserves on which relays, and what happens when a relay or a network goes."""

import asyncio

import pytest

from shoal._discovery import invite
from shoal._nat import reservations
from shoal._nat.autonat import RECHECK_SECONDS
from shoal._nat.reservations import Reservations
from shoal._net.relay.server import FOR_STRANGERS, RESERVATION_SECONDS
from shoal._runtime import woken
from shoal.errors import NotFound, Stalled, Unreachable
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.relay import HOP_PROTOCOL
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.dht import publish
from tests.support.homes import PRIVATE, at_home, carried, is_direct, relays_of, servers, through
from tests.support.swarms import simulated, swarm


@simulated
async def test_a_member_behind_a_router_reserves_on_two_and_tells_everyone(sim):
    relays = await servers(sim, 3)
    node = await at_home(sim, relays)
    cid = await publish(sim, node)
    await asyncio.sleep(30)
    assert [it.core.autonat.status for it in (*relays, node)] == ["public"] * 3 + ["private"]
    assert [it.core.host.own_addrs["relayed"] for it in relays] == [[]] * 3
    circuits = {through(relay) for relay in relays if relay.id in relays_of(node)}
    assert len(circuits) == 2
    [provider] = [each async for each in relays[2].core.routing.find_providers(cid.multihash)]
    assert set(provider.addrs) == circuits
    invited = invite.decode(invite.encode(bytes(32), node.id, node.core.host.addrs)).addrs
    assert set(invited) == {str(node.addr), *(f"{it}/p2p/{node.id}" for it in circuits)}


@simulated
async def test_a_swarm_on_one_lan_uses_a_relay_only_for_a_firewalled_member(sim):
    first, second = await swarm(sim, 2, **PRIVATE)
    walled = await sim.start_node(bootstrap=[first], firewalled=True, **PRIVATE)
    await asyncio.sleep(30)
    assert [it.core.autonat.status for it in (first, second, walled)] == ["lan", "lan", "private"]
    assert list(map(relays_of, (first, second, walled))) == [set(), set(), {first.id, second.id}]


@simulated
async def test_a_neighbour_behind_the_same_router_is_no_relay_and_no_proof(sim):
    [relay] = await servers(sim, 1)
    neighbour = await at_home(sim, [relay])
    node = await at_home(sim, [neighbour], beside=neighbour)
    await asyncio.sleep(30)
    assert (node.core.autonat.status, relays_of(node)) == ("private", {relay.id})


@simulated
async def test_a_reservation_is_renewed_and_is_given_up_once_the_node_can_be_dialled(sim):
    [relay] = await servers(sim, 1)
    node = await sim.start_node(place="public", firewalled=True, bootstrap=[relay], **PRIVATE)
    await asyncio.sleep(RESERVATION_SECONDS + 60)
    assert (relays_of(node), relay.core.traversal.server.reservations) == ({relay.id}, 1)
    node.transport.firewalled = False
    await asyncio.sleep(RECHECK_SECONDS + 30)
    assert node.core.host.addrs == [node.addr.without_peer()]


@simulated
async def test_a_member_that_will_not_relay_is_not_asked(sim):
    [server] = await servers(sim, 1, relay_for_others=False)
    node = await sim.start_node(place="nat", bootstrap=[server], **PRIVATE)
    await asyncio.sleep(30)
    assert (node.core.autonat.status, node.core.host.own_addrs["relayed"]) == ("private", [])


async def relayed_download(sim, relays):
    """A download between symmetric routers that is under way, and the relay that carries it."""
    blocks = some_blocks(8)
    source, node = [await at_home(sim, relays, nat="symmetric") for _ in range(2)]
    await source.store.cache(blocks)
    await asyncio.sleep(5)
    peers = [addr.with_peer(source.id) for addr in source.core.host.own_addrs["relayed"][:1]]
    download = asyncio.create_task(fetch_all(node.core, blocks, peers=peers))
    await sim.until(lambda: node.core.exchange.received_bytes > 2 * MIB)
    return download, max(relays, key=carried)


@pytest.mark.parametrize("silently", [False, True])
@simulated
async def test_a_download_goes_on_through_another_relay(sim, silently):
    relays = await servers(sim, 2)
    download, busy = await relayed_download(sim, relays)
    await busy.crash(silently=silently)
    died_at = sim.now
    assert (await download).fetched_bytes == 8 * MIB
    assert sim.now - died_at < (25 if silently else 6)


@simulated
async def test_a_download_resumes_when_its_only_relay_is_back(sim):
    download, relay = await relayed_download(sim, await servers(sim, 1))
    await relay.crash()
    await asyncio.sleep(15)
    assert not download.done()
    await relay.restart()
    assert (await download).fetched_bytes == 8 * MIB


@simulated
async def test_a_laptop_in_another_home_is_reachable_within_seconds(sim):
    relays = await servers(sim, 2)
    laptop, friend = await at_home(sim, relays), await at_home(sim, relays)
    await sim.until(lambda: is_direct(laptop, friend), timeout=10)
    blocks = some_blocks(2, 1000)
    await laptop.store.cache(blocks)
    laptop.move(new_router=True)
    await asyncio.sleep(3)
    newcomer = await at_home(sim, relays)
    await newcomer.core.host.connect(laptop.id, laptop.core.host.own_addrs["relayed"])
    # The friend still has its direct connection to the old home, which must not be preferred.
    async with asyncio.timeout(2):
        await fetch_all(friend.core, blocks)


async def public_network(sim, **options):
    relays = await swarm(sim, 3, place="public", public=True)
    await sim.until(lambda: all(HOP_PROTOCOL in it.core.host.protocols for it in relays))
    source, node = [
        await sim.start_node(place="nat", public=True, bootstrap=relays, **options) for _ in "ab"
    ]
    await sim.until(lambda: len(relays_of(source)) == 2, timeout=30)
    assert HOP_PROTOCOL not in source.core.host.protocols
    blocks = some_blocks(2)
    await source.store.cache(blocks)
    await source.core.routing.announced(blocks[0].cid)
    return relays, node, blocks


@simulated
async def test_a_public_node_behind_a_router_is_found_and_punched(sim):
    relays, node, blocks = await public_network(sim)
    assert not (await fetch_all(node.core, blocks)).relayed
    assert 0 < carried(*relays) < 20_000


@simulated
async def test_a_strangers_relay_is_not_used_for_content_and_the_error_says_so(sim):
    relays, node, blocks = await public_network(sim, nat="symmetric")
    with pytest.raises(NotFound, match=r"a relay that carries no content, and .* no hole punch"):
        await fetch_all(node.core, blocks)
    assert carried(*relays) < 20_000


@simulated
async def test_neighbours_with_public_addresses_do_not_outvote_a_server_that_is_shut_out(sim):
    [server], campus, route = await servers(sim, 1), [], sim.network.route

    def firewall(caller, ip):
        inside = [node.transport.ip for node in campus]
        return None if ip in inside and caller.ip not in inside else route(caller, ip)

    sim.network.route = firewall
    for _ in range(6):
        campus.append(sim.add_node(place="public", bootstrap=[server], **PRIVATE))
        await campus[-1].start()
    for _ in range(3):
        await asyncio.sleep(RECHECK_SECONDS)
        assert all(server.id in relays_of(node) for node in campus)


@simulated
async def test_no_place_goes_to_a_member_that_only_a_punch_can_reach(sim):
    [server] = await servers(sim, 1)
    for _ in range(2):
        await sim.start_node(place="public", firewalled=True, bootstrap=[server], **PRIVATE)
    node = await at_home(sim, [server])
    await asyncio.sleep(60)
    await server.crash()
    await asyncio.sleep(30)
    assert relays_of(node) == set()
    await server.restart()
    await sim.until(lambda: relays_of(node) == {server.id}, timeout=40)


@simulated
async def test_a_relay_that_carries_no_content_gives_way_and_is_not_told_of(sim):
    kubo, second = await servers(sim, 2)
    kubo.core.traversal.server._policy = FOR_STRANGERS
    node = await at_home(sim, [kubo])
    await sim.until(lambda: relays_of(node) == {kubo.id, second.id}, timeout=5)
    assert node.core.host.own_addrs["relayed"] == [through(second)]
    third = await sim.start_node(place="public", bootstrap=[kubo], **PRIVATE)
    await sim.until(lambda: relays_of(node) == {second.id, third.id}, timeout=30)


@simulated
async def test_a_relay_does_not_take_itself_for_a_clone(sim):
    [server] = await servers(sim, 1)
    outer = Multiaddr.parse(f"/dns/swarm.example.com/tcp/4001/p2p/{server.id}/p2p-circuit")
    with pytest.raises(Unreachable, match="this node is the relay"):
        await server.core.host.connect(sim.key().peer_id, [outer])
    assert server.core.host.clone_addr is None


@simulated
async def test_retries_go_on_when_timers_fire_early_as_uvloops_do(sim, monkeypatch):
    async def early_timer(event, deadline):
        await woken(event, deadline and deadline - 0.0005)

    def review_taking_time(self, review=Reservations._review):
        try:
            return review(self)
        finally:
            sim.loop.skip(0.001)

    monkeypatch.setattr(reservations, "woken", early_timer)
    monkeypatch.setattr(Reservations, "_review", review_taking_time)
    [relay] = await servers(sim, 1)
    node = await sim.start_node(place="nat", relay=(str(relay.addr),), **PRIVATE)
    await relay.crash()
    await asyncio.sleep(60)
    assert not relays_of(node)
    await relay.restart()
    await sim.until(lambda: relays_of(node), timeout=7)


@simulated
async def test_a_download_that_gives_up_names_the_relay_as_the_cause(sim):
    download, relay = await relayed_download(sim, await servers(sim, 1))
    await relay.crash()
    with pytest.raises(Stalled, match=r"went away \(.*its relay is out of reach"):
        await download
