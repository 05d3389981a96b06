"""WebSocket and HTTP addresses, and the WebSocket's format."""

import pytest

from shoal_protocol import ProtocolError
from shoal_protocol.dht import Contact
from shoal_protocol.wire import Multiaddr, PrivateKey, mdns
from shoal_protocol.wire.relay import RelayAddr
from shoal_protocol.wire.websocket import MAX_HEAD_BYTES, MESSAGE_BYTES, WebSocket

PEER = PrivateKey(bytes(32)).peer_id


@pytest.mark.parametrize(
    ("text", "websocket", "http"),
    [
        ("/ip4/192.0.2.1/tcp/80/ws", ("192.0.2.1", 80, False, None, ""), None),
        (f"/dns6/a.org/tcp/1/wss/p2p/{PEER}", ("a.org", 1, True, None, ""), None),
        ("/ip6/::1/tcp/1/tls/ws/http-path/p2p", ("::1", 1, True, None, "/p2p"), None),
        ("/ip4/192.0.2.1/tcp/1/tls/sni/a.org/ws", ("192.0.2.1", 1, True, "a.org", ""), None),
        ("/dns/a.org/http", None, ("a.org", 80, False, None, "")),
        ("/dns4/a.org/https", None, ("a.org", 443, True, None, "")),
        ("/dns/a.org/tls/http/http-path/%2Fa%2Fb%3F", None, ("a.org", 443, True, None, "/a/b%3F")),
        ("/ip4/192.0.2.1/tcp/1", None, None),
        ("/ip4/192.0.2.1/ws", None, None),
        ("/ip4/192.0.2.1/tcp/1/tls/wss", None, None),
        ("/ip4/192.0.2.1/udp/1/quic-v1/http", None, None),
        ("/dnsaddr/a.org/tcp/1/ws", None, None),
        (f"/ip4/192.0.2.1/tcp/1/ws/p2p/{PEER}/p2p-circuit", None, None),
    ],
)
def test_each_spelling_gives_its_endpoint(text, websocket, http):
    addr = Multiaddr.parse(text)
    assert (addr.websocket, addr.http) == (websocket, http)


def test_websocket_addresses_are_passed_on_by_the_dht_mdns_and_relays():
    quic = [Multiaddr.parse(f"/ip4/192.0.2.1/udp/{port}/quic-v1") for port in range(1, 20)]
    tcp, ws = map(Multiaddr.parse, ["/ip4/192.0.2.1/tcp/1", "/ip4/192.0.2.1/tcp/2/ws"])
    assert Contact.of(PEER, [*quic, ws, tcp]).addrs[:2] == (tcp, ws)
    assert mdns.decode_txt(mdns.encode_txt([quic[0], ws])) == [ws]
    for relay in RelayAddr(PEER, ws), RelayAddr(PEER, ws, keyless=True):
        assert RelayAddr.of_circuit(relay.circuit) == relay


@pytest.mark.parametrize("length", [300, 370, 420, 495])
def test_a_websocket_address_has_room_for_what_is_added_to_it(length):
    addr = Multiaddr.parse(f"/ip4/192.0.2.1/tcp/1/ws/http-path/{'a' * length}")
    assert addr.socket_port or length > 350
    if addr.socket_port:
        RelayAddr(PEER, addr, keyless=True).circuit.with_peer(PEER)


def opened():
    client, server = WebSocket("example.com"), WebSocket()
    for byte in client.take_output():
        server.receive(bytes([byte]))
    client.receive(server.take_output())
    assert client.is_open and server.is_open
    return client, server


def test_bytes_cross_both_ways_in_bounded_messages():
    ends, data = opened(), bytes(range(256)) * 2500
    for sender, receiver in ends, ends[::-1]:
        messages = sender.frame([data[:5], memoryview(data)[5:]])
        assert max(map(len, messages)) <= MESSAGE_BYTES + 14
        receiver.receive(b"".join(messages))
        assert b"".join(receiver.read()) == data


def test_a_frame_of_any_declared_length_is_passed_on_as_it_comes():
    client, _ = opened()
    client.receive(b"\x82\x7f" + (2**60).to_bytes(8) + b"first")
    assert b"".join(client.read()) == b"first"


def test_an_answer_to_the_last_bytes_before_a_close_is_dropped():
    client, _ = opened()
    client.receive(b"\x82\x04last\x88\x00")
    assert b"".join(client.read()) == b"last"
    assert client.frame([b"answer"]) == []


def test_a_flood_of_pings_leaves_one_pong_to_send():
    client, _ = opened()
    client.receive(b"\x89\x01x" * 1000)
    assert not any(client.read())
    assert len(client.take_output()) == 7
    assert not client.take_output()


@pytest.mark.parametrize(
    ("frame", "cause"),
    [(b"\x81\x02hi", "text"), (b"\xc2\x00", "bad WebSocket frame"), (b"\x82\x80abcd", "mask")],
)
def test_a_bad_frame_is_an_error(frame, cause):
    client, _ = opened()
    client.receive(frame)
    with pytest.raises(ProtocolError, match=cause):
        list(client.read())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x13/multistream/1.0.0\n", "does not speak WebSocket"),
        (b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", "Connection: Upgrade"),
        (b"GET / HTTP/1.1\r\nHost: \xff\r\n\r\n", "handshake is wrong"),
        (b"GET /" + b"a" * MAX_HEAD_BYTES, "longer than"),
    ],
    ids=["libp2p", "plain", "host", "endless"],
)
def test_a_bad_request_is_told_what_the_port_is_for(data, cause):
    server = WebSocket()
    with pytest.raises(ProtocolError, match=cause):
        server.receive(data)
    assert server.take_output().startswith(b"HTTP/1.1 426 ")
