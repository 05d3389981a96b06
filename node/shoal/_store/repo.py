"""A repo: the folder that holds one node's identity, blocks, pins and small state."""

import asyncio
import fcntl
import os
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from shoal._runtime.environment import Environment
from shoal._settings import Settings
from shoal._store.atomic import replace_file
from shoal._store.disk import PRIVATE, Disk
from shoal._store.failures import explained
from shoal._store.store import DiskStore
from shoal.errors import CorruptData, InvalidInput, RepoBusy, ShoalError
from shoal_protocol.errors import FormatError
from shoal_protocol.wire.keys import SEED_BYTES, PrivateKey

FORMAT = 1

_PRIVATE_FOLDER = 0o700


class Repo:
    def __init__(
        self, path: Path, lock: int, key: PrivateKey, store: DiskStore, state: "DiskState"
    ) -> None:
        self.path = path
        self.key = key
        self.store = store
        self.state = state
        self._lock: int | None = lock

    @classmethod
    async def open(
        cls,
        path: str | os.PathLike[str],
        settings: Settings,
        env: Environment,
        disk: Disk | None = None,
    ) -> "Repo":
        """Open the repo, creating it if need be, and recover from any crash. Raises RepoBusy."""
        folder, disk = Path(path).absolute(), disk or Disk()
        with explained(f"open the repo {folder}"):
            lock = _lock(folder)
            try:
                key = await env.offload(_prepare, folder, env, disk)
                store = await DiskStore.open(folder, settings, env, disk)
            except BaseException:
                _unlock(lock)
                raise
        return cls(folder, lock, key, store, DiskState(folder / "state", env, disk))

    async def close(self) -> None:
        if (lock := self._lock) is not None:
            self._lock = None
            try:
                await self.store.close()
            finally:
                _unlock(lock)


class DiskState:
    def __init__(self, folder: Path, env: Environment, disk: Disk) -> None:
        self._folder = folder
        self._env = env
        self._disk = disk
        self._saving = asyncio.Lock()

    def _path(self, name: str) -> Path:
        return self._folder / re.sub(r"^\.", "%2E", quote(name, safe=""))

    async def load(self, name: str) -> bytes | None:
        with explained(f"read {self._path(name)}"):
            try:
                return await self._env.offload(self._path(name).read_bytes)
            except FileNotFoundError:
                return None

    async def save(self, name: str, data: bytes) -> None:
        async with self._saving:  # Of two saves, the later must win.
            await self._env.offload(replace_file, self._path(name), data, self._disk)


def _lock(folder: Path) -> int:
    """The system drops this lock when its process dies, so there is never one to clear."""
    try:
        folder.mkdir(_PRIVATE_FOLDER, parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InvalidInput(f"the repo {folder} is not a folder; name another with --repo") from None
    fd = os.open(folder / "lock", os.O_RDWR | os.O_CREAT, PRIVATE)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        holder = os.pread(fd, 16, 0).strip()
        os.close(fd)
        if not isinstance(error, BlockingIOError):
            raise
        who = f"process {int(holder)}" if holder.isdigit() else "another process"
        raise RepoBusy(
            f"the repo {folder} is in use by {who}. Stop that, or name another repo with --repo."
        ) from None
    with suppress(OSError):  # Only the message above needs it, and the disk may be full.
        os.pwrite(fd, b"%-15d\n" % os.getpid(), 0)
    return fd


def _unlock(fd: int) -> None:
    fcntl.flock(fd, fcntl.LOCK_UN)  # Closing is not enough: a forked child has a copy.
    os.close(fd)


def _prepare(folder: Path, env: Environment, disk: Disk) -> PrivateKey:
    """`format` is written last, so a repo whose creation was interrupted is created again."""
    is_new = not (folder / "format").exists()
    if not is_new:
        _check_format(folder / "format")
    for name in ("packs", "state"):
        (folder / name).mkdir(_PRIVATE_FOLDER, exist_ok=True)
    key = _identity(folder / "identity.key", env, disk)
    if is_new:
        replace_file(folder / "format", b"shoal repo %d\n" % FORMAT, disk)
        with suppress(PermissionError):
            disk.sync_path(folder.parent)
    return key


def _check_format(path: Path) -> None:
    if not (match := re.fullmatch(rb"shoal repo ([0-9]{1,9})\s*", path.read_bytes())):
        raise InvalidInput(
            f"{path.parent} is not a Shoal repo, or {path} is damaged: it should read "
            f'"shoal repo {FORMAT}". Name another folder with --repo.'
        )
    if int(match[1]) > FORMAT:
        raise ShoalError(
            f"the repo {path.parent} has format {int(match[1])}, from a newer Shoal; this one "
            f"reads up to format {FORMAT}. Upgrade Shoal, or name another repo with --repo."
        )


def _identity(path: Path, env: Environment, disk: Disk) -> PrivateKey:
    try:
        return PrivateKey.decode(path.read_bytes())
    except FileNotFoundError:
        key = PrivateKey(env.secret(SEED_BYTES))
        replace_file(path, key.encode(), disk)
        return key
    except FormatError as error:
        raise CorruptData(
            f"{path} is damaged: {error}. Restore it from a backup, or remove it to give the "
            "node a new identity; content and pins stay."
        ) from None
