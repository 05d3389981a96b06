"""Reading and hashing a file or a tree on disk. All of this blocks, so it runs in a worker."""

import os
import stat
from collections.abc import Generator
from typing import NamedTuple

from shoal._files.failures import file_error, shown
from shoal._files.options import ImportOptions
from shoal._files.streams import BATCH_BLOCKS
from shoal._runtime.progress import Progress
from shoal._store.interface import Extent
from shoal.errors import InvalidInput
from shoal_protocol.formats.builder import Built, DagBuilder, FileBuilder
from shoal_protocol.formats.cid import RAW, Block
from shoal_protocol.formats.cursor import MAX_DEPTH
from shoal_protocol.formats.unixfs import NO_METADATA, Metadata

MAX_FOLDER_DEPTH = MAX_DEPTH // 2
"""Leaves the rest of a DAG's depth to shards and files."""

# Without O_NONBLOCK, a file that has just become a FIFO would hang the open.
_OPEN_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_SPECIAL = {stat.S_IFIFO: "a FIFO", stat.S_IFSOCK: "a socket"}

_Work = Generator[None, None, Built]
"""Pauses whenever a batch is full."""


class Batch(NamedTuple):
    blocks: list[Block]
    extents: list[Extent]


class Scan:
    def __init__(self, path: bytes, options: ImportOptions, progress: Progress) -> None:
        self.root: Built | None = None
        """Set by the last batch."""
        self.is_directory = False
        self._options, self._progress = options, progress
        self._dag = DagBuilder(options.profile)
        self._extents: list[Extent] = []
        self._batch_bytes = 0
        self._work = self._top(path)

    def next_batch(self, size: int) -> Batch:
        self._batch_bytes = size
        try:
            next(self._work)
        except StopIteration as done:
            self.root = done.value
        extents, self._extents = self._extents, []
        return Batch(self._dag.take(), extents)

    def close(self) -> None:
        self._work.close()

    def _top(self, path: bytes) -> _Work:
        # A named path that leads to a file is read as `cat` or `curl` would read it, so that
        # the file has one CID through every door. Any other symlink is stored as a link.
        if os.path.isfile(path) or (os.path.isdir(path) and not os.path.islink(path)):
            path = os.path.realpath(path)
        try:
            status = os.lstat(path)
        except OSError as error:
            raise file_error("read", path, error) from None
        self.is_directory = stat.S_ISDIR(status.st_mode)
        self._progress.total_bytes = None if self.is_directory else status.st_size
        return (yield from self._any(path, stat.S_IFMT(status.st_mode), 0))

    def _any(self, path: bytes, kind: int, depth: int) -> _Work:
        try:
            if kind == stat.S_IFREG:
                return (yield from self._file(path))
            status = os.lstat(path)
            if stat.S_ISDIR(status.st_mode):
                return (yield from self._directory(path, status, depth))
            if stat.S_ISLNK(status.st_mode):
                return self._dag.symlink(os.readlink(path), self._metadata(status).mtime_ns)
        except OSError as error:
            raise file_error("read", path, error) from None
        raise _not_a_file(path, status)

    def _directory(self, path: bytes, status: os.stat_result, depth: int) -> _Work:
        if depth >= MAX_FOLDER_DEPTH:
            raise InvalidInput(f"{shown(path)} lies more than {MAX_FOLDER_DEPTH} folders deep.")
        with os.scandir(path) as found:
            listed = sorted(
                (item.name, stat.S_IFREG if item.is_file(follow_symlinks=False) else 0)
                for item in found
                if self._options.hidden or not item.name.startswith(b".")
            )
        entries, prefix = {}, os.path.join(path, b"")
        for name, kind in listed:
            entries[name] = yield from self._any(prefix + name, kind, depth + 1)
            if self._is_full():
                yield
        return self._dag.directory(entries, self._metadata(status))

    def _file(self, path: bytes) -> _Work:
        descriptor = os.open(path, _OPEN_FLAGS)
        try:
            before = os.fstat(descriptor)
            if not stat.S_ISREG(before.st_mode):
                raise _not_a_file(path, before)
            built = yield from self._content(path, descriptor, before)
            after = os.fstat(descriptor)
            if (after.st_size, after.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
                raise _changed(path)
            return built
        finally:
            os.close(descriptor)

    def _content(self, path: bytes, descriptor: int, status: os.stat_result) -> _Work:
        file, appetite = FileBuilder(self._dag), self._options.profile.chunker.appetite
        left, indexed = status.st_size, 0
        while True:
            # Asking for a byte too many catches files, as in /proc, that understate their size.
            data, first = os.read(descriptor, min(appetite, left + 1)), len(self._dag.blocks)
            if len(data) > left or (left and not data):
                raise _changed(path)
            left -= len(data)
            self._progress.done_bytes += len(data)
            if not left:
                built = file.finish(data, self._metadata(status))
                self._index(path, indexed, first)
                return built
            file.write(data)
            indexed = self._index(path, indexed, first)
            if self._is_full():
                yield

    def _index(self, path: bytes, offset: int, first: int) -> int:
        """In place, swap the newest leaves for their places in the file."""
        if self._options.in_place:
            blocks = self._dag.blocks
            for cid, data in blocks[first:]:
                if cid.codec == RAW and data:
                    self._extents.append(Extent(cid, path, offset, len(data)))
                    offset += len(data)
            blocks[first:] = [block for block in blocks[first:] if block.cid.codec != RAW]
        return offset

    def _is_full(self) -> bool:
        count = len(self._dag.blocks) + len(self._extents)
        return self._dag.pending_bytes >= self._batch_bytes or count >= BATCH_BLOCKS

    def _metadata(self, status: os.stat_result) -> Metadata:
        if not self._options.preserve:
            return NO_METADATA
        return Metadata(stat.S_IMODE(status.st_mode) or None, status.st_mtime_ns)


def _not_a_file(path: bytes, status: os.stat_result) -> InvalidInput:
    kind = _SPECIAL.get(stat.S_IFMT(status.st_mode), "a device")
    return InvalidInput(
        f"{shown(path)} is {kind}, and only files, folders and symlinks can be added. "
        "Move it out of the way, or pipe its content to `shoal add -`."
    )


def _changed(path: bytes) -> InvalidInput:
    return InvalidInput(
        f"{shown(path)} changed while it was being read. Add it again once it is at rest."
    )
