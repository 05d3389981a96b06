"""The serving half of Bitswap: what peers want from us, and who is served next.

Each peer has a ledger of its wants. A want moves through these states:

    on_entries --> MISSING -- on_lookup finds the block, --> QUEUED -- take --> sent in a batch
                              or on_stored reports it

- MISSING: the store has not been checked yet, or lacks the block. In the second case we say
  "dont-have" if the peer asked for that, and keep the want, to meet it when the block arrives.
- QUEUED: we have the block, and it waits in the peer's queue, by priority. A want-have skips this
  state: it is answered with "have" and removed, unless the block is small enough to send instead.
- A cancel removes a want in either state.

The driver sends blocks in batches. It picks a peer with `next_small_batch` (small blocks, which
need no upload slot) or `next_peer`, then calls `take`, sends the blocks, and calls `finish`.

Invariants:

- A want is in `Ledgers.missing` exactly while its `size` is None.
- `Ledger.requests` holds the live wants. The queue may also hold removed ones, which `head` skips.
"""

import heapq
from collections.abc import Iterable
from itertools import islice

from shoal_protocol.bitswap.message import Presence, WantEntry, WantType
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId

MAX_WANTS_PER_PEER = 4096
MAX_WANTS = 131_072
ASSURED_WANTS_PER_PEER = 32
"""How many wants a peer may still have when the node's total has reached MAX_WANTS."""
SMALL_BLOCK_BYTES = 1024
"""A block up to this size is sent in place of a have."""
SMALL_BATCH_BYTES = 64 * 1024
"""A batch up to this size does not wait for an upload slot."""
MAX_BATCH_BLOCKS = 512
MAX_BATCHES_PER_PEER = 2
RECENTLY_SENT_SECONDS = 5.0
MAX_PEERS_COMPARED = 256


class PeerWant:
    __slots__ = ("entry", "looked_up", "size")

    def __init__(self, entry: WantEntry) -> None:
        self.entry = entry
        self.looked_up = False
        self.size: int | None = None
        """Set once the block is queued for sending."""


class Ledger:
    def __init__(self, peer: PeerId) -> None:
        self.peer = peer
        self.requests: dict[bytes, PeerWant] = {}
        self.presences: dict[bytes, Presence] = {}
        """Answers yet to be sent."""
        self.batches = 0
        self.sending_bytes = 0
        self.queue: list[tuple[int, int, PeerWant]] = []

    def head(self) -> PeerWant | None:
        while self.queue:
            request = self.queue[0][-1]
            if self.requests.get(request.entry.cid.multihash) is request:
                return request
            heapq.heappop(self.queue)
        return None


class Ledgers:
    def __init__(self) -> None:
        self.ledgers: dict[PeerId, Ledger] = {}
        self.answered: dict[Ledger, None] = {}
        """The ledgers with presences to send."""
        self.missing: dict[bytes, dict[Ledger, None]] = {}
        """For each multihash, the ledgers that are waiting for that block."""
        self._turns: dict[Ledger, None] = {}
        self._maybe_light: dict[Ledger, None] = {}
        self._sent_at: dict[bytes, float] = {}
        self._count = self._queued = 0

    def add_peer(self, peer: PeerId) -> Ledger:
        ledger = self.ledgers[peer] = Ledger(peer)
        return ledger

    def remove_peer(self, peer: PeerId) -> None:
        ledger = self.ledgers.pop(peer)
        self.clear(ledger)
        self.answered.pop(ledger, None)

    def clear(self, ledger: Ledger) -> None:
        for multihash in list(ledger.requests):
            self._drop(ledger, multihash)

    def on_entries(self, ledger: Ledger, entries: Iterable[WantEntry]) -> list[PeerWant]:
        """Returns the requests whose blocks are to be looked up."""
        fresh = []
        for entry in entries:
            multihash = entry.cid.multihash
            if earlier := ledger.requests.get(multihash):
                if entry.kind is WantType.HAVE and earlier.entry.kind is WantType.BLOCK:
                    entry = entry._replace(kind=WantType.BLOCK)
                self._drop(ledger, multihash)
            if entry.kind is WantType.CANCEL:
                ledger.presences.pop(multihash, None)
            elif self._make_room(ledger):
                fresh.append(request := PeerWant(entry))
                ledger.requests[multihash] = request
                self.missing.setdefault(multihash, {})[ledger] = None
                self._count += 1
        return fresh

    def on_lookup(self, ledger: Ledger, request: PeerWant, size: int | None) -> None:
        cid = request.entry.cid
        if ledger.requests.get(cid.multihash) is not request or request.size is not None:
            return
        request.looked_up = True
        if size is not None:
            self._answer(ledger, request, size)
        elif request.entry.send_dont_have:
            self.queue_presence(ledger, Presence(cid, False))

    def on_stored(self, cid: Cid, size: int) -> None:
        for ledger in list(self.missing.get(cid.multihash, ())):
            self._answer(ledger, ledger.requests[cid.multihash], size)

    def queue_presence(self, ledger: Ledger, presence: Presence) -> None:
        if len(ledger.presences) < MAX_WANTS_PER_PEER and self.ledgers.get(ledger.peer) is ledger:
            ledger.presences[presence.cid.multihash] = presence
            self.answered[ledger] = None

    @property
    def waiting_peers(self) -> int:
        return len(self._turns)

    def next_small_batch(self) -> Ledger | None:
        """A peer that is being sent nothing, and whose next block is small."""
        while self._maybe_light:
            ledger = next(iter(self._maybe_light))
            del self._maybe_light[ledger]
            head = ledger.head()
            if head and not ledger.batches and (head.size or 0) <= SMALL_BATCH_BYTES:
                return ledger
        return None

    def next_peer(self, now: float) -> Ledger | None:
        """The peer to serve next: the one with the fewest bytes being sent to it, in rotation.

        In a tie, prefer a peer whose next block was not just sent to another peer. Receivers can
        pass that block on, so a lone source spends its uplink on blocks that nobody else has.
        """
        best, best_rank = None, (0, True)
        for ledger in list(islice(self._turns, MAX_PEERS_COMPARED)):
            if (head := ledger.head()) is None:
                del self._turns[ledger]
            elif ledger.batches < MAX_BATCHES_PER_PEER:
                sent_at = self._sent_at.get(head.entry.cid.multihash)
                just_sent = sent_at is not None and now - sent_at < RECENTLY_SENT_SECONDS
                rank = ledger.sending_bytes, just_sent
                if best is None or rank < best_rank:
                    best, best_rank = ledger, rank
                if ledger.sending_bytes == 0 and not just_sent:  # No peer can rank better.
                    break
        return best

    def take(self, ledger: Ledger, max_bytes: int, now: float) -> tuple[list[Cid], int]:
        """Begin a batch of at least one block, by priority. Pass its size to `finish` after."""
        cids: list[Cid] = []
        total = 0
        while (request := ledger.head()) and len(cids) < MAX_BATCH_BLOCKS:
            size, cid = request.size or 0, request.entry.cid
            if cids and total + size > max_bytes:
                break
            self._drop(ledger, cid.multihash)
            cids.append(cid)
            total += size
            if size > SMALL_BATCH_BYTES:
                self._note_sent(cid.multihash, now)
        ledger.batches += 1
        ledger.sending_bytes += total
        self._turns.pop(ledger, None)
        if ledger.head():
            self._turns[ledger] = None
        return cids, total

    def finish(self, ledger: Ledger, size: int) -> None:
        ledger.batches -= 1
        ledger.sending_bytes -= size

    def _answer(self, ledger: Ledger, request: PeerWant, size: int) -> None:
        cid = request.entry.cid
        if request.entry.kind is WantType.HAVE and size > SMALL_BLOCK_BYTES:
            self._drop(ledger, cid.multihash)
            self.queue_presence(ledger, Presence(cid, True))
            return
        self._stop_waiting(ledger, cid.multihash)
        ledger.presences.pop(cid.multihash, None)
        request.size = size
        self._queued += 1
        if len(ledger.queue) > 2 * MAX_WANTS_PER_PEER:
            live = set(ledger.requests.values())
            ledger.queue = sorted(item for item in ledger.queue if item[-1] in live)
        heapq.heappush(ledger.queue, (-request.entry.priority, self._queued, request))
        self._turns[ledger] = self._maybe_light[ledger] = None

    def _make_room(self, ledger: Ledger) -> bool:
        """A full ledger forgets one of its oldest wants for a block that we lack."""
        limit = MAX_WANTS_PER_PEER if self._count < MAX_WANTS else ASSURED_WANTS_PER_PEER
        if len(ledger.requests) < limit:
            return True
        for multihash, request in islice(ledger.requests.items(), ASSURED_WANTS_PER_PEER):
            if request.looked_up and request.size is None:
                self._drop(ledger, multihash)
                return True
        return False

    def _drop(self, ledger: Ledger, multihash: bytes) -> None:
        self._count -= 1
        if ledger.requests.pop(multihash).size is None:
            self._stop_waiting(ledger, multihash)

    def _stop_waiting(self, ledger: Ledger, multihash: bytes) -> None:
        del self.missing[multihash][ledger]
        if not self.missing[multihash]:
            del self.missing[multihash]

    def _note_sent(self, multihash: bytes, now: float) -> None:
        self._sent_at.pop(multihash, None)
        self._sent_at[multihash] = now
        while now - self._sent_at[oldest := next(iter(self._sent_at))] > RECENTLY_SENT_SECONDS:
            del self._sent_at[oldest]
