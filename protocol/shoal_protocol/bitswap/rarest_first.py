"""Rarest first: the order in which one scheduler asks for its wants.

The block that the fewest peers say they have comes first, so that it spreads before those peers
leave. Equally rare blocks keep the order in which they were wanted, until `shuffle` makes that
order random. An ordered fetch (a stream) ignores rarity, and is never shuffled.

The queues are heaps, and nothing updates an entry when its want changes. Instead `peek` checks
the entry at the top: it drops a want that has been asked for or has ended, and queues again a want
that has become more common.
"""

from heapq import heappop, heappush
from random import Random
from typing import TYPE_CHECKING, TypeAlias

from shoal_protocol.bitswap.wantlist import Want

if TYPE_CHECKING:
    from shoal_protocol.bitswap.scheduler import Scheduler, Source

WantHeap: TypeAlias = list[tuple[int, float, int, Want]]
"""Each entry is (copies, position or random number, serial number to break ties, want)."""


class RarestFirst:
    def __init__(self, scheduler: "Scheduler", random: Random) -> None:
        self.open: WantHeap = []
        """All open wants. Complete sources share this queue; each partial source has its own."""
        self._scheduler = scheduler
        self._random = random
        self._shuffled = False
        self._serial = 0

    def push(self, heap: WantHeap, want: Want) -> None:
        self._serial += 1
        position = self._random.random() if self._shuffled else want.schedulers[self._scheduler]
        heappush(heap, (self._copies(want) if want.have else 0, position, self._serial, want))

    def peek(self, heap: WantHeap, source: "Source") -> Want | None:
        """The first open want in `source`'s queue. It stays at the top of the heap.

        A want that a partial source lacks is dropped from that source's queue. A want that a
        complete source lacks is returned, because other sources need it in the shared queue.
        """
        while heap:
            copies, _, _, want = heap[0]
            if want.ask or want not in self._scheduler.wants:
                heappop(heap)
            elif source.complete and not want.have:
                return want  # The usual case, for which the tests below would say the same.
            elif not source.holds(want):
                if source.complete:
                    return want
                heappop(heap)
            elif copies < self._copies(want):
                heappop(heap)
                self.push(heap, want)
            else:
                return want
        return None

    def shuffle(self) -> None:
        """From now on, take equally rare blocks in random order."""
        if not self._shuffled and not self._scheduler.ordered:
            self._shuffled = True
            self.open = self.rebuilt(self.open)

    def rebuilt(self, heap: WantHeap) -> WantHeap:
        """A new heap with one up-to-date entry for each want in `heap` that is still open."""
        fresh: WantHeap = []
        for want in dict.fromkeys(entry[-1] for entry in heap):
            if want in self._scheduler.wants and not want.ask:
                self.push(fresh, want)
        return fresh

    def _copies(self, want: Want) -> int:
        return 0 if self._scheduler.ordered else len(want.have)
