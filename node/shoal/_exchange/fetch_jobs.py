"""The background jobs of one fetch, and the caller who waits for them."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeAlias

from shoal._runtime.tasks import Tasks

Job: TypeAlias = Callable[[], Coroutine[Any, Any, None]]


class FetchJobs:
    """Each job runs once at a time. After the first failure none starts, and `wait` raises it."""

    def __init__(self, tasks: Tasks) -> None:
        self.waiting_since = 0.0
        self._tasks = tasks
        self._running: dict[Job, asyncio.Task[None]] = {}
        self._waiter: asyncio.Future[None] | None = None
        self._error: Exception | None = None

    @property
    def is_stalled(self) -> bool:
        """Whether the caller waits while no job runs, so that only the network can help."""
        return self._waiter is not None and not self._waiter.done() and not self._running

    def start(self, job: Job) -> None:
        if job not in self._running and not self._error:
            self._running[job] = self._tasks.spawn(self._run(job))

    async def wait(self) -> None:
        if self._error:
            raise self._error
        loop = asyncio.get_running_loop()
        self._waiter, self.waiting_since = loop.create_future(), loop.time()
        await self._waiter

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def fail(self, error: Exception) -> None:
        self._error = self._error or error
        self.wake()

    def cancel(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def _run(self, job: Job) -> None:
        try:
            await job()
        except Exception as error:  # noqa: BLE001 - `wait` raises it to the caller.
            self.fail(error)
        finally:
            del self._running[job]
