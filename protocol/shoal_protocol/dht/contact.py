"""A peer as the DHT passes it around."""

from collections.abc import Iterable
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.dht.keyspace import position_of
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo, multiaddr
from shoal_protocol.wire.relay import RelayAddr

MAX_ADDRS = 12
MAX_ADDRS_BYTES = 768
MAX_RELAYED_ADDRS = 4
_MAX_ADDRS_READ = 64
_MAX_CACHED_BYTES = 256

_Peer = schema.define("DhtPeer", id=(1, "bytes"), addrs=(2, schema.Repeated("bytes")))


class Contact(NamedTuple):
    """A peer ID with its addresses. Make one with `of` or `decode`.

    The same few contacts fill most messages, twenty at a time. So each carries its
    position and its encoding, and decoding is cached.
    """

    id: PeerId
    addrs: tuple[Multiaddr, ...]
    position: int
    encoded: bytes

    @staticmethod
    def of(peer: PeerId, addrs: Iterable[Multiaddr]) -> "Contact":
        kept = _within_bounds(addrs)
        encoded = schema.serialize(_Peer(id=peer[:], addrs=map(bytes, kept)))
        return Contact(peer, kept, position_of(peer), encoded)

    @staticmethod
    def decode(data: bytes) -> "Contact":
        return _decode_cached(data) if len(data) <= _MAX_CACHED_BYTES else _decode(data)

    def with_only(self, addrs: list[Multiaddr]) -> "Contact":
        """This contact with only `addrs`, which must be a subset of its addresses."""
        return self if len(addrs) == len(self.addrs) else Contact.of(self.id, addrs)

    @property
    def info(self) -> PeerInfo:
        return PeerInfo(self.id, self.addrs)


def readable(encoded: Iterable[bytes], limit: int) -> list[Contact]:
    """Decode the first `limit` contacts, and skip any that are malformed."""
    contacts = []
    for data in islice(encoded, limit):
        try:
            contacts.append(Contact.decode(data))
        except FormatError:
            continue
    return contacts


def _decode(data: bytes) -> Contact:
    peer = schema.parse(_Peer, data)
    addrs = multiaddr.readable(peer.addrs[:_MAX_ADDRS_READ], _MAX_ADDRS_READ)
    return Contact.of(PeerId.from_bytes(peer.id), addrs)


_decode_cached = lru_cache(maxsize=16384)(_decode)


def _within_bounds(addrs: Iterable[Multiaddr]) -> tuple[Multiaddr, ...]:
    """Cut a list to the limits. Plain TCP goes first, and then a few relayed addresses, which
    always get a place, and then WebSockets. So we lose what Shoal cannot dial anyway."""
    distinct = dict.fromkeys(addr.without_peer() for addr in addrs)
    relayed = [addr for addr in distinct if addr.is_relayed and RelayAddr.of_circuit(addr)]
    relayed.sort(key=lambda addr: ("ws", "") in addr.parts or ("wss", "") in addr.parts)
    del relayed[MAX_RELAYED_ADDRS:]
    tcp = [addr for addr in distinct if addr.tcp_port is not None][: MAX_ADDRS - len(relayed)]
    websockets = [addr for addr in distinct if addr.tcp_port is None and addr.websocket]
    kept, size = [], 0
    for addr in list(dict.fromkeys([*tcp, *relayed, *websockets, *distinct]))[:MAX_ADDRS]:
        size += len(bytes(addr))
        if size > MAX_ADDRS_BYTES:
            break
        kept.append(addr)
    return tuple(kept)
