"""The file layer: every write, sync and removal that the store's safety rests on.

The crash tests put a subclass here, which knows at each step what a power cut could undo.
"""

import errno
import os
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from shoal._platform import ownership
from shoal_protocol.buffers import Buffer

MAX_WRITE_PARTS = 1024
"""IOV_MAX on Linux, macOS and the BSDs."""
WRITE_BYTES = 1024 * 1024
"""For 2 MiB or more at once, Linux takes whole huge pages for its cache. A virtual machine that has
handed those back to its host then writes up to eight times slower."""

_sync_data = getattr(os, "fdatasync", os.fsync)


def size_of(path: Path) -> int:
    try:
        return os.stat(path).st_size
    except FileNotFoundError:
        return 0


def _by_call(parts: Sequence[Buffer]) -> Iterator[Sequence[Buffer]]:
    start = size = 0
    for end, part in enumerate(parts, 1):
        size += len(part)
        if size >= WRITE_BYTES or end - start == MAX_WRITE_PARTS or end == len(parts):
            yield parts[start:end]
            start, size = end, 0


class Disk:
    def capacity(self, path: Path) -> tuple[int, int]:
        """The free and the total bytes of the file system."""
        status = os.statvfs(path)
        if not status.f_blocks:  # Some network file systems do not say.
            return sys.maxsize, sys.maxsize
        return status.f_bavail * status.f_frsize, status.f_blocks * status.f_frsize

    def open(self, path: Path) -> int:
        """Open for writing. A file that this creates is durable once its folder is synced."""
        return ownership.open_file(path)

    def write(self, fd: int, parts: Sequence[Buffer], offset: int) -> None:
        for group in _by_call(parts):
            end = offset + sum(map(len, group))
            offset += os.pwritev(fd, group, offset)
            while offset < end:
                # A short write. The next one finishes it, or says what is wrong.
                offset += os.pwrite(fd, b"".join(group)[offset - end :], offset)

    def read(self, fd: int, size: int, offset: int) -> bytes:
        """Fewer bytes than `size` only where the file ends."""
        data = os.pread(fd, size, offset)
        while len(data) < size and (more := os.pread(fd, size - len(data), offset + len(data))):
            data += more
        return data

    def allocate(self, fd: int, size: int) -> None:
        """Grow a file to `size` with zeros that take real space."""
        if (start := os.fstat(fd).st_size) < size:
            self.write(fd, [bytes(size - start)], start)

    def truncate(self, fd: int, size: int) -> None:
        os.ftruncate(fd, size)

    def sync(self, fd: int) -> None:
        _sync_data(fd)

    def sync_path(self, path: Path) -> None:
        """Make a file's content durable, or a folder's names."""
        fd = os.open(path, os.O_RDONLY)
        try:
            os.fsync(fd)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EROFS):  # There is nothing to sync.
                raise
        finally:
            os.close(fd)

    def rename(self, source: Path, target: Path) -> None:
        os.replace(source, target)

    def remove(self, path: Path) -> None:
        path.unlink(missing_ok=True)

    def commit(self, connection: sqlite3.Connection) -> None:
        """Append a transaction to SQLite's log, without a sync."""
        connection.execute("COMMIT")

    def checkpoint(self, connection: sqlite3.Connection) -> None:
        """Move SQLite's log into its database. SQLite syncs both."""
        connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
