"""Publishing a folder whenever it has changed and settled."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import NoReturn

from shoal._progress import ProgressState
from shoal._runtime import now, woken
from shoal._versions.publishing.folder_events import FolderEvents
from shoal._versions.publishing.publisher import (
    FolderPublisher,
    LooksUnmounted,
    Publication,
    PublishOptions,
)
from shoal._versions.status import FolderStatus
from shoal.errors import ShoalError, Stalled
from shoal_protocol.formats import Cid

SETTLE_SECONDS = 0.5
MAX_DELAY_SECONDS = 30.0
"""A folder that never settles, as with a log that grows, is published this often."""
SCAN_SECONDS = 60.0
POLL_SECONDS = 2.0
"""The pauses between whole scans, where the system reports changes and where it cannot."""
PAUSE_PER_SCAN_SECOND = 20
"""A folder that is slow to scan gets longer pauses."""
RETRY_SECONDS = 5.0


class Watcher:
    """Only a failure of the first publication is raised. Later ones are reported, and retried."""

    def __init__(
        self,
        publisher: FolderPublisher,
        options: PublishOptions,
        progress: ProgressState,
        status: FolderStatus,
        on_version: Callable[[Publication], Awaitable[None]],
    ) -> None:
        self._publisher, self._options, self._progress = publisher, options, progress
        self._status, self._on_version = status, on_version
        self._events = FolderEvents(options.path)
        self._last: Cid | None = None
        self._has_missed_changes = False
        """Whether changes were reported that are not in the last version."""
        self._next_scan = 0.0
        """When the whole folder is scanned, whether or not a change has been reported."""

    async def run(self, *, resumed: bool) -> NoReturn:
        """If it is `resumed` after a restart of the daemon, no failure is raised."""
        async with self._events as events:
            changed, deadline = None, now() + MAX_DELAY_SECONDS
            while True:
                started = now()
                try:
                    await self._publish(changed, deadline)
                except ShoalError as error:
                    if not (self._last or resumed or isinstance(error, Stalled)):
                        raise
                    is_passing = isinstance(error, LooksUnmounted | Stalled)
                    await self._status.held_up("waiting" if is_passing else "failed", str(error))
                    self._scan_soon(max(RETRY_SECONDS, now() - started))
                is_reported = await woken(events.arrived, self._next_scan)
                deadline = now() + MAX_DELAY_SECONDS
                if is_reported:
                    self._status.updating()
                    while (pause := min(events.last_at + SETTLE_SECONDS, deadline) - now()) > 0:
                        await asyncio.sleep(pause)
                changed = events.take()
                if self._has_missed_changes or now() >= self._next_scan:
                    changed = None

    async def _publish(self, changed: set[bytes] | None, deadline: float) -> None:
        """With `changed`, only those paths are looked at."""
        options, started = self._options, now()
        self._status.updating()
        patience = max(0.0, deadline - started)
        published = await self._publisher.publish(
            options, self._progress, patience, changed, self._last
        )
        if changed is None:
            self._events.is_left_out = published.is_left_out
            # No report comes from where a symlink leads.
            is_polled = self._events.has_failed or options.follow_symlinks
            scan_seconds = 0 if published.read_bytes else now() - started
            pause = POLL_SECONDS if is_polled else SCAN_SECONDS
            self._next_scan = now() + max(pause, PAUSE_PER_SCAN_SECOND * scan_seconds)
            self._has_missed_changes = False
        if published.unsettled:
            self._scan_soon(RETRY_SECONDS)
        is_first, self._last = self._last is None, published.cid
        self._status.done(published.cid)
        if published.is_new or is_first:
            await self._on_version(published)

    def _scan_soon(self, pause: float) -> None:
        self._next_scan, self._has_missed_changes = now() + pause, True
