"""NAT-PMP (RFC 6886), the forerunner of PCP: a client's messages for forwarding a TCP port."""

import struct
from ipaddress import IPv4Address
from typing import NamedTuple

from shoal_protocol import FormatError

PORT = 5351

SUCCESS = 0
UNSUPPORTED_VERSION = 1
NETWORK_FAILURE = 3
REFUSALS = {2: "not authorized", 4: "out of resources", 5: "unsupported operation"}
"""The meanings of the other result codes (section 3.5)."""

_VERSION = 0
_GET_ADDRESS, _MAP_TCP = 0, 2
_RESPONSE_BIT = 0x80
_MAP_REQUEST = struct.Struct(">BB2xHHI")  # version, opcode, both ports, lifetime
_RESPONSE_HEADER = struct.Struct(">BBH")  # version, opcode, result
_ADDRESS_RESPONSE = struct.Struct(">8xI")
_MAP_RESPONSE = struct.Struct(">8xHHI")  # both ports, lifetime

ADDRESS_REQUEST = bytes([_VERSION, _GET_ADDRESS])


class NatPmpAddressResponse(NamedTuple):
    result: int
    external_ip: IPv4Address = IPv4Address(0)


class NatPmpMapResponse(NamedTuple):
    result: int
    """The other fields are zero unless this is SUCCESS."""
    lifetime_seconds: int = 0
    external_port: int = 0


def decode_address(data: bytes) -> NatPmpAddressResponse:
    if result := _decode_result(data, _GET_ADDRESS, _ADDRESS_RESPONSE.size):
        return NatPmpAddressResponse(result)
    return NatPmpAddressResponse(result, IPv4Address(_ADDRESS_RESPONSE.unpack_from(data)[0]))


def encode_map(internal_port: int, external_port: int, lifetime_seconds: int) -> bytes:
    """The external port is only a suggestion. A lifetime of zero removes the mapping."""
    return _MAP_REQUEST.pack(_VERSION, _MAP_TCP, internal_port, external_port, lifetime_seconds)


def decode_map(data: bytes, internal_port: int) -> NatPmpMapResponse:
    """Raises FormatError unless this answers a request for that port."""
    if result := _decode_result(data, _MAP_TCP, _MAP_RESPONSE.size):
        return NatPmpMapResponse(result)
    answered_port, external_port, lifetime = _MAP_RESPONSE.unpack_from(data)
    if answered_port != internal_port:
        raise FormatError("the NAT-PMP response is about another mapping")
    return NatPmpMapResponse(result, lifetime, external_port)


def _decode_result(data: bytes, opcode: int, size_of_success: int) -> int:
    if len(data) < _RESPONSE_HEADER.size:
        raise FormatError("the NAT-PMP response is cut short")
    version, answered, result = _RESPONSE_HEADER.unpack_from(data)
    if result == UNSUPPORTED_VERSION:  # A router that speaks only PCP says so in PCP's format.
        return UNSUPPORTED_VERSION
    if (version, answered) != (_VERSION, _RESPONSE_BIT | opcode):
        raise FormatError("this is not a NAT-PMP response to the request")
    if result == SUCCESS and len(data) < size_of_success:
        raise FormatError("the NAT-PMP response is cut short")
    return int(result)
