"""The known addresses of peers. Each address expires some time after we last heard of it."""

from collections.abc import Iterable

from shoal._net.connection import Connection
from shoal._runtime import now, put_bounded
from shoal_protocol.wire import Multiaddr, PeerId

MAX_PEERS = 8192
MAX_ADDRESSES_PER_PEER = 16
TTL_SECONDS = 30 * 60.0


class AddressBook:
    """A full book forgets the peer, or the address, that it heard of longest ago."""

    def __init__(self) -> None:
        self._expiries: dict[PeerId, dict[Multiaddr, float]] = {}

    def add(self, peer: PeerId, addrs: Iterable[Multiaddr]) -> None:
        expires = now() + TTL_SECONDS
        known = self._expiries.pop(peer, {})
        for addr in reversed([*addrs][:MAX_ADDRESSES_PER_PEER]):
            put_bounded(known, addr, expires, MAX_ADDRESSES_PER_PEER)
        if known:
            put_bounded(self._expiries, peer, known, MAX_PEERS)

    def addrs(self, peer: PeerId) -> list[Multiaddr]:
        """The peer's addresses that have not expired, newest first."""
        known = self._expiries.get(peer, {})
        return [addr for addr, expires in reversed(known.items()) if expires > now()]


def usable_addrs(addrs: Iterable[Multiaddr], told_by: Connection) -> list[Multiaddr]:
    """The addresses that mean the same at both ends of a connection.

    A peer on the internet may not point us at our LAN, nor a peer on the LAN at our loopback.
    """
    return [addr for addr in addrs if addr.locality <= told_by.locality]
