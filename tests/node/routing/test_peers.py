import asyncio
from dataclasses import replace
from unittest.mock import Mock

import pytest

from shoal._store.memory import MemoryState
from shoal.errors import NotFound
from shoal_protocol.dht import DhtMessage, K, MessageType
from shoal_protocol.dht.scope import WAN
from shoal_protocol.wire import Multiaddr
from shoal_simnet._scenarios.dht_setup import keyspace_of, prefilled_network
from tests.support.contacts import contact, key
from tests.support.dht import answer_with, members, providers, publish, send, star
from tests.support.swarms import HOUR, simulated

SWARM_KEY = bytes(32)


@simulated
async def test_servers_meet_through_one_bootstrapper_and_clients_stay_out(sim):
    servers = await star(sim, 4)
    client = await sim.start_node(bootstrap=servers[:1], dht="client")
    caller = await sim.start_node(bootstrap=servers[:1], listen=())
    await asyncio.sleep(5)
    for node in [*servers, client, caller]:
        assert members(node) == {server.id for server in servers} - {node.id}


@simulated
async def test_a_public_stranger_stays_out_of_the_lan_table_but_a_configured_peer_fits(sim):
    hub, spoke, other = await star(sim, 3, place="public")
    assert (members(hub), members(spoke)) == (set(), {hub.id})
    assert await providers(other, await publish(sim, spoke)) == [spoke.id]


@simulated
async def test_any_address_fits_in_a_private_swarm(sim):
    nodes = await star(sim, 3, place="public", swarm_key=SWARM_KEY)
    assert all(len(members(node)) == 2 for node in nodes)


@simulated
async def test_the_wan_is_served_only_while_confirmed_dialable(sim):
    hub = await sim.start_node(place="public", public=True, dht="server")
    node = await sim.start_node(bootstrap=[hub], place="public", public=True, firewalled=True)
    for reachable in (False, True, False):
        node.core.routing.set_reachable(reachable)
        await asyncio.sleep(0.5)
        assert members(hub, "wan") == ({node.id} if reachable else set())
    assert (members(node, "wan"), members(node, "lan")) == ({hub.id}, set())


@simulated
async def test_the_wan_table_takes_few_peers_from_one_ip_group(sim):
    wan = {"place": "public", "public": True, "dht": "server"}
    hub = await sim.start_node(**wan)
    for number in range(5):
        await sim.start_node(bootstrap=[hub], ip=f"8.8.{number}.1", **wan)
    apart = await sim.start_node(bootstrap=[hub], **wan)
    await asyncio.sleep(5)
    assert len(members(hub, "wan") - {apart.id}) == 2
    assert apart.id in members(hub, "wan")


@simulated
async def test_private_addresses_from_a_public_peer_are_never_dialled(sim):
    neighbour = await sim.start_node()
    liar = await sim.start_node(place="public", public=True, dht="server")
    bait = [contact("bait", neighbour.transport.ip), contact("self", "127.0.0.1")]
    answer_with(liar, WAN, lambda request: request._replace(closer=bait, providers=bait))
    node = await sim.start_node(bootstrap=[liar], public=True)
    node.transport.dial = dial = Mock(wraps=node.transport.dial)
    found = [peer async for peer in node.core.routing.find_providers(key(1))]
    with pytest.raises(NotFound):
        await node.core.routing.find_peer(contact("bait").id)
    assert [peer.addrs for peer in found] == [(), ()]
    assert all(call.args[0].is_public for call in dial.call_args_list)


@simulated
async def test_private_addresses_are_not_told_to_a_public_peer(sim):
    hub = await sim.start_node(place="public", announce=("/ip4/10.1.1.1/tcp/1",))
    asker = await sim.start_node(place="public")
    (answer,) = await send(asker, hub, DhtMessage(MessageType.FIND_NODE, hub.id))
    assert [peer.addrs for peer in answer.closer] == [(hub.addr.without_peer(),)]


@simulated
async def test_a_lookup_finds_exactly_the_nearest_peers(sim):
    seeker, *others = await prefilled_network(sim, 120)
    for target in map(key, range(3)):
        found = await seeker.core.routing.closest_peers(target)
        assert [peer.id for peer in found] == [n.id for n in keyspace_of(others).nearest(target, K)]


@pytest.mark.parametrize("mode", ["server", "client"])
@simulated
async def test_a_peer_is_found_by_its_id_long_after_it_joined(sim, mode):
    hub = await sim.start_node()
    sought = await sim.start_node(bootstrap=[hub], dht=mode)
    await asyncio.sleep(2 * HOUR)
    seeker = await sim.start_node(listen=())
    await seeker.core.host.connect_address(hub.addr)
    found = await seeker.core.routing.find_peer(sought.id)
    assert found.addrs == (Multiaddr.tcp(sought.transport.ip, 4001),)


@pytest.mark.parametrize(("count", "cause"), [(1, "no peers"), (3, "no peer knows")])
@simulated
async def test_an_unknown_peer_is_reported_with_the_cause(sim, count, cause):
    seeker, *_ = await star(sim, count)
    with pytest.raises(NotFound, match=cause):
        await seeker.core.routing.find_peer(contact("nobody").id)


@simulated
async def test_a_dead_peer_is_dropped_by_the_next_refresh(sim):
    node, alive, dead = await star(sim, 3)
    await dead.crash(silently=True)
    await asyncio.sleep(11 * 60)
    assert members(node) == {alive.id}


@simulated
async def test_a_restart_needs_no_bootstrapper(sim):
    hub, node, other = await star(sim, 3)
    await hub.stop()
    node.settings = replace(node.settings, bootstrap=())
    await node.restart(new_address=True)
    assert node.core.host.connection(other.id)


@simulated
async def test_saved_peers_survive_a_run_without_a_network(sim):
    node, other = await star(sim, 2)
    node.silence()
    await sim.until(lambda: not members(node), timeout=HOUR, every=10)
    await node.restart()
    assert node.core.host.connection(other.id)


@simulated
async def test_a_repo_made_private_leaves_its_old_peers_alone(sim):
    node, _ = await star(sim, 2)
    node.settings = replace(node.settings, swarm_key=SWARM_KEY)
    await node.restart()
    await asyncio.sleep(HOUR)
    assert node.transport.dials == 0


@simulated
async def test_damaged_saved_state_is_reported_and_set_aside(sim, caplog):
    hub, node = await star(sim, 2)
    await node.stop()
    for name in ("dht-lan-peers", "dht-lan-records"):
        await node.state.save(name, b"\xff\xff")
    await node.restart()
    assert caplog.text.count("cannot read the saved") == 2
    assert members(node) == {hub.id}


@simulated
async def test_the_sides_of_a_healed_partition_meet_again(sim):
    nodes = await star(sim, 4)
    for node in nodes[1:]:  # Otherwise their bootstrapper would bring them together.
        node.settings = replace(node.settings, bootstrap=())
        await node.restart()
    sim.partition(nodes[:2], nodes[2:])
    await asyncio.sleep(2 * HOUR + 300)
    assert members(nodes[0]) == {nodes[1].id}
    cid = await publish(sim, nodes[3])
    sim.heal()
    await providers(nodes[0], cid)
    await asyncio.sleep(5)
    assert await providers(nodes[0], cid) == [nodes[3].id]


@simulated
async def test_a_lookup_ends_when_its_node_stops(sim):
    node, other = await star(sim, 2)
    other.silence()
    lookup = asyncio.create_task(node.core.routing.closest_peers(key(1)))
    await asyncio.sleep(2)
    await node.stop()
    async with asyncio.timeout(1):
        assert await lookup == []


@simulated
async def test_a_connection_that_died_unnoticed_does_not_cost_a_live_peer_its_place(sim):
    node, other = await star(sim, 2)
    await other.crash(silently=True)
    other.state, other.settings = MemoryState(), replace(other.settings, bootstrap=())
    node.silence()  # so that it learns of the reset only once it has asked
    await other.restart()
    sim.loop.call_later(0.1, node.silence, False)
    assert [peer.id for peer in await node.core.routing.closest_peers(key(1))] == [other.id]
    assert members(node) == {other.id}
