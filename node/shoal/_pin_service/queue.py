"""Which request is fetched next, and when one is tried again.

Many requests may be for content that exists nowhere, and each of those holds a slot until its
timeout. So that they cannot starve the others, there are two lanes, each with its own slots:

    first tries   A short timeout. The newest and the oldest take turns, so a request is not stuck
                  behind a flood, whether that came before it or after it.
    retries       A longer timeout, after a pause that grows. The fewest failures go first.

An attempt that gets further than any before it wipes out the request's failures.
"""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from shoal._pin_service.request import PinRequest
from shoal._progress import ProgressState
from shoal._runtime import Tasks

FIRST_TRY_SLOTS = 16
RETRY_SLOTS = 8
FIRST_TIMEOUT_SECONDS = 10.0
RETRY_TIMEOUT_SECONDS = 30.0
PAUSES_SECONDS = (2.0, 8.0, 30.0, 120.0, 600.0, 1800.0, 1800.0)
"""One for each failure in a row. After the last, a request is given up."""


@dataclass(eq=False)
class FetchJob:
    request: PinRequest
    progress: ProgressState = field(default_factory=ProgressState)
    """Of the attempt under way, or else of the last one."""
    failures: int = 0
    cause: str = ""
    """Of the last failure."""
    most_done_bytes: int = 0
    found_no_space: bool = False
    task: asyncio.Task[bool] | None = None
    pause: asyncio.TimerHandle | None = None

    @property
    def timeout(self) -> float:
        return RETRY_TIMEOUT_SECONDS if self.failures else FIRST_TIMEOUT_SECONDS

    def note_failure(self, cause: str) -> bool:
        """Returns whether it is worth another attempt."""
        self.cause, self.failures = cause, self.failures + 1
        if self.progress.fetched_bytes and self.progress.done_bytes > self.most_done_bytes:
            self.most_done_bytes, self.failures = self.progress.done_bytes, 0
        return self.failures <= len(PAUSES_SECONDS)


@dataclass
class _FetchLane:
    free_slots: int
    waiting: dict[FetchJob, None] = field(default_factory=dict)


class AttemptQueue:
    def __init__(self, attempt: Callable[[FetchJob], Coroutine[Any, Any, bool]]) -> None:
        """`attempt` returns whether the job is to be tried again."""
        self.jobs: dict[bytes, FetchJob] = {}
        self._attempt = attempt
        self._first_tries, self._retries = _FetchLane(FIRST_TRY_SLOTS), _FetchLane(RETRY_SLOTS)
        self._newest_is_next = False
        self._tasks = Tasks()

    def add(self, request: PinRequest) -> None:
        self.jobs[request.id] = job = FetchJob(request)
        self._enqueue(job)

    async def remove(self, request_id: bytes) -> None:
        """Returns once any attempt has ended."""
        if (job := self._withdraw(request_id)) and job.task:
            job.task.cancel()
            await asyncio.wait([job.task])

    async def close(self) -> None:
        for request_id in list(self.jobs):
            self._withdraw(request_id)
        await self._tasks.close()

    def _withdraw(self, request_id: bytes) -> FetchJob | None:
        if job := self.jobs.pop(request_id, None):
            self._lane_of(job).waiting.pop(job, None)
            if job.pause:
                job.pause.cancel()
        return job

    def _lane_of(self, job: FetchJob) -> _FetchLane:
        return self._retries if job.failures else self._first_tries

    def _enqueue(self, job: FetchJob) -> None:
        lane = self._lane_of(job)
        lane.waiting[job] = None
        self._fill(lane)

    def _fill(self, lane: _FetchLane) -> None:
        while lane.free_slots and lane.waiting:
            job = self._choose(lane)
            del lane.waiting[job]
            lane.free_slots -= 1
            job.progress = ProgressState(label=job.request.pin.name)
            job.task = self._tasks.spawn(self._attempt(job))
            job.task.add_done_callback(partial(self._attempt_ended, lane, job))

    def _choose(self, lane: _FetchLane) -> FetchJob:
        if lane is self._retries:
            return min(lane.waiting, key=lambda job: job.failures)
        self._newest_is_next = not self._newest_is_next
        return next(reversed(lane.waiting) if self._newest_is_next else iter(lane.waiting))

    def _attempt_ended(self, lane: _FetchLane, job: FetchJob, task: asyncio.Task[bool]) -> None:
        job.task = None
        lane.free_slots += 1
        if self.jobs.get(job.request.id) is job:
            if task.cancelled() or task.exception() or not task.result():
                del self.jobs[job.request.id]
            else:
                pause = PAUSES_SECONDS[max(0, job.failures - 1)]
                job.pause = asyncio.get_running_loop().call_later(pause, self._enqueue, job)
        self._fill(lane)
