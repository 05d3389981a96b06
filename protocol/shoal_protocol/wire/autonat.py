"""AutoNAT v1: "dial me back, so that I learn whether I can be reached".

Version 1 is the one that Kubo and Helia both speak, and the one by which Kubo decides whether
to serve the DHT.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.wire.multiaddr import Multiaddr, PeerInfo, readable
from shoal_protocol.wire.peer_id import PeerId

PROTOCOL = "/libp2p/autonat/1.0.0"
MAX_MESSAGE_BYTES = 8192
MAX_ADDRESSES = 32
MAX_DIALS = 4
"""The most addresses that a server dials for one request."""

_DIAL, _DIAL_RESPONSE = 0, 1

_Peer = schema.define("AutoNatPeer", id=(1, "bytes"), addrs=(2, schema.Repeated("bytes")))
_Dial = schema.define("AutoNatDial", peer=(1, _Peer))
_Response = schema.define(
    "AutoNatResponse", status=(1, "int32"), text=(2, "bytes"), addr=(3, "bytes")
)
_Message = schema.define("AutoNat", type=(1, "int32"), dial=(2, _Dial), response=(3, _Response))


class ResponseStatus(IntEnum):
    OK = 0
    DIAL_ERROR = 100
    DIAL_REFUSED = 101
    BAD_REQUEST = 200
    INTERNAL_ERROR = 300


class Response(NamedTuple):
    status: ResponseStatus
    addr: Multiaddr | None = None
    """The address that the server reached."""

    def encode(self) -> bytes:
        response = _Response(status=self.status, addr=bytes(self.addr) if self.addr else None)
        return schema.serialize(_Message(type=_DIAL_RESPONSE, response=response))

    @classmethod
    def decode(cls, data: bytes) -> "Response":
        message = schema.parse(_Message, data)
        if message.type != _DIAL_RESPONSE or message.response.status not in list(ResponseStatus):
            raise FormatError("not an AutoNAT response")
        addrs = readable([message.response.addr], 1)
        return cls(ResponseStatus(message.response.status), addrs[0] if addrs else None)


def encode_request(peer: PeerId, addrs: Sequence[Multiaddr]) -> bytes:
    info = _Peer(id=peer, addrs=map(bytes, addrs))
    return schema.serialize(_Message(type=_DIAL, dial=_Dial(peer=info)))


def decode_request(data: bytes) -> PeerInfo:
    message = schema.parse(_Message, data)
    if message.type != _DIAL:
        raise FormatError("not an AutoNAT request")
    peer = message.dial.peer
    return PeerInfo(PeerId.from_bytes(peer.id), tuple(readable(peer.addrs, MAX_ADDRESSES)))


def at_ip_of(
    observed: Multiaddr, addrs: Iterable[Multiaddr], *, on_lan: bool = False
) -> list[Multiaddr]:
    """The TCP ports of `addrs` at the public IP address where their owner was seen.

    A server dials nothing else, so nobody can aim it at a third party or into its own network.
    With `on_lan`, as among the members of a private swarm, that address may be a private one.
    """
    allowed = observed.is_public or (on_lan and not observed.is_loopback)
    if observed.ip is None or not allowed or observed.is_relayed:
        return []
    # The ports that the owner believes to be at this address are the likeliest to answer.
    likely = sorted(addrs, key=lambda addr: addr.ip != observed.ip)
    ports = dict.fromkeys(addr.tcp_port for addr in likely)
    return [Multiaddr.tcp(str(observed.ip), port) for port in ports if port][:MAX_DIALS]
