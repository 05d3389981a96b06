"""PCP and NAT-PMP against the byte layouts of RFC 6887 and RFC 6886, and SSDP."""

from ipaddress import IPv4Address

import pytest

from shoal_protocol import FormatError
from shoal_protocol.wire import nat_pmp, pcp, ssdp

CLIENT, EXTERNAL = IPv4Address("192.0.2.7"), IPv4Address("198.51.100.1")
NONCE = bytes(range(1, 13))
IPV4 = "00000000 00000000 0000ffff"
PCP_GRANT = bytes.fromhex(
    "02 81 00 00"  # version, response to MAP, reserved, result
    "00000258 00000009"  # lifetime, epoch
    "00000000 00000000 00000000"  # reserved
    f"{NONCE.hex()} 06 000000"  # nonce, TCP, reserved
    f"0fa1 0fa2 {IPV4} c6336401"  # internal port, external port, external address
)
NAT_PMP_GRANT = bytes.fromhex("00 82 0000 00000009 0fa1 0fa2 00000258")


def changed(data, offset, value):
    return data[:offset] + bytes([value]) + data[offset + 1 :]


def test_pcp_requests():
    assert pcp.encode_announce(CLIENT) == bytes.fromhex(f"02 00 0000 00000000 {IPV4} c0000207")
    assert pcp.encode_map(CLIENT, NONCE, 4001, 4002, 600) == bytes.fromhex(
        f"02 01 0000 00000258 {IPV4} c0000207 {NONCE.hex()} 06 000000 0fa1 0fa2 {IPV4} 00000000"
    )


@pytest.mark.parametrize("option", ["", "80 00 0000"])
def test_a_pcp_grant(option):
    response = pcp.decode_map(PCP_GRANT + bytes.fromhex(option), NONCE, 4001)
    assert response == (pcp.SUCCESS, 600, EXTERNAL, 4002)


@pytest.mark.parametrize("size", [24, 60])
def test_a_pcp_refusal_grants_nothing(size):
    response = pcp.decode_map(changed(PCP_GRANT, 3, 2)[:size], NONCE, 4001)
    assert response == (2, 0, IPv4Address(0), 0)


def test_an_ipv6_address_counts_as_none():
    assert pcp.decode_map(changed(PCP_GRANT, 44, 0x20), NONCE, 4001).external_ip.is_unspecified


@pytest.mark.parametrize(
    "data",
    [
        pytest.param(changed(PCP_GRANT, 0, 1), id="version"),
        pytest.param(changed(PCP_GRANT, 1, 0x01), id="a request"),
        pytest.param(changed(PCP_GRANT, 24, 0), id="nonce"),
        pytest.param(changed(PCP_GRANT, 36, 17), id="UDP"),
        pytest.param(changed(PCP_GRANT, 41, 0), id="internal port"),
        pytest.param(PCP_GRANT[:56], id="short"),
        pytest.param(PCP_GRANT + b"\0", id="not whole words"),
        pytest.param(PCP_GRANT + bytes(1044), id="long"),
    ],
)
def test_what_does_not_answer_the_pcp_request_is_rejected(data):
    with pytest.raises(FormatError):
        pcp.decode_map(data, NONCE, 4001)


def test_each_protocol_reads_the_others_refusal_of_its_version():
    assert pcp.decode_announce(bytes.fromhex("00 80 0001 00000009")) == pcp.UNSUPPORTED_VERSION
    from_pcp = bytes.fromhex("02 80 00 01") + bytes(20)
    assert nat_pmp.decode_address(from_pcp).result == nat_pmp.UNSUPPORTED_VERSION


def test_nat_pmp_requests():
    assert nat_pmp.ADDRESS_REQUEST == b"\0\0"
    assert nat_pmp.encode_map(4001, 4002, 600) == bytes.fromhex("00 02 0000 0fa1 0fa2 00000258")


def test_nat_pmp_responses():
    assert nat_pmp.decode_address(bytes.fromhex("00 80 0000 00000009 c6336401")) == (0, EXTERNAL)
    assert nat_pmp.decode_map(NAT_PMP_GRANT, 4001) == (nat_pmp.SUCCESS, 600, 4002)
    assert nat_pmp.decode_map(changed(NAT_PMP_GRANT, 3, 4), 4001) == (4, 0, 0)


@pytest.mark.parametrize(
    "data",
    [changed(NAT_PMP_GRANT, 1, 0x81), changed(NAT_PMP_GRANT, 9, 0), NAT_PMP_GRANT[:15], b"\0"],
    ids=["UDP", "internal port", "short", "no header"],
)
def test_what_does_not_answer_the_nat_pmp_request_is_rejected(data):
    with pytest.raises(FormatError):
        nat_pmp.decode_map(data, 4001)


def test_an_ssdp_response_counts_only_from_a_gateway_device():
    response = (
        b"HTTP/1.1 200 OK\r\nst:urn:schemas-upnp-org:device:InternetGatewayDevice:2\r\n"
        b"LOCATION: http://192.0.2.1:5000/root.xml\r\n\r\n"
    )
    assert ssdp.decode_location(response) == "http://192.0.2.1:5000/root.xml"
    for old, new in [
        (b"InternetGateway", b"Media"),
        (b"200", b"404"),
        (b"LOCATION", b"SERVER"),
        (b"root", b"\x1b"),
        (b"root", b"x" * ssdp.MAX_MESSAGE_BYTES),
    ]:
        with pytest.raises(FormatError):
            ssdp.decode_location(response.replace(old, new))
