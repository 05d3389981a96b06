"""The hidden folder that a download is written in, and the move into place. All of this blocks.

The staging folder is private. Its name depends on the content and the destination, so an
interrupted download finds it again. It has two entries: `content`, the download so far, and
`replaced`, where the old destination is put during the final move.

The folder is in one of three places:

    beside the destination   The usual case. One rename gives the download its name.
    inside the destination   The destination is a folder that is empty, or whose parent is not
                             writable. It stays, and the entries are moved into it one by one.
    in the temp folder       The destination is a writable file whose parent is not writable.
                             The finished download is copied over it, as `cp` would do.

The steps, in order:

    Staging()   checks the destination and chooses the place. It changes nothing.
    open        makes the folder, or finds the one of an earlier run, and locks it.
    writer      writes into `content`.
    commit      checks the destination again, moves `content` there, and closes.
    close       unlocks the folder, and deletes it unless it is kept for a later run.

Invariants:

- No part of the download appears at the destination before all of it has been written.
- What a folder replaces is first moved to `replaced`, and is deleted only after every move has
  succeeded. If a move fails, the earlier moves are undone.
- `close` never deletes old files that a failed commit has left in `replaced`. If a crash left the
  destination missing, the next `open` moves them back.
- Only one process writes in the folder at a time, where the file system has locks.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import chain

from shoal._files.caller import Caller
from shoal._files.download.destination import Destination, is_real_folder, user_entries
from shoal._files.download.writer import Ownership, TreeWriter
from shoal._files.failures import file_errors
from shoal._paths import PARTIAL_PREFIX, shown
from shoal._platform import files, users
from shoal._platform.forking import close_in_children, close_private
from shoal._platform.locks import try_lock
from shoal.errors import InvalidInput, ShoalError
from shoal_protocol.formats import Cid, multihash

_CANNOT_RENAME = (errno.EBUSY, errno.EXDEV, errno.EACCES, errno.EPERM, errno.EROFS)

_Move = tuple[bytes, bytes]


class Staging:
    writer: TreeWriter

    def __init__(self, destination: Destination, cid: Cid, caller: Caller) -> None:
        self.destination, self._path, self._caller = destination, destination.path, caller
        with file_errors("write", self._path):
            self.replaces = destination.check()
            """Whether something at the destination is to be deleted."""
            self._parent = self._choose_parent()
        self._is_inside_destination = self._parent == self._path
        tag = multihash.of(bytes(cid.v1()) + os.path.basename(self._path), multihash.BLAKE3)
        self.folder = os.path.join(self._parent, (PARTIAL_PREFIX + tag[-8:].hex()).encode())
        self.content = self.folder + b"/content"
        self._replaced = self.folder + b"/replaced"
        self.resumed = os.path.lexists(self.content)
        self.warnings: list[str] = []
        self._new_parents: list[bytes] = []
        self._lock: int | None = None
        self._spools = ExitStack()
        self._committed = False

    @property
    def is_open(self) -> bool:
        return self._lock is not None

    def _choose_parent(self) -> bytes:
        parent = os.path.dirname(self._path)
        movable = files.is_writable(parent)
        if is_real_folder(self._path) and not (self.replaces and movable):
            return self._path
        if not movable and _is_plain_file(self._path) and files.is_writable(self._path):
            return tempfile.gettempdirb()
        return parent

    def free_bytes(self) -> int | None:
        return free_bytes_at(self._parent)

    def open(self) -> None:
        with file_errors("write", self._path):
            ownership, self._new_parents = make_folders(self._parent, self._caller)
            self._lock = lock_staging_folder(self.folder, self._caller, self._path)
            ownership.apply(self.folder, None)
            self.writer = TreeWriter(self.content, ownership, self.resumed)
            self._spools.callback(self.writer.metadata.close)
            if os.path.lexists(self._replaced) and not os.path.lexists(self._path):
                os.rename(self._replaced, self._path)  # A crash came between the two moves.
                self.replaces = self.destination.check()

    def commit(self, durably: bool) -> None:
        """Move the download into place. With `durably`, it survives a power cut from then on."""
        with file_errors("write", self._path):
            if durably:
                _sync_tree(self.content)
            # Set the metadata of children first, since changing them changes their folder. A
            # read-only folder cannot be moved, so those that are moved get theirs afterwards.
            after_move = []
            moved_depth = 1 if self._is_inside_destination else 0
            for item in chain.from_iterable(self.writer.metadata.chunks()):
                if item.is_directory and item.path.count(b"/") <= moved_depth:
                    after_move.append(item)
                else:
                    files.set_metadata(self.content + item.path, item.mode, item.mtime_ns)
            self._move_into_place()
            self._committed = True
            if durably:
                self._sync_destination()
            self.close(keep=False)
            for path, mode, mtime_ns, _ in after_move:
                # A destination folder that existed already keeps the mode that the user gave it.
                own_folder = self._is_inside_destination and not path
                files.set_metadata(self._path + path, None if own_folder else mode, mtime_ns)

    def close(self, keep: bool) -> None:
        if self._lock is None:
            return
        lock, self._lock = self._lock, None
        try:
            self._spools.close()
            with suppress(OSError):
                os.rmdir(self._replaced)
            holds_old_files = not self._committed and os.path.lexists(self._replaced)
            if not (keep or holds_old_files) and (left := remove_folder(_set_aside(self.folder))):
                self.warnings.append(f"could not delete all of {shown(left)}, which is left over.")
        finally:
            close_private(lock)

    def location(self) -> tuple[bytes | None, int]:
        """After `close`: where the download is, if anywhere, and the latest ctime that it can have.

        The time is read from the disk, whose clock may be coarser than ours, or another machine's.
        """
        try:
            if self._committed:
                return self._path, os.lstat(self._path).st_ctime_ns  # It was changed last.
            os.utime(self.folder)
            return self.content, os.lstat(self.folder).st_ctime_ns
        except OSError:
            return None, 0

    def _move_into_place(self) -> None:
        self.replaces = self.destination.check()
        if os.path.lexists(self._replaced):  # Left by a run that crashed during its commit.
            os.rename(self._replaced, tempfile.mkdtemp(dir=self.folder) + b"/replaced")
        if self._is_inside_destination:
            os.mkdir(self._replaced)
            old_names = user_entries(self._path) if self.replaces else []
            old_out = _moves(old_names, self._path, self._replaced)
            new_in = _moves(os.listdir(self.content), self.content, self._path)
            _move_all(*old_out, *new_in)
        elif self.destination.is_directory and self.replaces:
            _move_all((self._path, self._replaced), (self.content, self._path))
        else:
            try:
                os.replace(self.content, self._path)
            except OSError as error:
                # A mounted file, or one in a folder that is not ours, cannot be renamed over.
                plain_files = _is_plain_file(self._path) and _is_plain_file(self.content)
                if error.errno not in _CANNOT_RENAME or not plain_files:
                    raise
                _write_over(self.content, self._path)

    def _sync_destination(self) -> None:
        if not os.path.islink(self._path):
            files.sync_path(self._path, just_written=True)
        if not self._is_inside_destination:
            for changed in (self._path, *reversed(self._new_parents)):
                with suppress(PermissionError):  # A folder that can be written to but not read.
                    files.sync_path(os.path.dirname(changed), just_written=True)


def lock_staging_folder(folder: bytes, caller: Caller, destination: bytes) -> int:
    """Make the private folder if need be, and lock it. Close the result with `close_private`."""
    with suppress(FileExistsError):
        os.mkdir(folder, 0o700)
    descriptor = os.open(folder, files.FOLDER | files.NO_FOLLOWING)
    close_in_children(descriptor)
    try:
        # On a file system without locks, two runs at once would write the same bytes.
        with suppress(OSError):
            if not try_lock(descriptor):
                raise InvalidInput(f"{shown(destination)} is being saved already.")
        if (owner := os.fstat(descriptor).st_uid) not in (users.current_uid(), caller.uid):
            # Some file systems make one fixed user the owner of every file. A new file shows that.
            with tempfile.TemporaryFile(dir=folder) as probe:
                if os.fstat(probe.fileno()).st_uid != owner:
                    raise InvalidInput(f"{shown(folder)} is another user's. Save elsewhere.")
    except BaseException:
        close_private(descriptor)
        raise
    return descriptor


def make_folders(folder: bytes, caller: Caller) -> tuple[Ownership, list[bytes]]:
    """Make a folder and its parents for the caller. Also gives those that were missing."""
    existing, missing = _missing_parents(folder)
    ownership = Ownership(caller, existing)
    for parent in missing:
        with suppress(FileExistsError):
            os.mkdir(parent)
            ownership.apply(parent, 0o777)
    return ownership, missing


def free_bytes_at(folder: bytes) -> int | None:
    """The free space where a folder is or will be. None if the file system does not say."""
    with suppress(OSError):
        if space := files.disk_space(_missing_parents(folder)[0]):
            return space[0]
    return None


def advise_resuming(error: ShoalError, folder: bytes) -> None:
    error.args = (
        f"{str(error).rstrip('.')}. What came is in {shown(folder)}; "
        "run this again to go on from there.",
    )


def _moves(names: Sequence[bytes], source: bytes, target: bytes) -> list[_Move]:
    return [(os.path.join(source, name), os.path.join(target, name)) for name in names]


def _move_all(*moves: _Move) -> None:
    """Make all of the moves. If one fails, undo the earlier ones."""
    for count, move in enumerate(moves):
        try:
            os.replace(*move)
        except OSError as error:
            for source, target in reversed(moves[:count]):
                try:
                    os.rename(target, source)
                except OSError:
                    raise ShoalError(
                        f"cannot move the download into place: {error.strerror}. Nor could "
                        f"{shown(source)} be put back; it is now {shown(target)}."
                    ) from None
            raise


def _write_over(source: bytes, target: bytes) -> None:
    """Copy over `target`. Space is reserved first, so a full disk leaves the old content intact."""
    with open(source, "rb") as new, open(os.open(target, os.O_WRONLY), "wb") as file:
        old_size, size = os.fstat(file.fileno()).st_size, os.fstat(new.fileno()).st_size
        try:
            files.reserve(file.fileno(), size)
        except OSError as error:
            file.truncate(old_size)
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
        try:
            shutil.copyfileobj(new, file)
            file.truncate()
        except OSError as error:
            raise ShoalError(
                f"cannot write {shown(target)}: {error.strerror}. It is now partly overwritten."
            ) from None


def _missing_parents(folder: bytes) -> tuple[bytes, list[bytes]]:
    """The nearest folder that exists, and those to make below it, outermost first."""
    missing: list[bytes] = []
    while not os.path.lexists(folder):
        missing.insert(0, folder)
        folder = os.path.dirname(folder)
    return folder, missing


def _is_plain_file(path: bytes) -> bool:
    return os.path.isfile(path) and not os.path.islink(path)


def _sync_tree(root: bytes) -> None:
    if os.path.islink(root):
        return
    if os.path.isdir(root):
        with os.scandir(root) as entries:
            for entry in entries:
                _sync_tree(entry.path)
    files.sync_path(root, just_written=True)


def _set_aside(folder: bytes) -> bytes:
    """Rename a folder that is to be deleted. On a file system without locks another run may be
    using it, and that run must not commit a half-deleted download."""
    with suppress(OSError):
        os.rename(folder, renamed := folder + b"-" + os.urandom(4).hex().encode())
        return renamed
    return folder


def remove_folder(folder: bytes) -> bytes | None:
    """Delete a folder, read-only parts included. If some of it remains, return its path."""
    for parent, names, _ in os.walk(folder):
        for path in (os.path.join(parent, name) for name in names):
            if not os.path.islink(path):
                with suppress(OSError):
                    os.chmod(path, 0o700)
    shutil.rmtree(folder, ignore_errors=True)
    return folder if os.path.lexists(folder) else None
