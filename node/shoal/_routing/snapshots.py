"""State that outlives a restart, saved a little after it changes."""

import asyncio
import logging
from typing import Protocol

from shoal._store.interface import State
from shoal.errors import ShoalError
from shoal_protocol.errors import FormatError

DELAY_SECONDS = 1.0
MIN_PAUSE_SECONDS = 5.0
WRITE_BYTES_PER_SECOND = 50_000
"""A document is rewritten whole, so a large one is saved more rarely."""

log = logging.getLogger("shoal.dht")


class Snapshotted(Protocol):
    def dump(self) -> bytes: ...

    def load(self, data: bytes) -> None:
        """Raises FormatError."""


class Snapshot:
    """Peers announce themselves and their records again, so no failure here is fatal."""

    def __init__(self, state: State, name: str, contents: Snapshotted) -> None:
        self._state = state
        self._name = name
        self._contents = contents
        self._stale = asyncio.Event()

    def touch(self) -> None:
        self._stale.set()

    async def load(self) -> None:
        try:
            if data := await self._state.load(self._name):
                self._contents.load(data)
        except (FormatError, ShoalError) as error:
            log.warning("cannot read the saved %s, so starting without: %s", self._name, error)
        self._stale.clear()

    async def keep_saved(self) -> None:
        while True:
            await self._stale.wait()
            await asyncio.sleep(DELAY_SECONDS)
            size = await self.save()
            await asyncio.sleep(max(MIN_PAUSE_SECONDS, size / WRITE_BYTES_PER_SECOND))

    async def save(self) -> int:
        """Write it if it has changed. Gives the bytes written."""
        if not self._stale.is_set():
            return 0
        self._stale.clear()
        data = self._contents.dump()
        try:
            await self._state.save(self._name, data)
        except ShoalError as error:
            log.warning("cannot save %s; trying again at its next change: %s", self._name, error)
        except asyncio.CancelledError:
            self._stale.set()
            raise
        return len(data)
