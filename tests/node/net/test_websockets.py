"""Real nodes that listen on, and dial, WebSockets on loopback."""

import asyncio
import os

import pytest
from aiohttp import web

from shoal._config.values import read_value
from shoal._discovery import invite
from shoal._nat.standalone_relay import open_relay
from shoal._net import connection_manager, tcp
from shoal._net.websocket_channel import FRAMES_PER_TURN, WebSocketChannel
from shoal._settings import Settings
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol.wire import Multiaddr, autonat
from shoal_protocol.wire.multiaddr import Locality
from shoal_protocol.wire.websocket import WebSocket
from tests.support.blocks import fetch_all, some_blocks
from tests.support.certificates import CERTIFIED_NAME, certificate
from tests.support.dns import dns_server
from tests.support.importing import import_options
from tests.support.nodes import LOOPBACK, address, until
from tests.support.web_servers import naming, provider_record, web_server

__all__ = ["certificate", "web_server"]

WS = f"{LOOPBACK}/ws"
BLOCKS = some_blocks(3, 700_000)
NAMES = {(name, "A"): ["127.0.0.1"] for name in (CERTIFIED_NAME, "other.test", "example.com")}


def port_of(core):
    return core.host.addrs[0].socket_port


async def connect(core, text):
    return await core.host.connect_address(Multiaddr.parse(text))


@pytest.fixture
def call_with_header(monkeypatch):
    """Makes every WebSocket that is dialled from then on send this header, as a proxy would."""
    take_output = WebSocket.take_output

    def add(header):
        def with_header(websocket):
            return take_output(websocket).replace(b"\r\nHost:", b"\r\n%b: x\r\nHost:" % header)

        monkeypatch.setattr(WebSocket, "take_output", with_header)

    return add


@pytest.mark.parametrize(
    ("suffix", "key"), [("/ws", None), ("/ws", bytes(32)), (f"/tls/sni/{CERTIFIED_NAME}/ws", None)]
)
async def test_blocks_cross_both_ways(make_core, certificate, suffix, key):
    server = await make_core(listen=(LOOPBACK + suffix,), tls_cert=certificate, swarm_key=key)
    client = await make_core([server], listen=(), swarm_key=key)
    await server.store.cache(BLOCKS[:2])
    await client.store.cache(BLOCKS[2:])
    await fetch_all(client, BLOCKS[:2])
    await fetch_all(server, BLOCKS[2:])
    assert client.host.connection(server.host.id).remote_addr == server.host.addrs[0]
    client.host.disconnect(server.host.id, "done")
    await until(lambda: not server.host.connections())


@pytest.mark.parametrize("key", [None, os.urandom(32)], ids=["no key", "another key"])
async def test_a_private_swarm_shuts_strangers_out(make_core, key):
    member, stranger = (
        await make_core(listen=(WS,), swarm_key=bytes(32)),
        await make_core(swarm_key=key),
    )
    with pytest.raises(Unreachable, match="swarm key mismatch"):
        await connect(stranger, address(member))
    assert not member.host.connections()


async def test_tcp_is_told_first_and_dialled_first(make_core):
    server, client = await make_core(listen=(WS, LOOPBACK)), await make_core()
    plain, ws = server.host.addrs
    assert plain.tcp_port and ws.websocket
    connection = await client.host.connect(server.host.id, [ws, plain])
    assert connection.remote_addr == plain
    await connection.wait_identified()
    assert connection.listen_addrs == (plain, ws)


def test_an_invite_has_a_websocket_only_where_the_host_has_no_tcp():
    texts = ["/dns/a.org/tcp/443/wss", "/ip4/10.0.0.1/tcp/1", "/ip4/10.0.0.1/tcp/2/ws"]
    peer = Multiaddr.parse(f"/p2p/{provider_record()['ID']}").peer_id
    word = invite.encode(bytes(32), peer, list(map(Multiaddr.parse, texts)))
    assert invite.decode(word).addrs == tuple(f"{text}/p2p/{peer}" for text in texts[:2])


async def test_a_provider_with_only_a_websocket_is_found_by_the_dht_and_by_a_router(
    make_core, web_server
):
    hub = await make_core()
    provider = await make_core([hub], listen=(WS,))
    added = await provider.importer.add(b"over a WebSocket", import_options(provider.settings))
    record = provider_record(address(provider), peer=provider.host.id, protocols=())
    router = await web_server(naming(record))
    for node in await make_core(routers=(router.url,)), await make_core([hub], listen=()):
        assert (await node.pinner.pin(str(added.cid))).size == 16
        assert node.host.connection(provider.host.id).remote_addr.websocket


async def test_a_relay_may_be_reached_by_websocket(make_core, tmp_path):
    private = {"swarm_key": bytes(32), "hole_punching": False}
    async with open_relay(tmp_path, Settings(listen=(WS,))) as relay:
        source = await make_core(relay=(relay.string,), **private)
        [circuit] = source.host.own_addrs["relayed"]
        guest = await make_core([str(circuit.with_peer(source.host.id))], listen=(), **private)
        await source.store.cache(BLOCKS[:1])
        await fetch_all(guest, BLOCKS[:1])
        assert guest.host.connection(source.host.id).relayed


async def test_a_certificate_is_checked_against_the_name_that_was_dialled(make_core, certificate):
    server = await make_core(listen=(f"{LOOPBACK}/wss",), tls_cert=certificate)
    port, peer = port_of(server), server.host.id
    listed = {("_dnsaddr.list.test", "TXT"): [f"dnsaddr=/dns4/{CERTIFIED_NAME}/tcp/{port}/wss"]}
    async with dns_server(NAMES | listed) as dns:
        client = await make_core(dns_servers=(dns.address,))
        for wrong in f"/dns4/other.test/tcp/{port}/wss", f"/ip4/127.0.0.1/tcp/{port}/tls/ws":
            with pytest.raises(Unreachable, match=r"certificate is not trusted: .* mismatch"):
                await connect(client, wrong)
        for right in f"/dns/{CERTIFIED_NAME}/tcp/{port}/tls/ws", "/dnsaddr/list.test":
            await connect(client, right)
            client.host.disconnect(peer, "to dial again")
    assert (await client.host.connect(peer)).remote_addr.websocket.sni == CERTIFIED_NAME


async def test_a_public_name_from_a_peer_does_not_lead_to_loopback(make_core):
    server = await make_core(listen=(WS,))
    named = Multiaddr.parse(f"/dns4/example.com/tcp/{port_of(server)}/ws")
    async with dns_server(NAMES) as dns:
        client = await make_core(dns_servers=(dns.address,))
        with pytest.raises(Unreachable, match="no address that may be dialled"):
            await client.host.connect(server.host.id, [named])
        assert (await client.host.connect_address(named)).peer == server.host.id


async def test_a_failed_dial_names_its_cause(make_core, web_server):
    site = await web_server(lambda _: web.Response(status=403))
    client, plain = await make_core(), await make_core()
    for text, cause in [
        (f"/dns4/localhost/tcp/{site.port}/ws/http-path/a%2Fb", "with HTTP status 403"),
        (f"/ip4/127.0.0.1/tcp/{site.port}/wss", "TLS handshake failed"),
        (f"/ip4/127.0.0.1/tcp/{port_of(plain)}/ws", "does not speak WebSocket"),
        (f"/ip4/127.0.0.1/tcp/{port_of(await make_core(listen=(WS,)))}", "needs /ws"),
        (f"/ip4/127.0.0.1/tcp/{site.port}/tls/sni/a..b/ws", "not a host name"),
    ]:
        with pytest.raises(Unreachable, match=cause):
            await connect(client, text)
    assert (site.requests[0].host, site.requests[0].path) == (f"localhost:{site.port}", "/a/b")
    with pytest.raises(InvalidInput, match=r"HTTP server.*`gateways`"):
        await connect(client, site.addr)


async def test_an_address_that_cannot_be_served_is_refused(make_core, tmp_path):
    with pytest.raises(InvalidInput, match="TLS needs a certificate"):
        await make_core(listen=(f"{LOOPBACK}/wss",))
    with pytest.raises(InvalidInput, match="cannot use the TLS certificate"):
        await make_core(listen=(f"{LOOPBACK}/wss",), tls_cert=str(tmp_path / "absent.pem"))
    assert read_value("listen", WS) == (WS,)
    for text in f"{LOOPBACK}/http", "/dns/a.org/tcp/1/ws":
        with pytest.raises(InvalidInput, match="cannot listen"):
            read_value("listen", text)


@pytest.mark.parametrize(
    ("header", "locality"),
    [
        (b"User-Agent", Locality.LOOPBACK),
        (b"Origin", Locality.INTERNET),
        (b"X-Forwarded-For", Locality.INTERNET),
        (b"X-Forwarded-Proto", Locality.INTERNET),
    ],
)
async def test_a_page_or_a_proxied_caller_cannot_name_private_addresses(
    make_core, call_with_header, header, locality
):
    call_with_header(header)
    server = await make_core(listen=(WS,))
    caller = await make_core([server])
    await until(lambda: server.host.connections())
    await (connection := server.host.connection(caller.host.id)).wait_identified()
    assert connection.locality == locality
    assert bool(server.host.book.addrs(caller.host.id)) == (locality == Locality.LOOPBACK)


@pytest.mark.parametrize(("header", "same_ip"), [(b"User-Agent", True), (b"Via", False)])
async def test_a_relay_behind_a_proxy_does_not_take_its_callers_for_neighbours(
    make_core, call_with_header, tmp_path, header, same_ip
):
    call_with_header(header)
    private = {"swarm_key": bytes(32), "hole_punching": False}
    async with open_relay(tmp_path, Settings(listen=(WS,))) as relay:
        source = await make_core(relay=(relay.string,), **private)
        [circuit] = source.host.own_addrs["relayed"]
        guest = await make_core([str(circuit.with_peer(source.host.id))], listen=(), **private)
        assert guest.host.connection(source.host.id).circuit.same_ip == same_ip


@pytest.mark.parametrize(
    ("header", "status"),
    [(b"User-Agent", autonat.ResponseStatus.OK), (b"Via", autonat.ResponseStatus.DIAL_REFUSED)],
)
async def test_a_caller_cannot_aim_a_dial_back_at_the_proxy(
    make_core, call_with_header, monkeypatch, header, status
):
    call_with_header(header)
    # As if loopback were a public address, at which a dial-back is allowed.
    monkeypatch.setattr(autonat, "at_ip_of", lambda _, addrs, **__: list(addrs))
    server = await make_core(listen=(WS,), swarm_key=bytes(32))
    caller = await make_core([server], swarm_key=bytes(32))
    with caller.host.connection(server.host.id).open_stream(autonat.PROTOCOL) as stream:
        await stream.write_message(autonat.encode_request(caller.host.id, caller.host.addrs))
        assert autonat.Response.decode(await stream.read_message(1024)).status == status


async def test_an_overlong_address_is_unreachable(make_core, certificate):
    server = await make_core(listen=(f"{LOOPBACK}/wss",), tls_cert=certificate)
    text = f"/dns4/{CERTIFIED_NAME}/tcp/{port_of(server)}/wss/http-path/{'a' * 490}"
    async with dns_server(NAMES) as dns:
        client = await make_core(dns_servers=(dns.address,))
        with pytest.raises(Unreachable):
            await client.host.connect(server.host.id, [Multiaddr.parse(text)])


async def test_a_silent_caller_counts_as_a_handshake_until_its_deadline(make_core, monkeypatch):
    server, client = await make_core(listen=(WS, LOOPBACK)), await make_core()
    plain, ws = server.host.addrs
    monkeypatch.setattr(connection_manager, "MAX_HANDSHAKES", 1)
    _, silent = await asyncio.open_connection("127.0.0.1", ws.socket_port)
    await until(lambda: server.host._transports[0]._handshakes)
    with pytest.raises(Unreachable):
        await client.host.connect_address(plain)
    silent.close()
    await until(lambda: not server.host._transports[0]._handshakes)

    monkeypatch.setattr(tcp, "HANDSHAKE_SECONDS", 0.05)
    reader, slow = await asyncio.open_connection("127.0.0.1", ws.socket_port)
    slow.write(b"GET / HTTP/1.1\r\n")
    assert await reader.read() == b""
    slow.close()


async def test_tiny_frames_arrive_in_order_and_a_full_socket_stops_the_writer():
    accepted, loop = WebSocketChannel("/ws"), asyncio.get_running_loop()
    dialled, data = WebSocketChannel("/ws", "localhost"), os.urandom(3 * FRAMES_PER_TURN)
    async with await loop.create_server(lambda: accepted.protocol, "127.0.0.1") as server:
        await loop.create_connection(lambda: dialled.protocol, *server.sockets[0].getsockname())
        await dialled.wait_open()
        for byte in data:
            dialled.write([bytes([byte])])
        assert await accepted.read(len(data)) == data

        for _ in range(256):  # Nobody reads, so 64 MiB cannot all be taken.
            if accepted.writable:
                accepted.write([bytes(256 * 1024)])
                await asyncio.sleep(0)
        assert not accepted.writable
        while not accepted.writable:
            await dialled.read()
        for channel in dialled, accepted:
            channel.abort()
            await channel.ended
