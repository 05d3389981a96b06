"""DCUtR: two peers on a relayed connection agree to dial each other at the same moment.

The peer that accepted the circuit sends CONNECT, and the other answers with CONNECT. Each names
the addresses at which it is seen from outside. Then the first sends SYNC. The second dials when
that arrives, and the first half a round trip after sending it.
"""

from collections.abc import Sequence

from shoal_protocol import FormatError, schema
from shoal_protocol.wire.multiaddr import Multiaddr, readable

PROTOCOL = "/libp2p/dcutr"
MAX_MESSAGE_BYTES = 4096
MAX_ADDRESSES = 32

_CONNECT, _SYNC = 100, 300

_Message = schema.define("HolePunch", type=(1, "int32"), addrs=(2, schema.Repeated("bytes")))

SYNC = schema.serialize(_Message(type=_SYNC))


def encode_connect(addrs: Sequence[Multiaddr]) -> bytes:
    return schema.serialize(_Message(type=_CONNECT, addrs=map(bytes, addrs)))


def decode_connect(data: bytes) -> list[Multiaddr]:
    """The addresses that TCP can punch through to: an IP address and a port, and no host name."""
    message = schema.parse(_Message, data)
    if message.type != _CONNECT:
        raise FormatError("not the CONNECT of a hole punch")
    addrs = (addr.without_peer() for addr in readable(message.addrs, MAX_ADDRESSES))
    return list(dict.fromkeys(addr for addr in addrs if addr.ip is not None and addr.tcp_port))


def require_sync(data: bytes) -> None:
    if schema.parse(_Message, data).type != _SYNC:
        raise FormatError("not the SYNC of a hole punch")
