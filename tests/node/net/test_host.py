import asyncio
import os

import pytest

from shoal._net import StreamError, address_book, connection, identify, usable_addrs
from shoal._net.address_book import AddressBook
from shoal.errors import InvalidInput, ShoalError, Unreachable
from shoal_protocol.wire import Multiaddr
from tests.support.nodes import address, until
from tests.support.swarms import simulated


async def echo(stream):
    while (data := await stream.read_message(1 << 22)) is not None:
        await stream.write_message(data)


async def test_messages_larger_than_the_window_cross_on_many_streams_at_once(make_core):
    server = await make_core()
    server.host.handle("/echo", echo)
    host = (await make_core([server])).host

    async def converse(size):
        with await host.open_stream(server.host.id, "/echo") as stream:
            await stream.write_message(data := os.urandom(size))
            stream.close()
            assert await stream.read_message(size) == data
            assert await stream.read_message(size) is None

    await asyncio.gather(*map(converse, [0, 1, 127, 128, 65519, 262144, 3_000_000] * 3))
    assert host._unread_bytes == server.host._unread_bytes == 0


async def test_peers_identify_each_other_and_hear_of_changes(make_core):
    server = await make_core()
    host = (await make_core()).host
    link = await host.connect(server.host.id, server.host.addrs)
    await until(lambda: link.identified)
    assert (link.agent, list(link.listen_addrs)) == (identify.AGENT, server.host.addrs)
    server.host.handle("/new", echo)
    await until(lambda: "/new" in link.protocols)
    assert await host.ping(server.host.id) >= link.rtt


async def test_a_refused_protocol_fails_its_stream_alone(make_core):
    server = await make_core()
    host = (await make_core([server])).host
    with pytest.raises(StreamError, match="does not speak /nothing"):
        await (await host.open_stream(server.host.id, "/nothing")).read_message(10)
    assert not host.connection(server.host.id).closed


async def test_a_peer_other_than_the_one_named_is_refused(make_core):
    real, other, core = [await make_core() for _ in range(3)]
    with pytest.raises(Unreachable, match=f"is {other.host.id}, not {real.host.id}"):
        await core.host.connect(real.host.id, other.host.addrs)
    assert not core.host.connections()


async def test_dials_to_one_peer_share_a_connection_past_a_dead_address(make_core):
    gone, server, core = [await make_core() for _ in range(3)]
    await gone.close()
    addrs = gone.host.addrs + server.host.addrs
    links = await asyncio.gather(*(core.host.connect(server.host.id, addrs) for _ in range(5)))
    assert len(set(links)) == 1
    with pytest.raises(Unreachable, match="connection refused"):
        await core.host.connect(gone.host.id, gone.host.addrs)


async def test_addresses_that_cannot_work_are_refused_with_the_cause(make_core):
    core = await make_core()
    with pytest.raises(ShoalError, match="address already in use"):
        await make_core(listen=(str(core.host.addrs[0]),))
    with pytest.raises(InvalidInput, match="give an IP address and a TCP port"):
        await make_core(listen=("/ip4/127.0.0.1/udp/0/quic-v1",))
    with pytest.raises(InvalidInput, match="needs a host and a TCP port"):
        await make_core(["/ip4/127.0.0.1/udp/1/quic-v1"])
    for addr in address(core), str(core.host.addrs[0]):
        with pytest.raises(Unreachable, match="own address"):
            await core.host.connect_address(Multiaddr.parse(addr))


@simulated
async def test_a_peer_cannot_point_us_at_a_network_closer_than_its_own(sim):
    loopback, private, public = addrs = [
        Multiaddr.tcp(ip, 1) for ip in ("127.0.0.1", "192.168.0.1", "8.8.8.8")
    ]
    node = await sim.start_node()
    for place, expected in ("lan", [private, public]), ("public", [public]):
        teller = await sim.start_node(place=place)
        told_by = await node.core.host.connect_address(teller.addr)
        assert usable_addrs(addrs, told_by) == expected
    told_by.locality = loopback.locality
    assert usable_addrs(addrs, told_by) == addrs


@simulated
async def test_a_connection_that_died_unnoticed_ends_after_an_unanswered_request(sim):
    server = await sim.start_node()
    node = await sim.start_node(bootstrap=[server])
    await asyncio.sleep(5)
    server.silence()
    with pytest.raises(StreamError, match="did not answer"):
        await node.core.host.ping(server.id)
    await asyncio.sleep(connection.PROBE_SECONDS + 0.1)
    assert node.core.host.connection(server.id) is None


@simulated
async def test_a_node_is_ready_without_its_bootstrap_peer_and_finds_it_later(sim):
    server = sim.add_node()
    server.silence()
    node = await sim.start_node(bootstrap=[server])
    assert sim.now <= 5
    await asyncio.sleep(100)
    server.silence(False)
    await server.start()
    await sim.until(lambda: node.core.host.connection(server.id), timeout=90)
    assert node.core.host.connection(server.id).configured


async def test_the_address_book_keeps_the_freshest_within_its_bounds(monkeypatch):
    monkeypatch.setattr(address_book, "MAX_PEERS", 2)
    known, addrs = AddressBook(), [Multiaddr.tcp("10.0.0.1", port) for port in range(1, 100)]
    for peer in "abc":
        known.add(peer, addrs[1:])
    known.add("c", addrs[:1])
    assert known.addrs("c") == addrs[: address_book.MAX_ADDRESSES_PER_PEER]
    assert known.addrs("b") and not known.addrs("a")


@simulated
async def test_changes_that_come_together_are_told_in_one_push(sim):
    node = await sim.start_node()
    peer = await sim.start_node(bootstrap=[node])
    await asyncio.sleep(5)
    told = []
    peer.core.host.on_identified.subscribe(lambda it: told.append(it.protocols[-2:]))
    for protocol in "/a", "/b":
        node.core.host.handle(protocol, None)
    await asyncio.sleep(1)
    assert told == [("/a", "/b")]
