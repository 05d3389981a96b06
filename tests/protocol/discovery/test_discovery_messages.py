import contextlib

import pytest
from hypothesis import given

from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr, PeerInfo, PrivateKey, autonat, mdns
from shoal_protocol.wire.autonat import Response, ResponseStatus
from tests.support.damage import damaged

PEER = PrivateKey(bytes(32)).peer_id
SEEN_AT = Multiaddr.parse("/ip4/11.0.0.1/tcp/50000")
ASKER = PeerInfo(PEER, (SEEN_AT,))
ANSWER = Response(ResponseStatus.OK, SEEN_AT)


def addrs(*texts):
    return list(map(Multiaddr.parse, texts))


def test_autonat_messages_read_back():
    assert autonat.decode_request(autonat.encode_request(*ASKER)) == ASKER
    assert Response.decode(ANSWER.encode()) == ANSWER
    assert Response.decode(Response(ResponseStatus.DIAL_ERROR).encode()) == (
        ResponseStatus.DIAL_ERROR,
        None,
    )


def test_a_dial_back_goes_only_to_the_askers_own_ip():
    asked = addrs(
        "/ip4/12.0.0.9/tcp/1",
        "/ip4/127.0.0.1/tcp/1",
        "/dns4/example.com/tcp/2",
        "/ip4/11.0.0.1/udp/3/quic-v1",
        "/ip4/11.0.0.1/tcp/4",
    )
    assert autonat.at_ip_of(SEEN_AT, asked) == addrs(*(f"/ip4/11.0.0.1/tcp/{n}" for n in (4, 1, 2)))


@pytest.mark.parametrize("ip", ["127.0.0.1", "10.0.0.1", "169.254.0.1", "::1", "fd00::1"])
def test_an_asker_on_a_private_network_gets_no_dial_back(ip):
    assert autonat.at_ip_of(Multiaddr.tcp(ip, 1), [Multiaddr.tcp(ip, 2)]) == []


def test_one_request_cannot_scan_ports():
    ports = [Multiaddr.tcp("11.0.0.1", port) for port in range(1, 100)]
    assert len(autonat.at_ip_of(SEEN_AT, ports)) == autonat.MAX_DIALS


@given(damaged(autonat.encode_request(*ASKER)), damaged(ANSWER.encode()))
def test_damaged_autonat_messages_raise_only_format_errors(request, response):
    with contextlib.suppress(FormatError):
        assert autonat.decode_request(request).id
    with contextlib.suppress(FormatError):
        assert Response.decode(response).status in ResponseStatus


def test_an_mdns_record_yields_its_tcp_addresses_and_skips_the_rest():
    good = addrs(f"/ip4/10.0.0.1/tcp/1/p2p/{PEER}", "/ip6/fd00::1/tcp/1")
    others = addrs("/ip4/10.0.0.1/udp/1/quic-v1", "/dns/example.com/tcp/1")
    record = b"\x03a=b\x00\x09dnsaddr=x" + mdns.encode_txt(others + good) + b"\x20dnsaddr=/ip4"
    assert mdns.decode_txt(record) == good


def test_each_private_swarm_has_its_own_valid_service_name():
    one, other = mdns.private_service(bytes(32)), mdns.private_service(b"\1" * 32)
    assert len({one, other, mdns.SERVICE}) == 3
    assert len(one.partition(".")[0].removeprefix("_")) <= 15


@given(damaged(mdns.encode_txt([SEEN_AT.with_peer(PEER), SEEN_AT])))
def test_a_damaged_mdns_record_yields_only_tcp_addresses(record):
    assert all(addr.tcp_port for addr in mdns.decode_txt(record))
