"""What the readers of one repo remember. A CID names fixed content, so little of it can age."""

import threading
from collections.abc import Callable, Hashable, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any, Generic, TypeVar
from weakref import WeakSet

from shoal._platform.forking import on_fork

if TYPE_CHECKING:
    from concurrent.futures import Future

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

DEFAULT_CACHE_BYTES = 512 * 1024 * 1024
MIN_CACHE_BYTES = 16 * 1024 * 1024
"""With less, each small read of a large block would read and hash all of that block again."""
MAX_BLOCK_CACHE_BYTES = 64 * 1024 * 1024
"""The kernel caches the packs, so a block in memory saves only a copy and a hash."""
ENTRY_BYTES = 192
"""About what a dict's slot, a multihash and the header of a value take."""

_LOAD_LOCKS = 64


class BoundedCache(Generic[K, V]):
    """Drops its oldest entries once their cost passes the limit.

    It keeps no order of use, so that a lookup needs no lock and is as fast as a dict's.
    """

    def __init__(self, limit: int, cost_of: Callable[[V], int] = lambda _: 1) -> None:
        self.limit, self.cost = limit, 0
        self.has_overflowed = False
        self._cost_of = cost_of
        self._entries: dict[K, V] = {}
        self._lock = threading.Lock()
        self.get = self._entries.get
        _bounded_caches.add(self)

    def put(self, key: K, value: V) -> None:
        self.update({key: value})

    def discard(self, key: K) -> None:
        with self._lock:
            if (old := self._entries.pop(key, None)) is not None:
                self.cost -= self._cost_of(old)

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()
            self.cost, self.has_overflowed = 0, False

    def update(self, entries: Mapping[K, V]) -> None:
        with self._lock:
            for key, value in entries.items():
                if (old := self._entries.pop(key, None)) is not None:
                    self.cost -= self._cost_of(old)
                if (cost := self._cost_of(value)) <= self.limit:
                    self._entries[key] = value
                    self.cost += cost
            while self.cost > self.limit and self._entries:
                self.has_overflowed = True
                # Many at once, since a dict is slow to find its first key after many removals.
                for key in list(islice(self._entries, 1 + len(self._entries) // 32)):
                    self.cost -= self._cost_of(self._entries.pop(key))


class BlockRequest:
    """A request to the node that is under way."""

    def __init__(self, now: float) -> None:
        self.is_awaited = False
        self.answered_at = self.heard_at = now
        """When blocks last came, and when the node last showed that it is alive."""
        self.future: Future[Any] | None = None


class ReadCache:
    def __init__(self, size: int = DEFAULT_CACHE_BYTES) -> None:
        self.blocks = BoundedCache[bytes, bytes](0, lambda block: ENTRY_BYTES + len(block))
        """Verified blocks, by multihash."""
        self.places = BoundedCache[bytes, bytes](0, lambda place: ENTRY_BYTES + len(place))
        """Where blocks lay when the node was asked, by multihash."""
        self.decoded = BoundedCache[Hashable, Any](0, lambda block: ENTRY_BYTES + block.cost)
        self.folders = BoundedCache[Hashable, Any](0)
        """What the paths of folders lead to."""
        self.resize(size)
        self.generation = 0
        """How often the places have been forgotten."""
        self.fetches = 0
        """How many requests have needed the network."""
        self.expects_held = True
        """Whether the last block without a known place was one that the node held."""
        self.locate_limit = 0
        self.direct_failures = 0
        self._reset_threads()
        _read_caches.add(self)

    def resize(self, size: int) -> None:
        self.blocks.limit = min(MAX_BLOCK_CACHE_BYTES, size // 4)
        self.places.limit = (size - self.blocks.limit) * 3 // 5
        self.decoded.limit = (size - self.blocks.limit) * 3 // 8
        self.folders.limit = size // 65536
        for cache in (self.blocks, self.places, self.decoded, self.folders):
            cache.update({})

    def cancel_requests(self, only_prefetches: bool = False) -> None:
        for request in list(self.requests):
            if request.future and not (only_prefetches and request.is_awaited):
                request.future.cancel()

    def forget_places(self) -> None:
        """For when the node proves to have dropped a block. It seldom drops only one, and a block
        that seems to have a place would not be fetched ahead."""
        self.places.clear()
        self.patterns.clear()
        self.generation += 1

    def _reset_threads(self) -> None:
        """Make all that is tied to the threads of this process anew."""
        self.patterns = BoundedCache[Hashable, Any](256)
        """How the files and folders that were used last have been read."""
        self.requests: set[BlockRequest] = set()
        self.pending: dict[bytes, BlockRequest] = {}
        """The request that will bring each block, by multihash."""
        self.arrivals = threading.Condition()
        """Guards `requests` and `pending`, and is notified when they change."""
        self.load_locks = [threading.Lock() for _ in range(_LOAD_LOCKS)]
        """Keep two threads from reading and hashing the same block at once."""


_bounded_caches: WeakSet[BoundedCache[Any, Any]] = WeakSet()
_read_caches: WeakSet[ReadCache] = WeakSet()


def _after_fork() -> None:
    """A child keeps what its parent has learnt, but has none of the threads that held locks."""
    for bounded in list(_bounded_caches):
        bounded._lock = threading.Lock()
    for cache in _read_caches:
        cache._reset_threads()


on_fork(after_in_child=_after_fork)
