"""Making room when the store reaches a limit.

There are two kinds of limit. The quota and the disk reserve apply to every write, and `make_room`
raises NoSpace if it cannot meet them. The cache limit applies only to unpinned blocks, and
`make_room_in_cache` returns False instead. Both run before a write. `trim` runs in the
background, for a store that is already over a limit, as after an unpin.

To meet the quota or the reserve, the evictor does the first of these that frees anything, and
repeats until there is enough room:

1. Remove or compact a pack that is at least half dead.
2. Evict the least recently used blocks that nothing pins or holds.
3. Shrink the index's files.
4. Delete the pointers into the oldest output of a download.
5. Compact a pack with any dead bytes at all.

No block is evicted while a pin is uncounted, because any block may belong to that pin.
"""

from shoal._store.gc.collector import Collector, CompactionRule, Steps, any_waste, mostly_dead
from shoal._store.gc.holds import Holds
from shoal._store.gc.space import Space
from shoal._store.index.index import Index
from shoal._store.interface import GcReport
from shoal._store.outputs.writer import OutputWriter
from shoal._store.pins.pinset import PinSet
from shoal.errors import NoSpace


class Evictor:
    def __init__(
        self,
        index: Index,
        space: Space,
        collector: Collector,
        pinset: PinSet,
        holds: Holds,
        outputs: OutputWriter,
    ) -> None:
        self._index = index
        self._space = space
        self._collector = collector
        self._pinset = pinset
        self._holds = holds
        self._outputs = outputs

    def make_room(self, size: int, blocks: int) -> None:
        """Make room for `blocks` records of `size` bytes in total. Raises NoSpace."""
        while (cost := self._space.cost(size, blocks)) > (available := self._space.available()):
            if not self._free(cost - available):
                raise self._no_space_error(cost)
        self._space.prepare_to_add()

    def _no_space_error(self, cost: int) -> NoSpace:
        error = self._space.no_space_error(cost)
        if uncounted := self._pinset.uncounted():
            return NoSpace(
                f"{error} The cache cannot be evicted while pin {uncounted[0].cid} cannot be "
                "walked; `shoal gc` says why."
            )
        return error

    def make_room_in_cache(self, size: int) -> bool:
        """Make room for `size` bytes under the cache limit. Returns whether that succeeded.

        It asks to evict at most `size` bytes. A larger excess, as after an unpin, is left to
        `trim`.
        """
        if self._space.cache_limit is not None and size > self._space.cache_limit:
            return False
        needed = min(size, self._cache_excess(size))
        return needed <= 0 or self._evict(needed) >= needed

    def trim(self) -> Steps:
        """Get back within every limit, as far as the pins allow."""
        step = self._space.pack_bytes
        yield from self._collector.reclaim(mostly_dead, GcReport())
        while (excess := self._cache_excess(0)) > 0 and self._evict(min(excess, step)):
            yield
        while (available := self._space.available()) < 0 and self._free(min(-available, step)):
            yield

    def _cache_excess(self, arriving: int) -> int:
        if self._space.cache_limit is None:
            return 0
        unpinned = self._index.total("cached") + self._index.deferred.record_bytes
        cached = unpinned - self._holds.unpinned_bytes()
        return cached + arriving - self._space.cache_limit

    def _free(self, amount: int) -> bool:
        """Do the cheapest thing that makes some room. False if nothing does."""
        with self._space.removing():
            return bool(
                self._reclaim(mostly_dead)
                or self._evict(amount)
                or self._index.shrink()
                or self._outputs.evict()
                or self._reclaim(any_waste)
            )

    def _evict(self, amount: int) -> int:
        if self._pinset.uncounted():
            return 0
        self._index.insert_deferred()
        for _ in self._pinset.references.release():
            pass
        freed = self._collector.evict(amount, slack=self._space.cache_pack_bytes)
        while self._reclaim(mostly_dead):
            pass
        return freed

    def _reclaim(self, rule: CompactionRule) -> bool:
        """Take one step that removes a pack. False if there is none to take."""
        report = GcReport()
        steps = self._collector.reclaim(rule, report)
        return any(report.packs_removed or report.packs_compacted for _ in steps)
