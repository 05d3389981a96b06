"""The hidden folder in which a download grows until one rename gives it its name.

All of this blocks, so it runs in a worker. The folder is private, and what a DAG names is made
there without following symlinks. Its name depends on the content and the destination, so an
interrupted download finds it again.
"""

import fcntl
import os
import shutil
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from shoal._files.failures import file_error, shown
from shoal._units import format_size
from shoal.errors import InvalidInput, NoSpace
from shoal_protocol.buffers import Buffer
from shoal_protocol.formats import multihash, unixfs
from shoal_protocol.formats.cid import MAX_BLOCK_BYTES, RAW, Cid

_NO_SURPRISES = os.O_NOFOLLOW | os.O_NONBLOCK
_REPLACEABLE = (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)


class Make(NamedTuple):
    """A directory, a symlink, or a file with the bytes of its first block."""

    path: bytes
    """Empty for the root, else with a leading slash."""
    node: unixfs.Node


class Write(NamedTuple):
    path: bytes
    offset: int
    data: Buffer


class Staging:
    def __init__(self, destination: bytes, cid: Cid, is_directory: bool, overwrite: bool) -> None:
        self.destination = destination
        self.resumed = False
        self._is_directory, self._overwrite = is_directory, overwrite
        tag = multihash.of(bytes(cid.v1()) + os.path.basename(destination), multihash.BLAKE3)
        self.folder = os.path.join(
            os.path.dirname(destination), b".shoal-partial-" + tag[-8:].hex().encode()
        )
        self._root = self.folder + b"/content"
        self._lock: int | None = None
        self._metadata: list[tuple[bytes, int | None, int | None]] = []

    def open(self, least_bytes: int) -> None:
        with self._blaming():
            self._check_destination()
            os.makedirs(os.path.dirname(self.folder), exist_ok=True)
            self.resumed = os.path.lexists(self._root)
            free = shutil.disk_usage(os.path.dirname(self.folder)).free
            if least_bytes > free and not self.resumed:
                raise NoSpace(
                    f"{shown(self.destination)} needs at least {format_size(least_bytes)}, and "
                    f"its disk has {format_size(free)} free. Free some, or save it elsewhere."
                )
            self._lock = self._take_lock()

    def apply(self, changes: Sequence[Make | Write]) -> None:
        try:
            for change in changes:
                if isinstance(change, Write):
                    self._write(change.path, os.O_WRONLY, change.offset, change.data)
                else:
                    self._make(*change)
        except OSError as error:
            raise file_error("write", self.destination + change.path, error) from None

    def recover(self, cid: Cid, path: bytes, offset: int, size: int) -> Buffer | None:
        """The block of a leaf, if an earlier run left its bytes here."""
        if size > MAX_BLOCK_BYTES:
            return None
        try:
            with _opened(self._root + path, os.O_RDONLY) as descriptor:
                data = os.pread(descriptor, size, offset)
        except OSError:
            return None
        block = data if cid.codec == RAW else unixfs.encode_leaf(data)
        return block if cid.matches(block) else None

    def sync(self, paths: Sequence[bytes]) -> None:
        with self._blaming():
            for path in paths:
                with _opened(self._root + path, os.O_RDONLY) as descriptor:
                    os.fsync(descriptor)

    def commit(self) -> None:
        with self._blaming():
            self._check_destination()
            # Children first, since changing them changes their folder. A root folder waits
            # until it is in place, since a read-only folder cannot be moved.
            root_folder = None
            for path, mode, mtime_ns in reversed(self._metadata):
                if path or not self._is_directory:
                    _set_metadata(self._root + path, mode, mtime_ns)
                else:
                    root_folder = mode, mtime_ns
            if self._is_directory and os.path.lexists(self.destination):
                os.rename(self.destination, self.folder + b"/replaced")
            os.replace(self._root, self.destination)
            if root_folder:
                _set_metadata(self.destination, *root_folder)

    def close(self, keep: bool) -> None:
        if self._lock is not None:
            if not keep:
                _remove(self.folder)
            os.close(self._lock)

    def _check_destination(self) -> None:
        name = shown(self.destination)
        if not os.path.lexists(self.destination):
            return
        if not self._is_directory and stat.S_ISDIR(os.lstat(self.destination).st_mode):
            raise InvalidInput(f"{name} is a folder. Give the path of the file to make in it.")
        if not self._overwrite:
            raise InvalidInput(
                f"{name} exists already. Choose another path, or pass --force "
                "(overwrite=True in Python)."
            )
        if stat.S_IFMT(os.lstat(self.destination).st_mode) not in _REPLACEABLE:
            raise InvalidInput(f"{name} is a device or a pipe. Write to it with `shoal cat`.")

    def _take_lock(self) -> int:
        try:
            os.mkdir(self.folder, 0o700)
            found = False
        except FileExistsError:
            found = True
        descriptor = os.open(self.folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if found and os.fstat(descriptor).st_uid != os.geteuid():
                raise InvalidInput(f"{shown(self.folder)} is someone else's. Save it elsewhere.")
        except BaseException as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise InvalidInput(f"{shown(self.destination)} is being saved already.") from None
            raise
        return descriptor

    def _make(self, path: bytes, node: unixfs.Node) -> None:
        full, is_symlink = self._root + path, node.kind is unixfs.Kind.SYMLINK
        if node.mode is not None or node.mtime_ns is not None:
            self._metadata.append((path, None if is_symlink else node.mode, node.mtime_ns))
        if node.kind is unixfs.Kind.FILE:
            fresh = 0 if self.resumed else os.O_EXCL
            self._write(path, os.O_WRONLY | os.O_CREAT | fresh, 0, node.data)
            return
        try:
            if is_symlink:
                os.symlink(bytes(node.data), full)
            else:
                os.mkdir(full)
        except FileExistsError:
            wanted = stat.S_IFLNK if is_symlink else stat.S_IFDIR
            if not self.resumed or stat.S_IFMT(os.lstat(full).st_mode) != wanted:
                raise

    def _write(self, path: bytes, flags: int, offset: int, data: Buffer) -> None:
        descriptor = os.open(self._root + path, flags | _NO_SURPRISES, 0o666)
        try:
            while data:
                written = os.pwrite(descriptor, data, offset)
                data, offset = data[written:], offset + written
        finally:
            os.close(descriptor)

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise file_error("write", self.destination, error) from None


@contextmanager
def _opened(path: bytes, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags | _NO_SURPRISES)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _set_metadata(path: bytes, mode: int | None, mtime_ns: int | None) -> None:
    """As far as the file system can hold them: the bytes are worth having on FAT too."""
    with suppress(OSError, OverflowError):
        if mode is not None:
            os.chmod(path, mode & 0o777)  # Never set-user-ID, on a stranger's word.
    with suppress(OSError, OverflowError):
        if mtime_ns is not None:
            os.utime(path, ns=(mtime_ns, mtime_ns), follow_symlinks=False)


def _remove(folder: bytes) -> None:
    """As far as possible, read-only folders included."""
    for parent, names, _ in os.walk(folder):
        for path in (os.path.join(parent, name) for name in names):
            if not os.path.islink(path):
                with suppress(OSError):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)
