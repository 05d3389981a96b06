"""For each root: the wishes for it, and which machines have a copy.

A set of machines is an integer with one bit for each (`MachineTable` gives them out). That keeps
100,000 roots small, and counting their copies quick.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Iterable
from enum import IntEnum
from functools import lru_cache

from shoal_protocol.replication.wishes import MAX_STANDING, Wish, WishSet

MAX_ROOTS = 4 * MAX_STANDING


class CopyState(IntEnum):
    NONE = 0
    HELD = 1
    """Whole, verified and synced, and its holder means to keep it."""
    SPARE = 2
    """Whole too, but its holder means to drop it. So it is confirmed to nobody."""
    CLAIMED = 3
    """The machine is about to fetch or heal it, or is doing so."""
    FAILED = 4
    """The machine could not do that, and will try again later."""


WHOLE_STATES = (CopyState.HELD, CopyState.SPARE)


class Root:
    __slots__ = ("_wishes", "claimed", "failed", "held", "key", "series", "size", "spare", "wanted")

    def __init__(self, key: bytes) -> None:
        self.key = key
        self._wishes: Wish | tuple[Wish, ...] = ()
        """Nearly every root has one wish, and a tuple around each would take 5 MB in 100,000."""
        self.wanted, self.size, self.series = 0, 0, b""
        """The highest that any standing wish has."""
        self.held = self.spare = self.claimed = self.failed = 0

    @property
    def wishes(self) -> tuple[Wish, ...]:
        return (self._wishes,) if isinstance(self._wishes, Wish) else self._wishes

    def set_wishes(self, wishes: tuple[Wish, ...]) -> None:
        self._wishes = wishes[0] if len(wishes) == 1 else wishes
        self.wanted = max((it.wanted for it in wishes), default=0)
        self.size = max((it.size for it in wishes), default=0)
        self.series = max((it.series for it in wishes), default=b"")

    @property
    def whole(self) -> int:
        return self.held | self.spare

    def state_at(self, bit: int) -> CopyState:
        if self.held & bit:
            return CopyState.HELD
        if self.spare & bit:
            return CopyState.SPARE
        if self.claimed & bit:
            return CopyState.CLAIMED
        return CopyState.FAILED if self.failed & bit else CopyState.NONE

    def set_state(self, bit: int, state: CopyState) -> None:
        others = ~bit
        self.held = self.held | bit if state is CopyState.HELD else self.held & others
        self.spare = self.spare | bit if state is CopyState.SPARE else self.spare & others
        self.claimed = self.claimed | bit if state is CopyState.CLAIMED else self.claimed & others
        self.failed = self.failed | bit if state is CopyState.FAILED else self.failed & others


@lru_cache(maxsize=64)
def holding_hash(key: bytes, state: CopyState) -> int:
    """A machine's holdings have the XOR of these as their digest. Claims are not part of it."""
    if state not in WHOLE_STATES:
        return 0
    return int.from_bytes(hashlib.blake2s(bytes([state]) + key, digest_size=8).digest())


class RootTable:
    def __init__(self) -> None:
        self.by_key: dict[bytes, Root] = {}
        self.wishes = WishSet()
        self.demand = 0
        """The bytes that all wanted copies come to."""
        self.hearsay: dict[Root, int] = {}
        """The machines out of reach that hold a root, as another member has vouched."""
        self.former: dict[Root, tuple[Wish, ...]] = {}
        """A root's last withdrawn wish of each series, counting "none" as a series, unless one of
        that series stands. They name the root, and a withdrawal is undone by making them again."""
        self.changed: OrderedDict[Root, None] = OrderedDict()
        """The roots that the planner has yet to look at."""
        self.unsaved_roots: dict[bytes, None] = {}
        self.unsaved_wishes: dict[int, Wish | None] = {}
        self._series: dict[bytes, dict[int, Wish]] = {}
        self._manifests: dict[bytes, dict[int, Wish]] = {}

    def ensure(self, key: bytes) -> Root:
        if (root := self.by_key.get(key)) is None:
            root = self.by_key[key] = Root(key)
        return root

    def has_room_for(self, key: bytes) -> bool:
        return len(self.by_key) < MAX_ROOTS or key in self.by_key

    def forget_if_unused(self, root: Root) -> None:
        is_used = root.wishes or root.held or root.spare or root.claimed or root.failed
        if not is_used and self.by_key.get(root.key) is root:
            del self.by_key[root.key]
            self.hearsay.pop(root, None)
            self.former.pop(root, None)

    def touch(self, roots: Iterable[Root]) -> None:
        self.changed.update(dict.fromkeys(roots))

    def set_state(self, root: Root, bit: int, state: CopyState) -> None:
        if state in WHOLE_STATES or root.whole & bit:
            self.unsaved_roots[root.key] = None
        root.set_state(bit, state)
        self.changed[root] = None

    def versions(self, series: bytes) -> list[Wish]:
        """The standing wishes of a series, oldest first."""
        return sorted(self._series.get(series, {}).values(), key=lambda it: (it.ordinal, it.id))

    def former_versions(self, series: bytes) -> list[Wish]:
        """The withdrawn wishes of a series that are still remembered."""
        return [it for wishes in self.former.values() for it in wishes if it.series == series]

    def newest_version(self, series: bytes) -> Wish | None:
        versions = self._series.get(series, {}).values()
        return max(versions, key=lambda it: (it.ordinal, it.id), default=None)

    def described_by(self, root: Root) -> tuple[Wish, ...]:
        """Its wishes or, if it has none, those that it had."""
        return root.wishes or self.former.get(root, ())

    def manifests_of(self, key: bytes) -> list[Wish]:
        return list(self._manifests.get(key, {}).values())

    def add(self, wish: Wish) -> Root | None:
        """Returns the root, unless the wish was known."""
        if (root := self.by_key.get(wish.root)) and root.key is not wish.root:
            wish = wish._replace(root=root.key)  # One object for the key, to save memory.
        if not self.wishes.add(wish):
            return None
        root = self.ensure(wish.root)
        self._set_wishes(root, (*root.wishes, wish))
        if root in self.former:
            self._set_former(root, wish.series, None)
        self.unsaved_wishes[wish.id] = wish
        for index, key in ((self._series, wish.series), (self._manifests, wish.parent)):
            if key:
                index.setdefault(key, {})[wish.id] = wish
        return root

    def withdraw(self, wish_id: int) -> Root | None:
        """Returns the root, if the wish was standing."""
        wish = self.wishes.get(wish_id)
        if not self.wishes.withdraw(wish_id):
            return None
        self.unsaved_wishes[wish_id] = None
        if wish is None:
            return None
        root = self.by_key[wish.root]
        self._set_wishes(root, tuple(it for it in root.wishes if it.id != wish_id))
        if all(it.series != wish.series for it in root.wishes):
            self._set_former(root, wish.series, wish)
        for index, key in ((self._series, wish.series), (self._manifests, wish.parent)):
            if key:
                del index[key][wish_id]
                if not index[key]:
                    del index[key]
        return root

    def _set_former(self, root: Root, series: bytes, wish: Wish | None) -> None:
        others = tuple(it for it in self.former.pop(root, ()) if it.series != series)
        if former := (wish, *others) if wish else others:
            self.former[root] = former
        self.unsaved_roots[root.key] = None

    def _set_wishes(self, root: Root, wishes: tuple[Wish, ...]) -> None:
        self.demand -= root.wanted * root.size
        root.set_wishes(wishes)
        self.demand += root.wanted * root.size
        self.changed[root] = None
