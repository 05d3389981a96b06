"""Owning background tasks, and helpers for waiting on an `asyncio.Event`."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

log = logging.getLogger("shoal")


class Tasks:
    """Background tasks that end with their owner. If one fails, it is logged; the rest go on."""

    def __init__(self) -> None:
        self._running: dict[asyncio.Task[Any], None] = {}
        self._closed = False

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running[task] = None
        task.add_done_callback(self._ended)
        if self._closed:
            task.cancel()
        return task

    def __len__(self) -> int:
        return len(self._running)

    async def close(self) -> None:
        """Cancel every task, also those spawned from now on, and wait for them."""
        self._closed = True
        while self._running:
            for task in self._running:
                task.cancel()
            await asyncio.wait(list(self._running))

    def _ended(self, task: asyncio.Task[Any]) -> None:
        del self._running[task]
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)


async def woken(event: asyncio.Event, deadline: float | None) -> bool:
    """Wait for the event and clear it. Returns False if `deadline`, in loop time, comes first."""
    try:
        async with asyncio.timeout_at(deadline):
            await event.wait()
    except TimeoutError:
        return False
    event.clear()
    return True


def pulse(event: asyncio.Event) -> None:
    """Wake the tasks that are waiting now, so that they check their condition again."""
    event.set()
    event.clear()


def now() -> float:
    return asyncio.get_running_loop().time()
