"""The Port Control Protocol (RFC 6887): a client's messages for forwarding a TCP port over IPv4."""

import struct
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from shoal_protocol import FormatError

PORT = 5351
NONCE_BYTES = 12
MAX_MESSAGE_BYTES = 1100

SUCCESS = 0
UNSUPPORTED_VERSION = 1
NETWORK_FAILURE = 7
REFUSALS = {
    2: "not authorized",
    3: "malformed request",
    4: "unsupported operation",
    8: "out of resources",
    9: "TCP is not supported",
    10: "this machine has too many mappings",
    11: "no external port is free",
    12: "there is another NAT on the way to it",
}
"""The meanings of other result codes (section 7.4)."""

_VERSION = 2
_ANNOUNCE, _MAP = 0, 1
_RESPONSE_BIT = 0x80
_TCP = 6
_REQUEST_HEADER = struct.Struct(">BB2xI16s")  # version, opcode, lifetime, client's address
_RESPONSE_HEADER = struct.Struct(">BBxBI16x")  # version, opcode, result, lifetime
_MAP_FIELDS = struct.Struct(">12sB3xHH16s")  # nonce, protocol, both ports, external address
_NO_ADDRESS = IPv4Address(0)


class PcpMapResponse(NamedTuple):
    result: int
    """The other fields are zero unless this is SUCCESS."""
    lifetime_seconds: int = 0
    external_ip: IPv4Address = _NO_ADDRESS
    external_port: int = 0


def encode_announce(client: IPv4Address) -> bytes:
    """A request that changes nothing. Its answer shows that the router speaks PCP."""
    return _REQUEST_HEADER.pack(_VERSION, _ANNOUNCE, 0, _as_ipv6(client))


def decode_announce(data: bytes) -> int:
    """The result code."""
    return _decode_header(data, _ANNOUNCE)[0]


def encode_map(
    client: IPv4Address, nonce: bytes, internal_port: int, external_port: int, lifetime_seconds: int
) -> bytes:
    """The external port is only a suggestion. A lifetime of zero removes the mapping."""
    header = _REQUEST_HEADER.pack(_VERSION, _MAP, lifetime_seconds, _as_ipv6(client))
    any_ipv4 = _as_ipv6(_NO_ADDRESS)
    return header + _MAP_FIELDS.pack(nonce, _TCP, internal_port, external_port, any_ipv4)


def decode_map(data: bytes, nonce: bytes, internal_port: int) -> PcpMapResponse:
    """Raises FormatError unless this answers the request with that nonce and port."""
    result, lifetime = _decode_header(data, _MAP)
    if len(data) < _RESPONSE_HEADER.size + _MAP_FIELDS.size:
        if result == SUCCESS:
            raise FormatError("the PCP response has no mapping in it")
        return PcpMapResponse(result)  # A router cannot repeat a request that it could not read.
    *subject, external_port, address = _MAP_FIELDS.unpack_from(data, _RESPONSE_HEADER.size)
    if subject != [nonce, _TCP, internal_port]:
        raise FormatError("the PCP response is about another mapping")
    if result != SUCCESS:
        return PcpMapResponse(result)
    # An IPv6 address was not asked for, and counts as none.
    external_ip = IPv6Address(address).ipv4_mapped or _NO_ADDRESS
    return PcpMapResponse(result, lifetime, external_ip, external_port)


def _decode_header(data: bytes, opcode: int) -> tuple[int, int]:
    """The result code and the lifetime."""
    # Every version, NAT-PMP included, puts this refusal in the fourth byte (section 9).
    if len(data) >= 4 and data[3] == UNSUPPORTED_VERSION:
        return UNSUPPORTED_VERSION, 0
    if not _RESPONSE_HEADER.size <= len(data) <= MAX_MESSAGE_BYTES or len(data) % 4:
        raise FormatError(f"a PCP response cannot have {len(data)} bytes")
    version, answered, result, lifetime = _RESPONSE_HEADER.unpack_from(data)
    if (version, answered) != (_VERSION, _RESPONSE_BIT | opcode):
        raise FormatError("this is not a PCP response to the request")
    return result, lifetime


def _as_ipv6(address: IPv4Address) -> bytes:
    return bytes(10) + b"\xff\xff" + address.packed
