"""What unfinished operations need. It lives in memory, so it ends with their process."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from shoal._store.index.index import Place
from shoal._store.packs.packs import PackSeries

MAX_HELD_KEYS = 65536
"""Past this many, an operation holds the blocks that it finds stored by their whole packs."""


@dataclass(eq=False)
class Hold:
    """One lease, as the writer sees it. A large one holds whole packs, which bounds its memory."""

    series: PackSeries
    """Its own packs."""
    keys: dict[bytes, bool] = field(default_factory=dict)
    """Blocks held in other packs, and whether this operation brought them."""
    other_packs: set[int] = field(default_factory=set)
    written_bytes: int = 0
    unpinned_bytes: int = 0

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
        """Those of the blocks that no operation holds by name."""
        free = set(keys)
        for hold in self._holds.values():
            free -= hold.keys.keys() & free
        return [key for key in keys if key in free]

    def held_by_others(self, places: Mapping[bytes, Place], *, own: Hold) -> set[bytes]:
        others = [hold for hold in self._holds.values() if hold is not own]
        return {key for key in places if any(hold.has(key, places[key]) for hold in others)}

    def keep_holding(self, leaving: Mapping[bytes, Place]) -> None:
        """Go on holding blocks that are about to leave the packs by which they are held."""
        for key, place in leaving.items():
            for hold in self._holds.values():
                if hold.has_pack(place.pack):
                    hold.keys.setdefault(key, place.pack in hold.series.packs)

    def unpinned_bytes(self) -> int:
        return sum(hold.unpinned_bytes for hold in self._holds.values())
