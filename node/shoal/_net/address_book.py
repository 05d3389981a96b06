"""Where peers were last said to be."""

import asyncio
from collections.abc import Iterable

from shoal._net.connection import Connection
from shoal_protocol.wire import Multiaddr, PeerId

MAX_PEERS = 8192
MAX_ADDRESSES_PER_PEER = 16
DEFAULT_TTL_SECONDS = 30 * 60.0


class AddressBook:
    """When it is full, the peer or address that was heard of longest ago makes room."""

    def __init__(self) -> None:
        self._expiries: dict[PeerId, dict[Multiaddr, float]] = {}

    def add(
        self, peer: PeerId, addrs: Iterable[Multiaddr], ttl: float = DEFAULT_TTL_SECONDS
    ) -> None:
        expires = asyncio.get_running_loop().time() + ttl
        known = self._expiries.pop(peer, {})
        for addr in reversed([*addrs][:MAX_ADDRESSES_PER_PEER]):
            known[addr] = max(expires, known.pop(addr, expires))
            if len(known) > MAX_ADDRESSES_PER_PEER:
                del known[next(iter(known))]
        if known:
            self._expiries[peer] = known
        if len(self._expiries) > MAX_PEERS:
            del self._expiries[next(iter(self._expiries))]

    def addrs(self, peer: PeerId) -> list[Multiaddr]:
        """The freshest first."""
        now = asyncio.get_running_loop().time()
        known = self._expiries.get(peer, {})
        return [addr for addr, expires in reversed(known.items()) if expires > now]


def usable_addrs(addrs: Iterable[Multiaddr], told_by: Connection) -> list[Multiaddr]:
    """The addresses that mean the same at both ends of a connection.

    A peer on the internet may not point us at our LAN, nor a peer on the LAN at our loopback.
    """
    if told_by.remote_addr.is_loopback:
        return list(addrs)
    if told_by.remote_addr.is_public:
        return [addr for addr in addrs if addr.is_public]
    return [addr for addr in addrs if not addr.is_loopback]
