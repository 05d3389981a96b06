"""One fetch's wants and sources, and the choice of which block to ask of which source.

`client.py` defines the terms and makes the asks. `rarest_first.py` puts the wants in order.

A source is in one of two states:

    add_source --> COMPLETE -- it lacks a block (mark_partial) --> PARTIAL

- A complete source is presumed to hold every block. It is sent want-blocks straight away, so a
  fetch from a full copy sends no want-haves.
- A partial source is sent a want-have for every want (`query`). It remembers the wants that it
  cannot meet, and says "have" as it gets each block. That is how we learn who has what. It is
  asked only for the blocks that it says it has (`Source.offers`).

A source starts as partial unless the peer set marks it as complete. It never changes back.

When a source has room for another ask, the client tries two things:

1. `next_for`: the first open want in the source's queue. A slow source gets nothing if a faster
   one would deliver that block sooner, even if it first served the whole backlog.
2. `late_for`: a want that another source is late with, if this one would be much quicker.

Invariants:

- Every open want is in the queue that all complete sources use, and in the queue of each partial
  source that said "have".
- The queues may also hold duplicates, and wants that are asked for or ended. Readers skip them.
- `asks` is the part of `wants` that is asked for, and `asked_bytes` is the sum of those asks.
"""

from collections import deque
from heapq import heappop
from random import Random

from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.rarest_first import RarestFirst, WantHeap
from shoal_protocol.bitswap.wantlist import MAX_LISTED, PeerName, RemotePeer, Want

MAX_PEER_SET = 256
MAX_SUPPLIERS = 32
LATE_FACTOR = 4
"""An ask is late once it has taken this many times the usual latency."""
MIN_LATE_SECONDS = 0.25
REFILL_BYTES = 4 * 1024 * 1024
REFILL_ASKS = 256


class PeerSet:
    """The peers that may hold some content. The fetches of one session share a peer set."""

    def __init__(self) -> None:
        self.peers: dict[PeerName, bool] = {}
        """True for a peer that is presumed to hold all of the content."""
        self.suppliers: dict[PeerName, None] = {}
        """The last few peers that have sent a wanted block."""
        self.schedulers: dict[Scheduler, None] = {}
        self.duplicate_bytes = 0
        self.offender: PeerName | None = None
        """The last peer that was dropped for breaking the rules."""

    def add_supplier(self, name: PeerName) -> None:
        self.suppliers[name] = None
        if len(self.suppliers) > MAX_SUPPLIERS:
            del self.suppliers[next(iter(self.suppliers))]

    def add(self, name: PeerName, *, complete: bool) -> None:
        """Add a new peer. A full set forgets its oldest partial peer, or else its oldest peer."""
        if len(self.peers) >= MAX_PEER_SET:
            del self.peers[min(self.peers, key=lambda peer: self.peers[peer])]
        self.peers[name] = complete


class Source:
    """A peer, as one scheduler uses it."""

    __slots__ = ("asked", "asked_bytes", "complete", "offers", "peer", "score", "unqueried")

    def __init__(self, peer: RemotePeer) -> None:
        self.peer = peer
        self.complete = True
        self.offers: WantHeap = []
        """The queue of a partial source: the wants to which it has answered "have"."""
        self.unqueried: deque[Want] = deque()
        """The wants for which a partial source has yet to be sent a want-have."""
        self.asked = self.asked_bytes = 0
        self.score = 0.0
        """Bytes delivered, halved at each rotation so that old deliveries count for less."""

    @property
    def has_room(self) -> bool:
        """Whether another ask fits in this scheduler's share of the peer's window."""
        sharers = self.peer.active_schedulers
        return not self.asked or (
            self.asked_bytes * sharers < self.peer.bandwidth.window
            and self.asked * sharers < self.peer.max_asked
        )

    @property
    def needs_refill(self) -> bool:
        """Whether enough of the window is free to start asking again.

        A wide window is refilled in batches, which cost both ends far less than single wants.
        """
        sharers, window = self.peer.active_schedulers, self.peer.bandwidth.window
        spare = min(window / 2, REFILL_BYTES) if window > REFILL_BYTES else 0
        has_bytes_free = self.asked_bytes * sharers < window - spare
        has_asks_free = self.asked * sharers < self.peer.max_asked - REFILL_ASKS
        return not self.asked or (has_bytes_free and has_asks_free)

    def holds(self, want: Want) -> bool:
        return self.peer in want.have or (self.complete and self.peer not in want.dont_have)


class Scheduler:
    def __init__(self, peer_set: PeerSet, random: Random, *, ordered: bool) -> None:
        self.peer_set = peer_set
        self.ordered = ordered
        self.max_asked_bytes = 0
        """The bytes that may be in flight. The fetch sets this from its free memory."""
        self.wants: dict[Want, None] = {}
        self.asks: dict[Want, None] = {}
        """The wants that are asked for, oldest first."""
        self.asked_bytes = 0
        self.sources: dict[RemotePeer, Source] = {}
        self.usual_latency = MIN_LATE_SECONDS
        self.usual_size = 256 * 1024
        self.needs_sources = self.needs_probe = True
        self.rotate_at = 0.0
        self._order = RarestFirst(self, random)
        self._added = 0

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
        """Whether nothing is asked for, and there is no complete source to ask."""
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
        self._order.push(self._order.open, want)
        for peer in want.have:
            self.offer(peer, want)

    def offer(self, peer: RemotePeer, want: Want) -> None:
        """The peer has the block. If it is a partial source, put the want in its queue."""
        if (source := self.sources.get(peer)) and not source.complete and not want.ask:
            self._order.push(source.offers, want)

    def add_source(self, peer: RemotePeer) -> None:
        self.sources[peer] = Source(peer)
        if not self.peer_set.peers.get(peer.name):
            self.mark_partial(peer)

    def drop_source(self, peer: RemotePeer) -> None:
        del self.sources[peer]
        for want in self.wants:
            if len(want.schedulers) == 1:
                peer.cancel(want)
                want.have.pop(peer, None)

    def mark_partial(self, peer: RemotePeer) -> None:
        """Stop presuming that the peer holds every block."""
        source = self.sources.get(peer)
        if source is None or not source.complete:
            return
        source.complete = False
        if peer.name in self.peer_set.peers:
            self.peer_set.peers[peer.name] = False
        source.unqueried += self.wants
        # A partial source is probably fetching this content too. If all such peers took the same
        # blocks first, they would have nothing to trade.
        self._order.shuffle()
        for want in self.wants:
            if peer in want.have:
                self.offer(peer, want)

    def query(self, source: Source) -> None:
        """Send want-haves, leaving room in the peer's wantlist for our want-blocks."""
        peer = source.peer
        while source.unqueried:
            want = source.unqueried[0]
            known = peer in want.have or peer in want.listed
            if want in self.wants and not known:
                if len(peer.listed) >= MAX_LISTED and (self.asks or not peer.make_room()):
                    return
                want.dont_have.pop(peer, None)
                peer.send_want(want, WantType.HAVE)
            source.unqueried.popleft()

    def next_for(self, source: Source) -> Want | None:
        """The want to ask of `source` now, if any."""
        heap = self._order.open if source.complete else source.offers
        want = self._order.peek(heap, source)
        if want and want.dont_have and not source.holds(want):
            self.mark_partial(source.peer)
        elif want and (len(self.sources) == 1 or not self._has_faster_holder(want, source)):
            return heappop(heap)[-1]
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
        """Whether the ask is waiting at a busy complete source (a seed).

        The seed's uplink is better spent on blocks that no other peer has.
        """
        if want.ask is None or not want.ask.source.complete or self.ordered:
            return False
        return self._time_for(want.ask.source, want) > LATE_FACTOR * self.usual_latency

    def on_answer(self, size: int, latency: float) -> None:
        self.usual_size += (size - self.usual_size) // 4
        # Capping each sample gives roughly a median, so one slow peer cannot raise the estimate
        # until late blocks look normal.
        self.usual_latency += (min(latency, 2 * self.usual_latency) - self.usual_latency) / 8

    def drop_stale(self) -> None:
        """Rebuild any queue that stale entries have made too long, because nobody reads it."""
        limit = 2 * len(self.wants) + 64
        if len(self._order.open) > limit:
            self._order.open = self._order.rebuilt(self._order.open)
        for source in self.sources.values():
            if len(source.offers) > limit:
                source.offers = self._order.rebuilt(source.offers)
            if len(source.unqueried) > limit:
                source.unqueried = deque(want for want in source.unqueried if want in self.wants)

    def _has_faster_holder(self, want: Want, source: Source) -> bool:
        """Whether another source would deliver the block sooner, even after all other wants."""
        ours = self._time_for(source, want)
        if ours < LATE_FACTOR * self.usual_latency:
            return False
        backlog = (len(self.wants) - len(self.asks)) * self.usual_size
        draining = backlog / sum(peer.bandwidth.rate for peer in self.sources)
        holders = (other for other in self.sources.values() if other.holds(want))
        return any(draining + 2 * self._time_for(other, want) < ours for other in holders)

    def _time_for(self, source: Source, want: Want) -> float:
        return source.peer.bandwidth.time_for(source.asked_bytes + self.size_of(want))
