"""Making the files, folders and symlinks of a download. All of this blocks.

Everything is made under one private root, without following symlinks. Paths are relative to that
root. The root's own path is empty, and every other path starts with a slash.
"""

import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from shoal._files.caller import Caller
from shoal._paths import shown
from shoal._platform.files import NO_FOLLOWING, has_default_acl, opened, read_at, write_at
from shoal._platform.ownership import set_owner
from shoal.errors import InvalidInput
from shoal_protocol import Buffer
from shoal_protocol.formats import MAX_BLOCK_BYTES, RAW, Cid, unixfs

PAGE_BYTES = 4096
"""The shortest run of zeros that becomes a hole."""

_ZEROS = bytes(PAGE_BYTES)


class Create(NamedTuple):
    """A directory, a symlink, or a file with the bytes of its first block."""

    path: bytes
    node: unixfs.FsNode


class WriteData(NamedTuple):
    path: bytes
    offset: int
    data: Buffer


class CheckNamesDiffer(NamedTuple):
    """Two entries of one folder whose names some disks take to be the same."""

    path: bytes
    other: bytes


Change = Create | WriteData | CheckNamesDiffer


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
        self.metadata: list[DeferredMetadata] = []
        """Modes and times to set once everything is written. Parents come before children."""
        self._root, self._ownership, self._resumed = root, ownership, resumed

    def apply(self, change: Change) -> None:
        if isinstance(change, WriteData):
            self._write(change.path, os.O_RDWR, change.offset, change.data)
        elif isinstance(change, Create):
            self._create(*change)
        else:
            self._check_names_differ(*change)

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
            fresh = 0 if self._resumed else os.O_EXCL
            self._write(path, os.O_RDWR | os.O_CREAT | fresh, 0, node.data)
            if self._resumed and os.lstat(full).st_size > node.size:
                os.truncate(full, node.size)
            self._ownership.apply(full, 0o666)
            return
        try:
            if is_symlink:
                os.symlink(bytes(node.data), full)
            else:
                os.mkdir(full)
        except FileExistsError:
            wanted = stat.S_IFLNK if is_symlink else stat.S_IFDIR
            if not self._resumed or stat.S_IFMT(os.lstat(full).st_mode) != wanted:
                raise
        self._ownership.apply(full, None if is_symlink else 0o777)

    def _write(self, path: bytes, flags: int, offset: int, data: Buffer) -> None:
        descriptor = os.open(self._root + path, flags | NO_FOLLOWING, 0o666)
        try:
            view, end = memoryview(data), 0
            # Zeros can be skipped only where the file has nothing else from an earlier run.
            earlier = read_at(descriptor, len(view), offset) if self._resumed else b""
            runs = [(0, len(view))] if earlier.strip(b"\0") else data_runs(view)
            for start, end in runs:
                write_at(descriptor, view[start:end], offset + start)
            if end < len(view) and os.fstat(descriptor).st_size < offset + len(view):
                os.ftruncate(descriptor, offset + len(view))
        finally:
            os.close(descriptor)

    def _check_names_differ(self, path: bytes, other: bytes) -> None:
        with tempfile.TemporaryDirectory(dir=os.path.dirname(self._root)) as probe:
            os.mkdir(os.path.join(probe, os.path.basename(path)))
            merged = os.path.lexists(os.path.join(probe, os.path.basename(other)))
        if merged:
            raise InvalidInput(
                f"the folder has both {shown(path[1:])} and {shown(other[1:])}, and this disk "
                "takes those names to be the same. Save it to a disk that tells them apart, or "
                "get each by its path."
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
