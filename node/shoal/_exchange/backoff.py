"""Peers that broke the rules of Bitswap, and are not asked for blocks for a while."""

from shoal._runtime import now
from shoal_protocol.wire import PeerId

FIRST_SECONDS = 2.0
MAX_SECONDS = 600.0
HALF_LIFE_SECONDS = 120.0
"""Once a term has ended, what it adds to the next one halves in this time."""
MAX_PEERS = 4096


class Backoff:
    def __init__(self) -> None:
        self._terms: dict[PeerId, tuple[float, float]] = {}

    def add(self, peer: PeerId) -> None:
        last, ended = self._terms.pop(peer, (0.0, now()))
        faded = last * 0.5 ** (max(0.0, now() - ended) / HALF_LIFE_SECONDS)
        term = min(MAX_SECONDS, max(FIRST_SECONDS, 8 * faded))
        self._terms[peer] = term, now() + term
        if len(self._terms) > MAX_PEERS:
            del self._terms[next(iter(self._terms))]

    def __contains__(self, peer: PeerId) -> bool:
        return peer in self._terms and now() < self._terms[peer][1]
