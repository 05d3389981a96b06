"""The hidden folder in which a download grows until it is moved into place. All of this blocks.

The folder is private. Its name depends on the content and the destination, so an interrupted
download finds it again. It lies beside the destination, and one rename ends the download. A
destination that must stay the folder that it is, because it is empty or cannot be renamed, holds
the staging folder itself and is filled entry by entry.

What is being replaced moves into the staging folder first, and is deleted only after every move
has succeeded. If one fails, those before it are undone.
"""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from shoal._files.caller import Caller
from shoal._files.download.destination import Destination, is_real_folder, occupants
from shoal._files.download.writer import Change, Ownership, TreeWriter
from shoal._files.failures import file_error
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
        self.resumed = False
        self.replaces = False
        """Whether something at the destination is to be deleted."""
        self.warnings: list[str] = []
        tag = multihash.of(bytes(cid.v1()) + os.path.basename(self._path), multihash.BLAKE3)
        self._name = (PARTIAL_PREFIX + tag[-8:].hex()).encode()
        self._home = os.path.dirname(self._path)
        self._new_parents: list[bytes] = []
        self._lock: int | None = None
        self._committed = False

    @property
    def folder(self) -> bytes:
        return os.path.join(self._home, self._name)

    @property
    def is_open(self) -> bool:
        return self._lock is not None

    @property
    def _content(self) -> bytes:
        return self.folder + b"/content"

    @property
    def _replaced(self) -> bytes:
        return self.folder + b"/replaced"

    @property
    def _fills(self) -> bool:
        return self._home == self._path

    def prepare(self) -> None:
        """Check the destination, and choose the folder's place. It changes nothing."""
        with self._blaming():
            self.replaces = self.destination.check()
            movable = files.is_writable(self._home)
            if is_real_folder(self._path) and not (self.replaces and movable):
                self._home = self._path
            elif not movable and _is_plain_file(self._path) and files.is_writable(self._path):
                self._home = tempfile.gettempdirb()  # The file will be written over, as by `cp`.
            self.resumed = os.path.lexists(self._content)

    def free_bytes(self) -> int | None:
        """None where the file system does not say."""
        with suppress(OSError):
            if space := files.disk_space(_missing_parents(self._home)[0]):
                return space[0]
        return None

    def open(self) -> None:
        with self._blaming():
            existing, self._new_parents = _missing_parents(self._home)
            ownership = Ownership(self._caller, existing)
            for parent in self._new_parents:
                with suppress(FileExistsError):
                    os.mkdir(parent)
                    ownership.apply(parent, 0o777)
            self._lock = self._take_lock()
            ownership.apply(self.folder, None)
            self.writer = TreeWriter(self._content, ownership, self.resumed)
            if os.path.lexists(self._replaced) and not os.path.lexists(self._path):
                os.rename(self._replaced, self._path)  # A crash came between the two moves.
                self.replaces = self.destination.check()

    def apply(self, changes: Sequence[Change]) -> None:
        try:
            for change in changes:
                self.writer.apply(change)
        except OSError as error:
            raise file_error("write", self._path + change.path, error) from None

    def commit(self, durably: bool) -> None:
        """`durably`, all that was written outlasts a power cut once this returns."""
        with self._blaming():
            if durably:
                _sync_tree(self._content)
            # Children first, since changing them changes their folder. A folder that is itself
            # moved waits until it is in place, since a read-only folder cannot be moved.
            later = []
            for item in reversed(self.writer.metadata):
                if item.is_directory and item.path.count(b"/") <= self._fills:
                    later.append(item)
                else:
                    files.set_metadata(self._content + item.path, item.mode, item.mtime_ns)
            self._move_into_place()
            self._committed = True
            if durably:
                self._sync_destination()
            self.close(keep=False)
            for path, mode, mtime_ns, _ in later:
                own_folder = self._fills and not path  # The user made it, and chose its mode.
                files.set_metadata(self._path + path, None if own_folder else mode, mtime_ns)

    def close(self, keep: bool) -> None:
        if self._lock is None:
            return
        lock, self._lock = self._lock, None
        try:
            with suppress(OSError):
                os.rmdir(self._replaced)
            holds_old_files = not self._committed and os.path.lexists(self._replaced)
            if not (keep or holds_old_files) and (left := _remove(self.folder)):
                self.warnings.append(f"could not delete all of {shown(left)}, which is left over.")
        finally:
            close_private(lock)

    def _move_into_place(self) -> None:
        self.replaces = self.destination.check()
        if os.path.lexists(self._replaced):  # From a run that crashed while it replaced this.
            os.rename(self._replaced, tempfile.mkdtemp(dir=self.folder) + b"/replaced")
        if self._fills:
            os.mkdir(self._replaced)
            _move_all(
                *_each(occupants(self._path) if self.replaces else [], self._path, self._replaced),
                *_each(os.listdir(self._content), self._content, self._path),
            )
        elif self.destination.is_directory and self.replaces:
            _move_all((self._path, self._replaced), (self._content, self._path))
        else:
            try:
                os.replace(self._content, self._path)
            except OSError as error:
                # A mounted file, or one in a folder that is not ours, cannot be renamed over.
                fixed = error.errno in _CANNOT_RENAME
                if not (fixed and _is_plain_file(self._path) and _is_plain_file(self._content)):
                    raise
                _write_over(self._content, self._path)

    def _sync_destination(self) -> None:
        if not os.path.islink(self._path):
            files.sync_path(self._path, just_written=True)
        if not self._fills:
            for changed in (self._path, *reversed(self._new_parents)):
                with suppress(PermissionError):  # A folder that can be written to but not read.
                    files.sync_path(os.path.dirname(changed), just_written=True)

    def _take_lock(self) -> int:
        with suppress(FileExistsError):
            os.mkdir(self.folder, 0o700)
        descriptor = os.open(self.folder, files.FOLDER | files.NO_FOLLOWING)
        close_in_children(descriptor)
        try:
            # On a file system without locks, two runs at once would write the same bytes.
            with suppress(OSError):
                if not try_lock(descriptor):
                    raise InvalidInput(f"{shown(self._path)} is being saved already.")
            self._require_ours(os.fstat(descriptor).st_uid)
        except BaseException:
            close_private(descriptor)
            raise
        return descriptor

    def _require_ours(self, owner: int) -> None:
        if owner not in (users.current_uid(), self._caller.uid):
            # Some file systems give all that is made on them to one other user.
            with tempfile.TemporaryFile(dir=self.folder) as probe:
                if os.fstat(probe.fileno()).st_uid != owner:
                    raise InvalidInput(f"{shown(self.folder)} is another user's. Save elsewhere.")

    @contextmanager
    def _blaming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise file_error("write", self._path, error) from None


def _each(names: Sequence[bytes], source: bytes, target: bytes) -> list[_Move]:
    return [(os.path.join(source, name), os.path.join(target, name)) for name in names]


def _move_all(*moves: _Move) -> None:
    """All of the moves, or none."""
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
    """Takes the room first, so that a full disk leaves the old content as it was."""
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
        for name in os.listdir(root):
            _sync_tree(os.path.join(root, name))
    files.sync_path(root, just_written=True)


def _remove(folder: bytes) -> bytes | None:
    """As far as possible, read-only folders included. Gives the path of what is left."""
    # Renamed first, so that a run which shares it for lack of a lock never commits half of it.
    doomed = folder + b"-" + os.urandom(4).hex().encode()
    try:
        os.rename(folder, doomed)
    except OSError:
        doomed = folder
    for parent, names, _ in os.walk(doomed):
        for path in (os.path.join(parent, name) for name in names):
            if not os.path.islink(path):
                with suppress(OSError):
                    os.chmod(path, 0o700)
    shutil.rmtree(doomed, ignore_errors=True)
    return doomed if os.path.lexists(doomed) else None
