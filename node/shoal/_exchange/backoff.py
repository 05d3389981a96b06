"""Peers that broke the rules of Bitswap, and are not asked for blocks for a while."""

from shoal._runtime import now, put_bounded
from shoal_protocol.wire import PeerId

FIRST_SECONDS = 2.0
MAX_SECONDS = 600.0
HALF_LIFE_SECONDS = 120.0
"""A peer's next backoff is 8 times as long as its last one. But once the last one has ended, its
length counts half as much after each half-life."""
MAX_PEERS = 4096


class Backoff:
    def __init__(self) -> None:
        self._backoffs: dict[PeerId, tuple[float, float]] = {}
        """For each peer, the length of its last backoff and the time when that ends."""

    def add(self, peer: PeerId) -> None:
        last, ended = self._backoffs.get(peer, (0.0, now()))
        decayed = last * 0.5 ** (max(0.0, now() - ended) / HALF_LIFE_SECONDS)
        seconds = min(MAX_SECONDS, max(FIRST_SECONDS, 8 * decayed))
        put_bounded(self._backoffs, peer, (seconds, now() + seconds), MAX_PEERS)

    def __contains__(self, peer: PeerId) -> bool:
        return peer in self._backoffs and now() < self._backoffs[peer][1]
