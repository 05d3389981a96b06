"""Circuit relay v2: the messages, and the addresses of relays.

A peer that cannot be dialled RESERVEs a place on a relay, by the hop protocol. Another peer asks
that relay to CONNECT, also by hop, and the relay passes the request on by the stop protocol. Once
both have answered OK, the two streams carry a connection, with a handshake of its own.

Shoal adds four fields, numbered from 1000, which other implementations skip: see docs/wire.md.
"""

import hmac
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from shoal_protocol import FormatError, schema
from shoal_protocol.wire.multiaddr import Locality, Multiaddr, readable
from shoal_protocol.wire.peer_id import PeerId

HOP_PROTOCOL = "/libp2p/circuit/relay/0.2.0/hop"
STOP_PROTOCOL = "/libp2p/circuit/relay/0.2.0/stop"
MAX_MESSAGE_BYTES = 4096
MAX_ADDRESSES = 16

_HOP_RESERVE, _HOP_CONNECT, _HOP_STATUS = 0, 1, 2
_STOP_CONNECT, _STOP_STATUS = 0, 1
_KEYLESS = ("noise", "")

_Peer = schema.define("RelayPeer", id=(1, "bytes"))
_Reservation = schema.define(
    "RelayReservation", expire=(1, "uint64"), addrs=(2, schema.Repeated("bytes"))
)
_Limit = schema.define("RelayLimit", duration=(1, "uint32"), data=(2, "uint64"))
_Hop = schema.define(
    "RelayHop",
    type=(1, "int32"),
    peer=(2, _Peer),
    reservation=(3, _Reservation),
    limit=(4, _Limit),
    status=(5, "int32"),
    proof=(1000, "bytes"),
    locality=(1001, "int32"),
    same_ip=(1002, "bool"),
    ticket=(1003, "bytes"),
)
_Stop = schema.define(
    "RelayStop",
    type=(1, "int32"),
    peer=(2, _Peer),
    limit=(3, _Limit),
    status=(4, "int32"),
    locality=(1001, "int32"),
    same_ip=(1002, "bool"),
)


class RelayStatus(IntEnum):
    OK = 100
    RESERVATION_REFUSED = 200
    RESOURCE_LIMIT_EXCEEDED = 201
    PERMISSION_DENIED = 202
    CONNECTION_FAILED = 203
    NO_RESERVATION = 204
    MALFORMED_MESSAGE = 400
    UNEXPECTED_MESSAGE = 401


class Limit(NamedTuple):
    """When the relay will cut a circuit. Zero means never."""

    seconds: int
    bytes_each_way: int


class Terms(NamedTuple):
    """What a relay tells one end of a circuit."""

    limit: Limit | None = None
    """Kubo runs no Bitswap on a circuit that has any limit, however generous."""
    locality: Locality = Locality.INTERNET
    """Where the other end is, seen from the relay."""
    same_ip: bool = False
    """Whether both ends reach the relay from one IP address, as they do from behind one router."""


class ReserveRequest(NamedTuple):
    proof: bytes = b""
    ticket: bytes = b""
    """If set, only a caller that shows the same is connected to the reserver."""

    def encode(self) -> bytes:
        message = _Hop(type=_HOP_RESERVE, proof=self.proof or None, ticket=self.ticket or None)
        return schema.serialize(message)


class ConnectRequest(NamedTuple):
    target: PeerId
    ticket: bytes = b""

    def encode(self) -> bytes:
        message = _Hop(type=_HOP_CONNECT, peer=_Peer(id=self.target), ticket=self.ticket or None)
        return schema.serialize(message)


HopRequest: TypeAlias = ReserveRequest | ConnectRequest


def decode_hop_request(data: bytes) -> HopRequest:
    message = schema.parse(_Hop, data)
    if message.type == _HOP_RESERVE:
        return ReserveRequest(message.proof, message.ticket)
    if message.type == _HOP_CONNECT:
        return ConnectRequest(PeerId.from_bytes(message.peer.id), message.ticket)
    raise FormatError("not a request to a relay")


class Reservation(NamedTuple):
    expires: int
    """In seconds since 1970, by the relay's clock."""
    addrs: tuple[Multiaddr, ...]
    """The relay's addresses, each with its /p2p/ID."""


class HopAnswer(NamedTuple):
    status: RelayStatus
    terms: Terms = Terms()
    reservation: Reservation | None = None

    def encode(self) -> bytes:
        message = _Hop(type=_HOP_STATUS, status=self.status, **_terms_fields(self.terms))
        if self.reservation:
            message.reservation.expire = self.reservation.expires
            message.reservation.addrs.extend(map(bytes, self.reservation.addrs[:MAX_ADDRESSES]))
        return schema.serialize(message)

    @classmethod
    def decode(cls, data: bytes) -> "HopAnswer":
        message = schema.parse(_Hop, data)
        if message.type != _HOP_STATUS:
            raise FormatError("not a relay's answer")
        reservation = None
        if message.HasField("reservation"):
            addrs = readable(message.reservation.addrs, MAX_ADDRESSES)
            reservation = Reservation(message.reservation.expire, tuple(addrs))
        return cls(_status(message.status), _read_terms(message), reservation)


class StopRequest(NamedTuple):
    source: PeerId
    terms: Terms = Terms()

    def encode(self) -> bytes:
        fields = _terms_fields(self.terms)
        return schema.serialize(_Stop(type=_STOP_CONNECT, peer=_Peer(id=self.source), **fields))

    @classmethod
    def decode(cls, data: bytes) -> "StopRequest":
        message = schema.parse(_Stop, data)
        if message.type != _STOP_CONNECT:
            raise FormatError("not a relay's request")
        return cls(PeerId.from_bytes(message.peer.id), _read_terms(message))


def encode_stop_answer(status: RelayStatus) -> bytes:
    return schema.serialize(_Stop(type=_STOP_STATUS, status=status))


def decode_stop_answer(data: bytes) -> RelayStatus:
    message = schema.parse(_Stop, data)
    if message.type != _STOP_STATUS:
        raise FormatError("not an answer to a relay")
    return _status(message.status)


def reservation_proof(secret: bytes, peer: PeerId) -> bytes:
    """Shows that `peer` knows the relay's secret. It is of no use to any other peer."""
    return hmac.digest(secret, b"shoal relay reservation" + peer, "sha256")


def circuit_ticket(swarm_key: bytes, relay: PeerId, target: PeerId) -> bytes:
    """Shows a relay outside the swarm that a caller is in the target's swarm, and nothing else."""
    return hmac.digest(swarm_key, b"shoal relay ticket" + relay + target, "sha256")


def _status(number: int) -> RelayStatus:
    if number not in list(RelayStatus):
        raise FormatError(f"{number} is not a relay's status")
    return RelayStatus(number)


def _terms_fields(terms: Terms) -> dict[str, Any]:
    limit = terms.limit and _Limit(duration=terms.limit.seconds, data=terms.limit.bytes_each_way)
    return {"limit": limit, "locality": terms.locality or None, "same_ip": terms.same_ip or None}


def _read_terms(message: Any) -> Terms:
    limit = Limit(message.limit.duration, message.limit.data) if message.HasField("limit") else None
    known = message.locality in list(Locality)
    return Terms(limit, Locality(message.locality if known else 0), message.same_ip)


class RelayAddr(NamedTuple):
    """One address of one relay. It is written ADDRESS[/noise]/p2p/ID, for TCP or WebSocket."""

    peer: PeerId
    addr: Multiaddr
    keyless: bool = False
    """Whether the relay is outside the private swarm. Noise then follows TCP with no swarm key in
    between, and /noise in the address says so."""

    @classmethod
    def read(cls, addr: Multiaddr) -> "RelayAddr | None":
        """None unless it is the address of a relay that Shoal can dial."""
        if addr.peer_id is None:
            return None
        bare = addr.without_peer()
        if keyless := len(bare.parts) >= 3 and bare.parts[-1] == _KEYLESS:
            bare = bare.without_last()
        is_dialable = bare.socket_port and bare.peer_id is None
        return cls(addr.peer_id, bare, keyless) if is_dialable else None

    @classmethod
    def of_circuit(cls, addr: Multiaddr) -> "RelayAddr | None":
        """The relay in RELAY/p2p-circuit[/p2p/TARGET]. None for any other form."""
        circuit = addr.without_peer()
        if len(circuit.parts) == 1 or circuit.parts[-1][0] != "p2p-circuit":
            return None
        return cls.read(circuit.without_last())

    @property
    def multiaddr(self) -> Multiaddr:
        return Multiaddr.parse(f"{self.addr}{'/noise' if self.keyless else ''}/p2p/{self.peer}")

    @property
    def circuit(self) -> Multiaddr:
        """The address of a peer that has a reservation here."""
        return Multiaddr.parse(f"{self.multiaddr}/p2p-circuit")
