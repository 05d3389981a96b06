"""Peers that broke the rules of Bitswap, and are not asked for blocks for a while."""

import asyncio

from shoal_protocol.wire.peer_id import PeerId

FIRST_SECONDS = 2.0
"""Short, as a block that was meant for this node before a restart looks like an offence."""
MAX_SECONDS = 600.0
MAX_PEERS = 4096


class Shunned:
    def __init__(self) -> None:
        self._terms: dict[PeerId, tuple[float, float]] = {}

    def add(self, peer: PeerId) -> None:
        last, _ = self._terms.pop(peer, (0.0, 0.0))
        term = min(MAX_SECONDS, max(FIRST_SECONDS, 8 * last))
        self._terms[peer] = term, asyncio.get_running_loop().time() + term
        if len(self._terms) > MAX_PEERS:
            del self._terms[next(iter(self._terms))]

    def __contains__(self, peer: PeerId) -> bool:
        return peer in self._terms and asyncio.get_running_loop().time() < self._terms[peer][1]
