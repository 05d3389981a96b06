"""Making the files, folders and symlinks of a download. All of this blocks.

Everything is made under one private root, without following symlinks. Paths are relative to that
root. The root's own path is empty, and every other path starts with a slash.
"""

import os
import stat
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from shoal._files.caller import Caller
from shoal._files.download.spool import Spool
from shoal._paths import shown, to_bytes, to_text
from shoal._platform.files import NO_FOLLOWING, has_default_acl, opened, read_at, write_at
from shoal._platform.ownership import set_owner
from shoal.errors import InvalidInput
from shoal_protocol import Buffer
from shoal_protocol.formats import MAX_BLOCK_BYTES, RAW, Cid, unixfs

PAGE_BYTES = 4096
"""The shortest run of zeros that becomes a hole."""

_ZEROS = bytes(PAGE_BYTES)
_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
_SIMILAR_NAMES = (("a", "A"), ("\u00e9", "e\u0301"), ("b", "b."), ("c", "c "))
"""One pair for each way in which disks merge names."""


class Create(NamedTuple):
    """A directory, a symlink, or a file with the bytes of its first block."""

    path: bytes
    node: unixfs.FsNode


class WriteFile(NamedTuple):
    """A whole file with no metadata. Most changes of a large tree are of this kind."""

    path: bytes
    data: Buffer


class WriteData(NamedTuple):
    path: bytes
    offset: int
    data: Buffer


class CheckNamesDiffer(NamedTuple):
    """Two entries of one folder whose names some disks take to be the same."""

    path: bytes
    other: bytes


Change = WriteFile | Create | WriteData | CheckNamesDiffer


class DeferredMetadata(NamedTuple):
    path: bytes
    mode: int | None
    mtime_ns: int | None
    is_directory: bool


class Ownership:
    """Gives new files the owner and mode that they would have if the caller had made them."""

    def __init__(self, caller: Caller, folder: bytes) -> None:
        node = Caller.here()
        # A default ACL overrides the umask, and a set-group-ID folder overrides the caller's group.
        differs = caller.umask != node.umask and not has_default_acl(folder)
        self.umask = caller.umask if differs else None
        gid = -1 if os.stat(folder).st_mode & stat.S_ISGID else caller.gid
        uid = caller.uid if node.uid == 0 else -1
        same = (caller.uid, caller.gid) == (node.uid, node.gid)
        self._owner = None if same else (uid, gid)
        self.differs = differs or not same

    def apply(self, path: bytes, mode: int | None) -> None:
        """`mode` is the mode before any umask. With None, as for a symlink, no mode is set."""
        if self._owner:
            set_owner(path, *self._owner)
        if self.umask is not None and mode is not None:
            with suppress(PermissionError):  # A disk that has no modes.
                set_group_id = os.lstat(path).st_mode & stat.S_ISGID
                os.chmod(path, (mode & ~self.umask) | set_group_id)


class TreeWriter:
    def __init__(self, root: bytes, ownership: Ownership, resumed: bool) -> None:
        self.metadata = Spool[DeferredMetadata](os.path.dirname(root))
        """Modes and times to set once everything is written. Parents come before children."""
        self._root, self._ownership, self.resumed = root, ownership, resumed

    def apply(self, change: Change) -> None:
        try:
            if isinstance(change, WriteFile):
                self._create_file(change.path, change.data, len(change.data))
            elif isinstance(change, WriteData):
                self._write(change.path, os.O_RDWR, change.offset, change.data)
            elif isinstance(change, Create):
                self._create(*change)
            elif self._merges(os.path.basename(change.path), os.path.basename(change.other)):
                raise _same_names(*change)
        except FileExistsError:
            folder, _, name = change.path.rpartition(b"/")
            for other in os.listdir(self._root + folder) if name else ():
                if other != name and folded(other) == folded(name):
                    raise _same_names(folder + b"/" + other, change.path) from None
            raise

    def needs_name_checks(self) -> bool:
        """Whether two entries could become one file unnoticed, without `CheckNamesDiffer`.

        A first run notices by itself, since it refuses to create what exists already.
        """
        try:
            pairs = (map(to_bytes, pair) for pair in _SIMILAR_NAMES)
            return self.resumed and any(self._merges(*pair) for pair in pairs)
        except OSError:
            return True  # The disk refuses one of the names.

    def recover(self, cid: Cid, path: bytes, offset: int, size: int) -> Buffer | None:
        """The block of a leaf, if an earlier run left its bytes here."""
        if size > MAX_BLOCK_BYTES:
            return None
        try:
            with opened(self._root + path) as descriptor:
                data = read_at(descriptor, size, offset)
        except OSError:
            return None
        block = data if cid.codec == RAW else unixfs.encode_leaf(data)
        return block if cid.matches(block) else None

    def _create(self, path: bytes, node: unixfs.FsNode) -> None:
        full, is_symlink = self._root + path, node.kind is unixfs.DataType.SYMLINK
        if node.mode is not None or node.mtime_ns is not None:
            mode = None if is_symlink else node.mode
            self.metadata.append(DeferredMetadata(path, mode, node.mtime_ns, node.is_directory))
        if node.kind is unixfs.DataType.FILE:
            self._create_file(path, node.data, node.size)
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
        self._ownership.apply(full, None if is_symlink else 0o777)

    def _create_file(self, path: bytes, data: Buffer, size: int) -> None:
        if self.resumed:
            _make_writable(self._root + path)
        self._write(path, os.O_RDWR | os.O_CREAT if self.resumed else _NEW_FILE, 0, data)
        if self.resumed and os.lstat(self._root + path).st_size > size:
            os.truncate(self._root + path, size)
        if self._ownership.differs:
            self._ownership.apply(self._root + path, 0o666)

    def _write(self, path: bytes, flags: int, offset: int, data: Buffer) -> None:
        descriptor = os.open(self._root + path, flags | NO_FOLLOWING, 0o666)
        try:
            if 0 not in data[::PAGE_BYTES]:  # No page starts with a zero, so none is a hole.
                return write_at(descriptor, data, offset)
            view, end = memoryview(data), 0
            # Zeros can be skipped only where the file has nothing else from an earlier run.
            earlier = read_at(descriptor, len(view), offset) if self.resumed else b""
            runs = [(0, len(view))] if earlier.strip(b"\0") else data_runs(view)
            for start, end in runs:
                write_at(descriptor, view[start:end], offset + start)
            if end < len(view) and os.fstat(descriptor).st_size < offset + len(view):
                os.ftruncate(descriptor, offset + len(view))
        finally:
            os.close(descriptor)

    def _merges(self, name: bytes, other: bytes) -> bool:
        with tempfile.TemporaryDirectory(dir=os.path.dirname(self._root)) as probe:
            os.mkdir(os.path.join(probe, name))
            return os.path.lexists(os.path.join(probe, other))


def _make_writable(path: bytes) -> None:
    """An earlier run may have got as far as making the file read-only."""
    with suppress(OSError):
        if stat.S_ISREG(mode := os.lstat(path).st_mode) and ~mode & 0o600:
            os.chmod(path, stat.S_IMODE(mode) | 0o600)


def folded(name: bytes) -> str:
    """A key that is equal for any two names that macOS or Windows may treat as the same."""
    return unicodedata.normalize("NFD", to_text(name).upper().casefold()).rstrip(". ")


def _same_names(path: bytes, other: bytes) -> InvalidInput:
    return InvalidInput(
        f"the folder has both {shown(path[1:])} and {shown(other[1:])}, and this disk takes "
        "those names to be the same. Save it to a disk that tells them apart, or get each by its "
        "path."
    )


def data_runs(view: memoryview) -> Iterator[tuple[int, int]]:
    """The start and end of each stretch between whole pages of zeros."""
    first_bytes, start = bytes(view[::PAGE_BYTES]), 0
    page = first_bytes.find(0)
    while page >= 0:
        at = page * PAGE_BYTES
        if _ZEROS.startswith(view[at : at + PAGE_BYTES]) and at + PAGE_BYTES <= len(view):
            if start < at:
                yield start, at
            start = at + PAGE_BYTES
        page = first_bytes.find(0, page + 1)
    if start < len(view):
        yield start, len(view)
