"""The true state of every copy in a fleet, and the invariants that are checked against it."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

SPREAD_SECONDS = 5.0
"""A machine is expected to know a wish once it is so old, if one of its peers does."""


@dataclass(eq=False)
class TrueRoot:
    size: int
    wishes: dict[int, tuple[Wish, float]] = field(default_factory=dict)
    """Those that nobody has withdrawn, each with the time at which it was made."""
    sound: set[PeerId] = field(default_factory=set)
    rotten: set[PeerId] = field(default_factory=set)
    author: PeerId | None = None
    """While it still has the content. It lets go once the copies are made."""
    unavoidable: int = 0
    """The copies that there would be if none were made before it had to be."""
    lost_at: float | None = None
    """When a disk's loss left it short."""

    @property
    def count(self) -> int:
        """With the rotten copies, which only a scrub finds."""
        return len(self.sound) + len(self.rotten)

    @property
    def wanted(self) -> int:
        return max((wish.wanted for wish, _ in self.wishes.values()), default=0)


class CopiesAudit:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self.roots: dict[bytes, TrueRoot] = {}
        self.violations: list[str] = []
        self.drops = self.drops_unaware_of_wish = 0
        self.moved_bytes = 0
        self.least_bytes: Counter[str] = Counter()
        """What had to be moved, by its cause."""
        self.repair_seconds: list[float] = []
        self.bytes_on: dict[PeerId, int] = defaultdict(int)

    def wished(self, wishes: Iterable[Wish], withdrawn: Iterable[Wish], author: PeerId) -> None:
        for wish in withdrawn:
            self.roots[wish.root].wishes.pop(wish.id, None)
            self.roots[wish.root].lost_at = None  # What follows is no longer that repair.
        for wish in wishes:
            root = self.roots.setdefault(wish.root, TrueRoot(wish.size, author=author))
            root.wishes[wish.id] = wish, self._now()
            self._require_copies(root, "wishes")

    def _require_copies(self, root: TrueRoot, cause: str) -> None:
        if (more := root.wanted - root.unavoidable) > 0:
            root.unavoidable += more
            self.least_bytes[cause] += more * root.size

    def stored(self, key: bytes, holder: PeerId, offer: int) -> None:
        root = self.roots[key]
        if holder not in root.sound and holder not in root.rotten:
            self.bytes_on[holder] += root.size
            if self.bytes_on[holder] > offer:
                self._violate(f"{holder} holds more than it offers")
        root.sound.add(holder)
        root.rotten.discard(holder)
        if len(root.sound) >= root.wanted:
            root.author = None
        if root.lost_at is not None and root.count >= root.wanted:
            self.repair_seconds.append(self._now() - root.lost_at)
            root.lost_at = None

    def rotted(self, key: bytes, holder: PeerId) -> None:
        self.roots[key].sound.discard(holder)
        self.roots[key].rotten.add(holder)

    def destroyed(self, keys: Iterable[bytes], holder: PeerId) -> None:
        for key in keys:
            root = self._take(key, holder)
            root.unavoidable = max(0, root.unavoidable - 1)
            self._require_copies(root, "losses")
            if root.count < root.wanted and root.lost_at is None:
                root.lost_at = self._now()

    def dropped(self, key: bytes, holder: PeerId, is_known_nearby: Callable[[int], bool]) -> None:
        """Shoal has deleted a copy. `is_known_nearby` says whether the holder, or a machine that
        it is linked to, has a wish."""
        root, old = self._take(key, holder), self._now() - SPREAD_SECONDS
        self.drops += 1
        known = (wish for wish, at in root.wishes.values() if at < old and is_known_nearby(wish.id))
        wanted, left = max((wish.wanted for wish in known), default=0), len(root.sound)
        if root.wishes and not left:
            self._violate(f"{holder} deleted the last copy of {key.hex()}")
        elif left < wanted:
            self._violate(f"{holder} left {left} of {wanted} copies of {key.hex()}")
        elif left < root.wanted:
            self.drops_unaware_of_wish += 1
        if not root.wishes:
            root.unavoidable = min(root.unavoidable, left)

    def _take(self, key: bytes, holder: PeerId) -> TrueRoot:
        root = self.roots[key]
        root.sound.discard(holder)
        root.rotten.discard(holder)
        self.bytes_on[holder] -= root.size
        return root

    def _violate(self, what: str) -> None:
        self.violations.append(f"at {self._now():.0f} s, {what}")
