"""How much room the store has: the quota, the free disk, and the ballast."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from shoal._settings import MIB, Settings
from shoal._store.disk.disk import Disk, size_of
from shoal._store.disk.failures import is_full
from shoal._store.index import deferred
from shoal._store.index.database import PAGE_BYTES, Database
from shoal._store.index.index import Index
from shoal._units import format_size
from shoal.errors import NoSpace

MAX_PACK_BYTES = 32 * MIB
MIN_PACK_BYTES = 64 * 1024
PACKS_PER_LIMIT = 32
"""A pack is at most a 32nd of the quota or the disk. Room for one pack is always kept free for
compaction, and this keeps that room small."""
DEFAULT_RESERVE_BYTES = 512 * MIB
BALLAST_BYTES = 2 * MIB
MIN_WAL_BYTES = 1 * MIB
INDEX_BYTES_PER_BLOCK = 400
"""A generous estimate for a block's rows, its link in a parent, and their copies in SQLite's
log."""
OVERHEAD_BYTES = 128 * 1024
"""Set aside for the repo's small files and folders, and for the pages of one transaction."""


def _pack_bytes_within(*limits: int | None) -> int:
    tightest = min(limit for limit in limits if limit is not None)
    return max(MIN_PACK_BYTES, min(MAX_PACK_BYTES, tightest // PACKS_PER_LIMIT))


class Ballast:
    """A file that only reserves space.

    Removing content takes a few writes. If another program has filled the disk, deleting this
    file makes room for them.
    """

    def __init__(self, repo: Path, disk: Disk) -> None:
        self._path = repo / "ballast"
        self._disk = disk
        self.size = size_of(self._path)

    def fill(self, size: int) -> None:
        if self.size != size:
            with self._disk.opened(self._path) as fd:
                try:
                    self._disk.truncate(fd, 0)
                    self._disk.allocate(fd, size)
                finally:
                    self.size = size_of(self._path)

    def drop(self) -> None:
        self._disk.remove(self._path)
        self.size = 0

    def drop_if_disk_is_full(self) -> None:
        if self.size and self._disk.capacity(self._path.parent)[0] < BALLAST_BYTES:
            self.drop()


class Space:
    def __init__(
        self, repo: Path, settings: Settings, index: Index, ballast: Ballast, disk: Disk
    ) -> None:
        self._repo = repo
        self._index = index
        self._ballast = ballast
        self._disk = disk
        self.quota = settings.quota
        self.cache_limit = settings.cache_limit if settings.quota is None else None
        _, total = disk.capacity(repo)
        self.pack_bytes = _pack_bytes_within(total, self.quota)
        self.cache_pack_bytes = _pack_bytes_within(total, self.quota, self.cache_limit)
        reserve = settings.disk_reserve
        if reserve is None:
            reserve = min(DEFAULT_RESERVE_BYTES, total // 16)
        self._headroom = self.pack_bytes + OVERHEAD_BYTES
        self._reserve = max(reserve, self._headroom + BALLAST_BYTES)
        self._full_ballast = min(BALLAST_BYTES, self.pack_bytes)

    def used(self, db: Database) -> int:
        """Bytes on disk, with each pack rounded up to whole pages."""
        files: int = db.value(f"SELECT pack_bytes + packs * {PAGE_BYTES} + log_bytes FROM totals")
        return files + self._index.file_bytes() + self._ballast.size

    def cost(self, size: int, blocks: int) -> int:
        """The most that storing `blocks` records of `size` bytes in all can take."""
        cost = size + blocks * INDEX_BYTES_PER_BLOCK + self._full_ballast - self._ballast.size
        if self.quota is not None:
            # Hashes are spread evenly, so each row may add a different page to SQLite's log.
            cost += min(blocks * PAGE_BYTES, self._index.file_bytes())
        return cost

    def has_room_to_defer(self, size: int, blocks: int) -> bool:
        """Whether, after storing these, a full batch of deferred rows could still be inserted. That
        may copy the whole index into SQLite's log."""
        batch = deferred.MAX_DEFERRED_ROWS * INDEX_BYTES_PER_BLOCK + self._index.file_bytes()
        return self.available() >= self.cost(size, blocks) + batch

    def _available_of(self, quota: int) -> int:
        return quota - self._headroom - self.used(self._index.db)

    def available(self) -> int:
        """How many bytes may still be written. Negative if the store is over a limit."""
        on_disk = self._disk.capacity(self._repo)[0] - self._reserve
        return on_disk if self.quota is None else min(on_disk, self._available_of(self.quota))

    def no_space_error(self, cost: int) -> NoSpace:
        if self.quota is not None and self._available_of(self.quota) < cost:
            return NoSpace(
                f"the content does not fit in the quota of {format_size(self.quota)}. "
                "Unpin something with `shoal pin rm`, or raise the quota."
            )
        free, _ = self._disk.capacity(self._repo)
        return NoSpace(
            f"the disk is full: {self._repo} has {format_size(free)} free, and "
            f"{format_size(self._reserve)} is kept in reserve. Free some space, unpin something "
            "with `shoal pin rm`, or lower the disk_reserve setting."
        )

    def prepare_to_add(self) -> None:
        """Restore the ballast, and let SQLite's log grow again. Call only when there is room."""
        self._ballast.fill(self._full_ballast)
        # A longer log saves writing the same page of a large index again and again.
        wal_limit = max(MIN_WAL_BYTES, size_of(self._index.path) // 2)
        self._index.wal_limit = min(wal_limit, self.pack_bytes // 2)

    @contextmanager
    def removing(self) -> Iterator[None]:
        """Wrap work that frees space, but needs a little space to do so.

        The ballast is deleted beforehand if the disk is nearly full, or afterwards if the work
        fails on a full disk, so that the next attempt can succeed. With no ballast, SQLite's log
        is emptied after every commit. The work finds no row deferred.
        """
        self._ballast.drop_if_disk_is_full()
        if not self._ballast.size:
            self._index.wal_limit = 0
        self._index.insert_or_drop_deferred()
        try:
            yield
        except (OSError, sqlite3.OperationalError) as error:
            if is_full(error):
                self._ballast.drop()
            raise
