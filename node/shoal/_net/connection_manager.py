"""The open connections, and the limits on them."""

import ipaddress
from collections import Counter
from collections.abc import Sequence

from shoal._net.connection import Connection
from shoal._runtime import now
from shoal_protocol.wire import Multiaddr, PeerId

MAX_CONNECTIONS_PER_PEER = 4
MAX_CONNECTIONS_PER_ADDRESS = 32
MAX_HANDSHAKES = 256
MAX_HANDSHAKES_PER_ADDRESS = 8
GRACE_SECONDS = 20.0
"""A new connection has this long to become useful before an inbound one may replace it."""


def _origin(addr: Multiaddr) -> bytes | None:
    """The unit for limits per address: one IPv4 address or one IPv6 /64. Loopback has no limit,
    nor has a relay, whose address says nothing of the callers."""
    if addr.ip is None or addr.is_loopback or addr.is_relayed:
        return None
    return addr.ip.packed[:8] if isinstance(addr.ip, ipaddress.IPv6Address) else addr.ip.packed


def _best_of(group: list[Connection]) -> Connection | None:
    """The newest identified connection, if any: an older one may have died unnoticed. But a
    direct one that is known to be alive goes before any relayed one."""
    if len(group) < 2:
        return group[0] if group else None
    identified = [connection for connection in reversed(group) if connection.identified]
    if not identified:
        return group[0]
    return max(identified, key=lambda it: (not it.relayed and not it.in_doubt, it.carries_content))


class ConnectionManager:
    def __init__(self, max_connections: int) -> None:
        self._limit = max_connections
        self._by_peer: dict[PeerId, list[Connection]] = {}
        self._by_origin: Counter[bytes | None] = Counter()
        self._protections: dict[PeerId, set[str]] = {}

    def all(self) -> list[Connection]:
        return [connection for group in self._by_peer.values() for connection in group]

    def of(self, peer: PeerId) -> list[Connection]:
        return self._by_peer.get(peer, [])

    def best(self, peer: PeerId) -> Connection | None:
        return _best_of(self.of(peer))

    def best_direct(self, peer: PeerId) -> Connection | None:
        return _best_of([connection for connection in self.of(peer) if not connection.relayed])

    def best_of_each(self) -> list[Connection]:
        return [connection for peer in self._by_peer if (connection := self.best(peer))]

    def add(self, connection: Connection) -> None:
        self._by_peer.setdefault(connection.peer, []).append(connection)
        self._by_origin[_origin(connection.remote_addr)] += 1
        *older, _ = self.of(connection.peer)
        for other in older:
            other.superseded()
        if len(older) >= MAX_CONNECTIONS_PER_PEER:
            older[0].close("it has opened newer connections")

    def remove(self, connection: Connection) -> None:
        self._by_peer[connection.peer].remove(connection)
        if not self._by_peer[connection.peer]:
            del self._by_peer[connection.peer]
        origin = _origin(connection.remote_addr)
        self._by_origin[origin] -= 1
        if not self._by_origin[origin]:
            del self._by_origin[origin]

    def protect(self, peer: PeerId, tag: str) -> None:
        self._protections.setdefault(peer, set()).add(tag)

    def unprotect(self, peer: PeerId, tag: str) -> None:
        tags = self._protections.get(peer, set())
        tags.discard(tag)
        if not tags:
            self._protections.pop(peer, None)

    def is_protected(self, peer: PeerId) -> bool:
        return peer in self._protections

    def admits(self, remote: Multiaddr, handshakes: Sequence[Multiaddr]) -> bool:
        if len(handshakes) >= MAX_HANDSHAKES:
            return False
        if origin := _origin(remote):
            pending = sum(_origin(other) == origin for other in handshakes)
            if pending >= MAX_HANDSHAKES_PER_ADDRESS:
                return False
            if pending + self._by_origin[origin] >= MAX_CONNECTIONS_PER_ADDRESS:
                return False
        return self.make_room(outbound=False)

    def make_room(self, *, outbound: bool) -> bool:
        """Whether one more connection fits, after closing the least useful one if need be.

        An outbound connection may replace any other. An inbound one replaces only an unprotected
        connection that is past its grace period, so a flood of inbound connections cannot push
        out the peers that we work with.
        """
        if self._by_origin.total() < self._limit:
            return True
        grace_cutoff = now() - GRACE_SECONDS
        candidates = [
            connection
            for connection in self.all()
            if outbound
            or (connection.peer not in self._protections and connection.opened_at < grace_cutoff)
        ]
        if candidates:
            min(candidates, key=self._usefulness).close("trimmed, to make room for another")
        return bool(candidates)

    def _usefulness(self, connection: Connection) -> tuple[bool, float]:
        return connection.peer in self._protections, connection.used_at
