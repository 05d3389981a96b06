"""Which peers of its peer set a scheduler uses as sources. `client.py` defines the terms.

A scheduler has at most MAX_SOURCES sources, so that it does not send every want-have to a whole
crowd. The other peers get a turn by rotation, or at once if they have a block that is overdue. Only
an idle source, one with no ask in flight, is ever replaced.
"""

from collections.abc import Mapping
from itertools import islice
from random import Random

from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.scheduler import Scheduler
from shoal_protocol.bitswap.wantlist import PeerName, RemotePeer

MAX_SOURCES = 16
ROTATION_SECONDS = 4.0
"""How often a scheduler replaces its least useful idle source with another peer of its peer set."""
STALL_SECONDS = 1.0
"""When no source has sent anything for this long, outsiders are asked about the overdue blocks."""
MAX_OVERDUE_WANTS = 16


class SourceSelector:
    def __init__(self, peers: Mapping[PeerName, RemotePeer], random: Random) -> None:
        self._peers = peers
        self._random = random

    def fill(self, scheduler: Scheduler) -> None:
        """Add sources from the peer set: complete peers first, then those that have delivered."""
        scheduler.needs_sources = False
        if (places := MAX_SOURCES - len(scheduler.sources)) > 0:
            outsiders = self._outsiders(scheduler)
            self._random.shuffle(outsiders)
            complete = scheduler.peer_set.peers
            outsiders.sort(key=lambda peer: (not complete[peer.name], not peer.bandwidth.delivered))
            for peer in outsiders[:places]:
                scheduler.add_source(peer)

    def admit(self, scheduler: Scheduler, peer: RemotePeer, *, replace: bool) -> None:
        """Make the peer a source if a place is free, or with `replace`, if a source is idle."""
        if replace and len(scheduler.sources) >= MAX_SOURCES:
            _drop_idlest(scheduler)
        if len(scheduler.sources) < MAX_SOURCES:
            scheduler.add_source(peer)

    def on_tick(self, scheduler: Scheduler, now: float) -> None:
        if now >= scheduler.rotate_at:
            self._rotate(scheduler, now)
        elif scheduler.is_silent_since(now - STALL_SECONDS):
            self._seek_overdue(scheduler, now)

    def _rotate(self, scheduler: Scheduler, now: float) -> None:
        """Swap idle sources for outsiders. A scheduler's first call swaps none."""
        first = scheduler.rotate_at == 0
        scheduler.rotate_at = now + ROTATION_SECONDS
        scheduler.drop_stale()
        outsiders = self._outsiders(scheduler)
        if not first and scheduler.is_silent_since(now - ROTATION_SECONDS):
            _replace_silent(scheduler, outsiders)
        elif outsiders and not first and _drop_idlest(scheduler):
            scheduler.add_source(self._random.choice(outsiders))
        for source in scheduler.sources.values():
            source.score /= 2

    def _seek_overdue(self, scheduler: Scheduler, now: float) -> None:
        """Send outsiders want-haves for the oldest asks, and admit one that has said "have".

        Sources that lose power keep their places until their connections time out. Meanwhile the
        only living holder of a block may be an outsider.
        """
        oldest = islice(scheduler.asks, MAX_OVERDUE_WANTS)
        overdue = [want for want in oldest if want.ask and now - want.ask.at >= STALL_SECONDS]
        holders = []
        for peer in self._outsiders(scheduler):
            for want in overdue:
                if peer in want.have:
                    holders.append(peer)
                elif peer not in want.listed and peer.make_room():
                    peer.send_want(want, WantType.HAVE)
        if holders:
            self.admit(scheduler, self._random.choice(holders), replace=True)

    def _outsiders(self, scheduler: Scheduler) -> list[RemotePeer]:
        """The outsiders that are in the scheduler's peer set."""
        known = (self._peers.get(name) for name in scheduler.peer_set.peers)
        return [peer for peer in known if peer and peer not in scheduler.sources]


def _replace_silent(scheduler: Scheduler, outsiders: list[RemotePeer]) -> None:
    """No source is sending. Replace the idle ones that are partial or slower than an outsider.

    Each missed block lowers a peer's rate, so this brings in the peers not yet asked.
    """
    idle = [source for source in scheduler.sources.values() if not source.asked]
    idle.sort(key=lambda source: (source.complete, source.peer.bandwidth.rate))
    outsiders.sort(key=lambda peer: (scheduler.peer_set.peers[peer.name], peer.bandwidth.rate))
    for leaving, coming in zip(idle, reversed(outsiders), strict=False):
        if not leaving.complete or leaving.peer.bandwidth.rate < coming.bandwidth.rate:
            scheduler.drop_source(leaving.peer)
            scheduler.add_source(coming)


def _drop_idlest(scheduler: Scheduler) -> bool:
    """Drop the idle source that is of least use. False if no source is idle."""
    idle = [source for source in scheduler.sources.values() if not source.asked]
    if idle:
        scheduler.drop_source(min(idle, key=lambda source: (source.complete, source.score)).peer)
    return bool(idle)
