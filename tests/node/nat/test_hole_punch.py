"""From a relayed connection to a direct one, and the addresses that this may lead to."""

import asyncio

import pytest

from shoal._nat.hole_punch import ATTEMPTS, IDLE_SECONDS, MAX_TARGETS
from shoal._net import StreamError
from shoal._net.relay.server import RelayServer
from shoal_protocol.wire import Multiaddr, dcutr
from shoal_protocol.wire.multiaddr import Locality
from shoal_protocol.wire.relay import Terms
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.homes import PRIVATE, at_home, carried, is_direct, relays_of, servers, through
from tests.support.swarms import simulated

QUIET = {"dht": "client"}
"""Such members do not dial each other by themselves."""


async def two_homes(sim, source={}, guest={}):  # noqa: B006
    [relay] = await servers(sim, 1)
    source = await at_home(sim, [relay], **QUIET | source)
    guest = await sim.start_node(**{"place": "nat", "listen": ()} | PRIVATE | guest)
    return relay, source, guest


async def download(relay, source, node, count):
    blocks = some_blocks(count)
    await source.store.cache(blocks)
    return await fetch_all(node.core, blocks, peers=[through(relay).with_peer(source.id)])


@pytest.mark.parametrize("frames", [True, False], ids=["shoal", "plain libp2p"])
@simulated
async def test_a_download_starts_relayed_and_moves_without_starting_again(sim, frames):
    relay, source, guest = await two_homes(sim, guest={"frames": frames})
    progress = await download(relay, source, guest, 12)
    assert is_direct(source, guest)
    assert (progress.relayed, progress.duplicate_bytes) == (set(), 0)
    assert MIB < carried(relay) < 4 * MIB
    await asyncio.sleep(30)
    assert relay.core.traversal.server.circuits == 0
    assert is_direct(source, guest)


@pytest.mark.parametrize("side", ["source", "guest"])
@simulated
async def test_behind_a_symmetric_router_it_all_comes_through_the_relay(sim, side):
    relay, source, guest = await two_homes(sim, **{side: {"nat": "symmetric"}})
    assert (await download(relay, source, guest, 4)).relayed == {str(source.id)}
    await asyncio.sleep(60)
    advice = guest.core.traversal.path_advice(guest.core.host.connection(source.id))
    assert "lets no hole punch through" in advice
    assert "port_mapping" in advice


@simulated
async def test_a_symmetric_router_is_no_obstacle_to_a_guest_that_has_none(sim):
    relay, source, guest = await two_homes(sim, {"nat": "symmetric"}, {"place": "public"})
    await guest.core.host.connect_address(through(relay).with_peer(source.id))
    await sim.until(lambda: is_direct(source, guest), timeout=2)


@simulated
async def test_two_machines_behind_one_router_use_their_lan(sim):
    [relay] = await servers(sim, 1)
    source = await at_home(sim, [relay], **QUIET)
    guest = await sim.start_node(place="nat", beside=source, listen=(), **PRIVATE)
    await guest.core.host.connect_address(through(relay).with_peer(source.id))
    await sim.until(lambda: is_direct(source, guest), timeout=2)
    assert guest.core.host.connection(source.id).remote_addr == source.addr.without_peer()


@simulated
async def test_with_hole_punching_off_the_path_stays_relayed(sim):
    off = {"hole_punching": False}
    relay, source, guest = await two_homes(sim, guest=off)
    connection = await guest.core.host.connect_address(through(relay).with_peer(source.id))
    await asyncio.sleep(30)
    assert guest.core.host.connections_to(source.id) == [connection]
    assert "`hole_punching` is off" in guest.core.traversal.path_advice(connection)


@simulated
async def test_a_download_outlives_the_relay_that_it_has_just_left(sim):
    relay, source, guest = await two_homes(sim)
    downloading = asyncio.create_task(download(relay, source, guest, 8))
    await sim.until(lambda: is_direct(source, guest), every=0.005)
    await relay.crash()
    async with asyncio.timeout(4):
        await downloading


INSIDE = [Multiaddr.tcp(ip, 22) for ip in ("10.9.9.9", "127.0.0.1", "169.254.169.254", "0.0.0.0")]
OUTSIDE = [Multiaddr.tcp(f"8.8.8.{n}", 1) for n in range(10)]


def watch_dials(node):
    """Every address that the node sends a SYN to from now on."""
    aimed, transport = [], node.transport
    dial, punch = transport.dial, transport.punch
    transport.dial = lambda addr, *args: aimed.append(addr) or dial(addr, *args)
    transport.punch = lambda at, to, *args, **how: aimed.extend(to) or punch(at, to, *args, **how)
    return aimed


async def ask_for_punch(connection, addrs):
    with connection.open_stream(dcutr.PROTOCOL) as stream:
        await stream.write_message(dcutr.encode_connect(addrs))
        await stream.read_message(dcutr.MAX_MESSAGE_BYTES)
        await stream.write_message(dcutr.SYNC)


@pytest.mark.parametrize("relay_lies", [False, True])
@simulated
async def test_neither_a_peer_nor_its_relay_can_aim_a_node_at_its_own_network(
    sim, monkeypatch, relay_lies
):
    if relay_lies:
        monkeypatch.setattr(RelayServer, "_terms", lambda *_: Terms(None, Locality.LOOPBACK, True))
    told = [
        *INSIDE,
        *(Multiaddr.parse(f"{it}/p2p/{sim.key().peer_id}/p2p-circuit") for it in INSIDE),
    ]
    hostile = {"announce": tuple(map(str, told)), "hole_punching": False}
    relay, peer, victim = await two_homes(sim, hostile)
    aimed = watch_dials(victim)
    await victim.core.host.connect(peer.id, [through(relay)])  # As the DHT would have it do.
    await sim.until(lambda: peer.core.host.connection(victim.id))
    circuit = peer.core.host.connection(victim.id)
    with pytest.raises(StreamError):
        await ask_for_punch(circuit, INSIDE)
    await ask_for_punch(circuit, [*INSIDE, Multiaddr.parse("/dns/a.example/tcp/1"), *OUTSIDE])
    await asyncio.sleep(30)
    assert set(aimed) == {relay.addr.without_peer(), *OUTSIDE[:MAX_TARGETS]}
    assert victim.core.host.book.addrs(peer.id) == [through(relay)]


@simulated
async def test_punches_are_few_and_only_for_the_end_that_accepted_a_circuit(sim):
    relay, peer, victim = await two_homes(sim, {"hole_punching": False})
    aimed = watch_dials(victim)
    await victim.core.host.connect(peer.id, [through(relay)])
    await sim.until(lambda: peer.core.host.connection(victim.id))
    with pytest.raises(StreamError):
        await ask_for_punch(relay.core.host.connection(victim.id), OUTSIDE[:1])
    for _ in range(ATTEMPTS):
        await ask_for_punch(peer.core.host.connection(victim.id), OUTSIDE[1:2])
    with pytest.raises(StreamError):
        await ask_for_punch(peer.core.host.connection(victim.id), OUTSIDE[2:3])
    assert [addr for addr in aimed if addr in OUTSIDE] == [OUTSIDE[1]] * ATTEMPTS


@pytest.mark.parametrize("followed", [False, True])
@simulated
async def test_an_idle_relayed_connection_is_closed_unless_it_is_wanted(sim, followed):
    relay, source, guest = await two_homes(sim, {"nat": "symmetric"})
    connection = await guest.core.host.connect(source.id, [through(relay)])
    if followed:
        guest.core.host.protect(source.id, "subscription")
    await asyncio.sleep(IDLE_SECONDS + 60)
    assert connection.closed != followed


@simulated
async def test_neighbours_that_meet_through_an_unnamed_relay_ask_a_named_one(sim):
    named, unnamed = await servers(sim, 2)
    source = await at_home(sim, [named], nat="symmetric", **QUIET)
    await sim.until(lambda: len(relays_of(source)) == 2)
    guest = await sim.start_node(
        place="nat", nat="symmetric", beside=source, listen=(), bootstrap=[named], **PRIVATE
    )
    await guest.core.host.connect(source.id, [through(unnamed)])
    await sim.until(lambda: is_direct(source, guest), timeout=3)


@pytest.mark.parametrize("private", [False, True])
@simulated
async def test_a_bootstrap_peer_is_believed_only_in_a_private_swarm_and_of_near_addresses(
    sim, private
):
    key = PRIVATE if private else {}
    relay = await sim.start_node(place="public", **key)
    relay.core.traversal.server.set_serving(True)
    relay.core.traversal.server._terms = lambda *_: Terms(same_ip=True)
    near = Multiaddr.tcp("10.0.200.1", 80)
    told = {"announce": tuple(map(str, [near, *INSIDE])), "hole_punching": False}
    peer = await sim.start_node(place="nat", relay=(str(relay.addr),), **QUIET | key | told)
    victim = await sim.start_node(place="nat", bootstrap=[relay], listen=(), **key)
    aimed = watch_dials(victim)
    await victim.core.host.connect(peer.id, [through(relay)])
    await asyncio.sleep(30)
    inside = {addr for addr in aimed if not addr.is_public}
    assert inside == ({near, peer.addr.without_peer()} if private else set())
