"""The system's reports of changes under a path.

They are hints, which say when to look and where. Some changes are never reported: those on a
network file system, through a hard link, or beyond the system's queue. So the caller also scans
everything from time to time.
"""

import asyncio
import logging
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from shoal._files.importing.selection import IGNORE_FILE
from shoal._runtime import now
from shoal._runtime.threads import in_thread

MAX_CHANGED_PATHS = 1000
"""With more, the system may have dropped some reports."""
_GATHER_MILLISECONDS = 25
_ROOT_CHECK_MILLISECONDS = 200

log = logging.getLogger("shoal.publish")


class FolderEvents:
    """For `async with`. Changes are reported from the moment that it has been entered."""

    def __init__(self, path: bytes) -> None:
        self.is_left_out: Callable[[bytes], bool] = lambda relative: False
        self.failure = ""
        """Why there are no reports, if there are none."""
        self.arrived = asyncio.Event()
        self.last_at = float("-inf")
        self._path = path
        self._changed: set[bytes] | None = set()
        self._loop = asyncio.get_running_loop()
        self._ready, self._stop = asyncio.Event(), threading.Event()

    async def __aenter__(self) -> Self:
        self._watching = asyncio.create_task(in_thread(self._watch))
        try:
            await self._ready.wait()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stop.set()
        await asyncio.wait([self._watching])

    def take(self) -> set[bytes] | None:
        """The relative paths that have changed since the last call. None stands for all."""
        changed, self._changed = self._changed, set()
        self.arrived.clear()
        return changed

    def _on_changes(self, paths: list[bytes] | None) -> None:
        if paths is not None and any(os.path.basename(p) in (b"", IGNORE_FILE) for p in paths):
            paths = None
        if paths is None or self._changed is None:
            relevant = paths is None or not all(map(self.is_left_out, paths))
            self._changed = None
        else:
            relevant = bool(paths := [path for path in paths if not self.is_left_out(path)])
            self._changed.update(paths)
            if len(self._changed) > MAX_CHANGED_PATHS:
                self._changed = None
        if relevant:
            self.last_at = now()
            self.arrived.set()

    def _watch(self) -> None:
        """A watch stays with the folder that it began on. So it starts again whenever the path
        comes to mean another, as after a mount or a rename."""
        while not self._stop.is_set():
            identity = self._identity()
            try:
                self._watch_one(identity)
            except (OSError, RuntimeError, ValueError) as error:
                log.debug("cannot watch %r: %s", self._path, error)
                self.failure = str(error) if identity else ""
                self._call(self._ready.set)
                while self._identity() == identity:
                    if self._stop.wait(_ROOT_CHECK_MILLISECONDS / 1000):
                        return
            self._call(self._on_changes, None)

    def _watch_one(self, identity: tuple[bytes, int, int] | None) -> None:
        import watchfiles

        real = os.path.realpath(self._path)
        is_folder, is_first = os.path.isdir(real), True
        for events in watchfiles.watch(
            os.fsdecode(real if is_folder or not identity else os.path.dirname(real)),
            watch_filter=None,
            debounce=4 * _GATHER_MILLISECONDS,
            step=_GATHER_MILLISECONDS,
            stop_event=self._stop,
            rust_timeout=_ROOT_CHECK_MILLISECONDS,
            yield_on_timeout=True,
            recursive=is_folder,
            ignore_permission_denied=True,
        ):
            paths = {os.fsencode(path) for _, path in events}
            if is_first and self._ready.is_set():
                paths.add(real)  # Changes may have come while there was no watch.
            elif is_first:
                self._call(self._ready.set)
            is_first, self.failure = False, ""
            if inside := [path[len(real) + 1 :] for path in paths if is_folder or path == real]:
                self._call(self._on_changes, inside)
            if self._identity() != identity:
                return

    def _identity(self) -> tuple[bytes, int, int] | None:
        with suppress(OSError):
            status = os.stat(real := os.path.realpath(self._path))
            return real, status.st_dev, status.st_ino
        return None

    def _call(self, callback: Callable[..., object], *args: object) -> None:
        self._loop.call_soon_threadsafe(callback, *args)
