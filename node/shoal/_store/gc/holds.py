"""Holds: temporary pins on the blocks that unfinished operations need.

Each lease has one `Hold`, from its first use until its release. Holds live only in memory, so
after a crash the blocks that they protected are ordinary cache. A block is held in one of three
ways:

    by key            It was already stored, or the operation wrote it to a shared pack.
    by its own pack   The operation is large, and wrote it to a pack of its own.
    by another pack   It was already stored, and the hold had reached MAX_HELD_KEYS.

Holding whole packs bounds the memory of a large operation, though it may keep unrelated blocks.

Invariant: a block stays held when its record moves. Compaction skips held packs, and code that
replaces a record calls `keep_holding` first.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from shoal._store.index.index import Place
from shoal._store.packs.packs import PackSeries

MAX_HELD_KEYS = 65536
"""Once a hold has this many keys, it holds further stored blocks by holding their whole packs."""


@dataclass(eq=False)
class Hold:
    """What one lease holds."""

    series: PackSeries
    """The operation's own packs."""
    keys: dict[bytes, bool] = field(default_factory=dict)
    """The blocks held by key. The value is True if this operation added the block."""
    other_packs: set[int] = field(default_factory=set)
    written_bytes: int = 0
    unpinned_bytes: int = 0
    """Bytes written since the operation last pinned. They do not count against the cache limit."""

    def has_pack(self, pack: int) -> bool:
        return pack in self.series.packs or pack in self.other_packs

    def has(self, key: bytes, place: Place) -> bool:
        return key in self.keys or self.has_pack(place.pack)

    def add(self, places: Mapping[bytes, Place]) -> None:
        for key, place in places.items():
            if self.has(key, place):
                continue
            if len(self.keys) < MAX_HELD_KEYS:
                self.keys[key] = False
            else:
                self.other_packs.add(place.pack)


class Holds:
    def __init__(self, pack_bytes: int) -> None:
        self._pack_bytes = pack_bytes
        self._holds: dict[object, Hold] = {}

    def of(self, lease: object) -> Hold:
        if lease not in self._holds:
            self._holds[lease] = Hold(PackSeries(self._pack_bytes, tracks_packs=True))
        return self._holds[lease]

    def note_pinned(self, lease: object) -> None:
        if lease in self._holds:
            self._holds[lease].unpinned_bytes = 0

    def end(self, lease: object) -> Hold | None:
        return self._holds.pop(lease, None)

    def packs(self) -> set[int]:
        return set().union(*(hold.series.packs | hold.other_packs for hold in self._holds.values()))

    def not_held(self, keys: list[bytes]) -> list[bytes]:
        """The blocks that no operation holds by key. The caller must also check `packs`."""
        free = set(keys)
        for hold in self._holds.values():
            free -= hold.keys.keys() & free
        return [key for key in keys if key in free]

    def held_by_others(self, places: Mapping[bytes, Place], *, own: Hold) -> set[bytes]:
        others = [hold for hold in self._holds.values() if hold is not own]
        return {key for key in places if any(hold.has(key, places[key]) for hold in others)}

    def keep_holding(self, leaving: Mapping[bytes, Place]) -> None:
        """Hold by key the blocks that are about to move out of a held pack."""
        for key, place in leaving.items():
            for hold in self._holds.values():
                if hold.has_pack(place.pack):
                    hold.keys.setdefault(key, place.pack in hold.series.packs)

    def unpinned_bytes(self) -> int:
        return sum(hold.unpinned_bytes for hold in self._holds.values())
