"""One fetch's wants, the peers it draws on, and the choice of which block to ask of whom.

A source is presumed to hold everything until it says that it lacks a block. So a fetch from a
full copy sends no want-haves. A partial source is asked about every block, remembers the wants
that it cannot meet, and reports each block as it gets it: that is the map of who has what.
"""

import heapq
from collections import deque
from collections.abc import Iterator
from random import Random
from typing import TypeAlias

from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.wantlist import MAX_ASKED, MAX_LISTED, PeerName, RemotePeer, Want

MAX_PEER_SET = 256
MAX_SUPPLIERS = 32
LATE_FACTOR = 4
"""An ask is late once it has taken this many times the usual."""
MIN_LATE_SECONDS = 0.25
REFILL_BYTES = 4 * 1024 * 1024

_Heap: TypeAlias = list[tuple[int, float, int, Want]]
"""By rarity, then chance or order. Entries go stale, and are checked as they surface."""


class PeerSet:
    """The peers that have to do with some content, and whether each seems to hold all of it."""

    def __init__(self) -> None:
        self.peers: dict[PeerName, bool] = {}
        self.suppliers: dict[PeerName, None] = {}
        """The last few that have sent a block."""
        self.schedulers: dict[Scheduler, None] = {}
        self.duplicate_bytes = 0
        self.offender: PeerName | None = None
        """The last that was dropped for breaking the rules."""

    def add_supplier(self, name: PeerName) -> None:
        self.suppliers[name] = None
        if len(self.suppliers) > MAX_SUPPLIERS:
            del self.suppliers[next(iter(self.suppliers))]

    def add(self, name: PeerName, *, complete: bool) -> None:
        if name in self.peers:
            return
        if len(self.peers) >= MAX_PEER_SET:
            del self.peers[min(self.peers, key=self.peers.__getitem__)]
        self.peers[name] = complete


class Source:
    __slots__ = ("asked", "asked_bytes", "complete", "offers", "peer", "recent_bytes", "unqueried")

    def __init__(self, peer: RemotePeer) -> None:
        self.peer = peer
        self.complete = True
        self.offers: _Heap = []
        self.unqueried: deque[Want] = deque()
        self.asked = self.asked_bytes = 0
        self.recent_bytes = 0.0
        """Bytes delivered lately."""

    @property
    def has_room(self) -> bool:
        sharers = self.peer.askers
        return not self.asked or (
            self.asked_bytes * sharers < self.peer.bandwidth.window
            and self.asked * sharers < MAX_ASKED
        )

    @property
    def needs_refill(self) -> bool:
        """A wide window is refilled in batches, which cost both ends far less than single wants."""
        sharers, window = self.peer.askers, self.peer.bandwidth.window
        spare = min(window / 2, REFILL_BYTES) if window > REFILL_BYTES else 0
        return not self.asked or (
            self.asked_bytes * sharers < window - spare and self.asked * sharers < MAX_ASKED / 2
        )

    def holds(self, want: Want) -> bool:
        return self.peer in want.havers or (self.complete and self.peer not in want.lackers)


class Scheduler:
    def __init__(self, peer_set: PeerSet, random: Random, *, ordered: bool) -> None:
        self.peer_set = peer_set
        self.ordered = ordered
        self.room = 0
        """The bytes that may be in flight. The fetch sets it, by the memory that it has."""
        self.wants: dict[Want, None] = {}
        self.asks: dict[Want, None] = {}
        """The oldest first."""
        self.asked_bytes = 0
        self.sources: dict[RemotePeer, Source] = {}
        self.usual_latency = MIN_LATE_SECONDS
        self.usual_size = 256 * 1024
        self.needs_sources = self.needs_probe = True
        self.rotate_at = 0.0
        self._random = random
        self._open: _Heap = []
        self._shuffled = False
        self._added = self._pushed = 0

    def size_of(self, want: Want) -> int:
        return self.usual_size if want.size is None else want.size

    def priority_of(self, want: Want) -> int:
        """Streams go before bulk fetches, and earlier blocks before later ones."""
        return max(1, (1 << (30 if self.ordered else 29)) - want.schedulers[self])

    @property
    def window(self) -> int:
        """The bytes in flight that would keep every source busy."""
        return int(sum(max(peer.bandwidth.window, self.usual_size) for peer in self.sources))

    @property
    def is_starved(self) -> bool:
        return not self.asks and not any(source.complete for source in self.sources.values())

    @property
    def is_supplied(self) -> bool:
        """Whether some source is thought to hold a wanted block."""
        return any(source.complete or source.offers for source in self.sources.values())

    def is_silent_since(self, since: float) -> bool:
        """Whether blocks are asked for, and no source has sent a byte of one since then."""
        return bool(self.asks) and all(peer.heard_at < since for peer in self.sources)

    def add(self, want: Want) -> None:
        self._added += 1
        self.wants[want] = None
        want.schedulers[self] = self._added
        self.needs_probe = True
        for source in self.sources.values():
            if not source.complete:
                source.unqueried.append(want)
        if want.ask:
            self.asks[want] = None
            self.asked_bytes += want.ask.size
        else:
            self.reopen(want)

    def reopen(self, want: Want) -> None:
        self._push(self._open, want)
        for peer in want.havers:
            self.offer(peer, want)

    def offer(self, peer: RemotePeer, want: Want) -> None:
        if (source := self.sources.get(peer)) and not source.complete and not want.ask:
            self._push(source.offers, want)

    def add_source(self, peer: RemotePeer) -> None:
        self.sources[peer] = Source(peer)
        if not self.peer_set.peers.get(peer.name):
            self.mark_partial(peer)

    def mark_partial(self, peer: RemotePeer) -> None:
        """The peer has turned out to lack something."""
        source = self.sources.get(peer)
        if source is None or not source.complete:
            return
        source.complete = False
        if peer.name in self.peer_set.peers:
            self.peer_set.peers[peer.name] = False
        source.unqueried += self.wants
        if not self._shuffled and not self.ordered:
            # Others are fetching this too. If all took the same blocks first, none could trade.
            self._shuffled = True
            self._open = self._rebuilt(self._open)
        for want in self.wants:
            if peer in want.havers:
                self.offer(peer, want)

    def query(self, source: Source) -> None:
        """Send want-haves, leaving room in the peer's list for what is asked of it."""
        peer = source.peer
        while source.unqueried:
            want = source.unqueried[0]
            known = peer in want.havers or peer in want.listed
            if want in self.wants and not known:
                if len(peer.listed) >= MAX_LISTED and (self.asks or not peer.make_room()):
                    return
                want.lackers.pop(peer, None)
                peer.send_want(want, WantType.HAVE)
            source.unqueried.popleft()

    def next_for(self, source: Source) -> Want | None:
        """The want to ask of `source` now, if any."""
        heap = self._open if source.complete else source.offers
        while heap:
            rarity, _, _, want = heap[0]
            if want.ask or want not in self.wants:
                heapq.heappop(heap)
            elif not source.holds(want):
                if source.complete:
                    self.mark_partial(source.peer)
                    return None
                heapq.heappop(heap)
            elif rarity < self._rarity(want):
                self._push(heap, heapq.heappop(heap)[-1])
            else:
                return None if self._has_faster_holder(want, source) else heapq.heappop(heap)[-1]
        return None

    def late_for(self, source: Source, now: float) -> Want | None:
        """A want that is overdue elsewhere, and that `source` would deliver much sooner."""
        late = max(MIN_LATE_SECONDS, LATE_FACTOR * self.usual_latency)
        for want in self.asks:
            assert want.ask
            waited = now - want.ask.at
            if waited < late:
                break
            other = want.ask.source.peer is not source.peer
            if other and source.holds(want) and self._time_for(source, want) < waited / 2:
                return want
        return None

    def is_queued_at_seed(self, want: Want) -> bool:
        """Whether the ask waits at a busy full copy, whose turn a rarer block needs more."""
        if want.ask is None or not want.ask.source.complete or self.ordered:
            return False
        return self._time_for(want.ask.source, want) > LATE_FACTOR * self.usual_latency

    def on_block(self, size: int, latency: float) -> None:
        self.usual_size += (size - self.usual_size) // 4
        # A median, roughly: one slow peer must not make lateness look usual.
        self.usual_latency += (min(latency, 2 * self.usual_latency) - self.usual_latency) / 8

    def drop_stale(self) -> None:
        """Drop stale entries from the queues that nobody is draining."""
        limit = 2 * len(self.wants) + 64
        if len(self._open) > limit:
            self._open = self._rebuilt(self._open)
        for source in self.sources.values():
            if len(source.offers) > limit:
                source.offers = self._rebuilt(source.offers)
            if len(source.unqueried) > limit:
                source.unqueried = deque(filter(self.wants.__contains__, source.unqueried))

    def _has_faster_holder(self, want: Want, source: Source) -> bool:
        """Whether another holder would get to the block before this one delivered it."""
        ours = self._time_for(source, want)
        if len(self.sources) == 1 or ours < LATE_FACTOR * self.usual_latency:
            return False
        backlog = (len(self.wants) - len(self.asks)) * self.usual_size
        draining = backlog / sum(peer.bandwidth.rate for peer in self.sources)
        return any(draining + 2 * self._time_for(it, want) < ours for it in self._holders(want))

    def _holders(self, want: Want) -> Iterator[Source]:
        return (source for source in self.sources.values() if source.holds(want))

    def _time_for(self, source: Source, want: Want) -> float:
        return source.peer.bandwidth.time_for(source.asked_bytes + self.size_of(want))

    def _rarity(self, want: Want) -> int:
        return 0 if self.ordered else len(want.havers)

    def _push(self, heap: _Heap, want: Want) -> None:
        self._pushed += 1
        order = self._random.random() if self._shuffled else want.schedulers[self]
        heapq.heappush(heap, (self._rarity(want), order, self._pushed, want))

    def _rebuilt(self, heap: _Heap) -> _Heap:
        fresh: _Heap = []
        for want in dict.fromkeys(entry[-1] for entry in heap):
            if want in self.wants and not want.ask:
                self._push(fresh, want)
        return fresh
