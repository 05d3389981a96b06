"""Publishing a folder whenever it has changed and settled."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from typing import NoReturn

from shoal._progress import ProgressState
from shoal._runtime import Environment, now, woken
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


async def watch(
    publisher: FolderPublisher,
    options: PublishOptions,
    progress: ProgressState,
    status: FolderStatus,
    env: Environment,
    on_version: Callable[[Publication], Awaitable[None]],
) -> NoReturn:
    """Only a failure of the first publication is raised. Later ones are reported, and retried."""
    async with FolderEvents(options.path) as events:
        changed: set[bytes] | None = None
        last: Cid | None = None
        began = next_scan = now()
        while True:
            is_first, started = last is None, now()
            status.updating()
            try:
                if not is_first and not await env.offload(os.path.exists, options.path):
                    raise LooksUnmounted(options.path, "is gone")
                patience = max(0.0, began + MAX_DELAY_SECONDS - now())
                published = await publisher.publish(options, progress, patience, changed, last)
            except ShoalError as error:
                is_passing = isinstance(error, LooksUnmounted | Stalled)
                if is_first and not isinstance(error, Stalled):
                    raise
                await status.held_up("waiting" if is_passing else "failed", str(error))
                next_scan, changed = now() + max(RETRY_SECONDS, now() - started), None
            else:
                if changed is None:
                    events.is_left_out = published.is_left_out
                    # No report comes from where a symlink leads.
                    pause = (
                        POLL_SECONDS if events.failure or options.follow_symlinks else SCAN_SECONDS
                    )
                    cost = 0 if published.read_bytes else now() - started
                    next_scan = now() + max(pause, PAUSE_PER_SCAN_SECOND * cost)
                if changed := set(published.unsettled):
                    next_scan = min(next_scan, now() + RETRY_SECONDS)
                status.done(last := published.cid)
                if published.is_new or is_first:
                    await on_version(published)
            is_reported = await woken(events.arrived, next_scan)
            began = now()
            if is_reported:
                status.updating()
                await _settled(events, began + MAX_DELAY_SECONDS)
            reported = events.take()
            is_scan_due = changed is None or reported is None or now() >= next_scan
            changed = None if is_scan_due else {*(changed or ()), *(reported or ())}


async def _settled(events: FolderEvents, deadline: float) -> None:
    while (pause := min(events.last_at + SETTLE_SECONDS, deadline) - now()) > 0:
        await asyncio.sleep(pause)
