"""Threads for work that needs a core but not the GIL: ciphers, hashes and compression.

This is not a ThreadPoolExecutor, which has two chained futures for each job. With a job for each
block, cProfile put about a quarter of the event loop's time in those futures and their locks.
"""

import asyncio
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any, TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")

MIN_WORKERS = 2
MAX_WORKERS = 8
"""More would only wait: the event loop cannot feed them."""


def worker_count() -> int:
    """One for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(MIN_WORKERS, min(MAX_WORKERS, cores or 1))


_Job = tuple[asyncio.Future[Any], Callable[..., Any], tuple[Any, ...]]


class Workers:
    """Jobs start in the order given. They cannot be cancelled, so they must be short."""

    def __init__(self) -> None:
        self.count = worker_count()
        self._jobs: SimpleQueue[_Job | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def submit(self, work: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        if len(self._threads) < self.count:  # A node that trades no blocks needs no threads.
            thread = threading.Thread(target=self._serve, name="shoal-work", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._jobs.put((future, work, args))
        return future

    def close(self) -> None:
        """Drop the jobs that have not started, and block until the others end.

        No thread may still be inside a cipher when the interpreter exits.
        """
        with suppress(Empty):
            while True:
                self._jobs.get_nowait()
        for _ in self._threads:
            self._jobs.put(None)
        while self._threads:
            self._threads.pop().join()

    def _serve(self) -> None:
        while job := self._jobs.get():
            _run(*job)
            del job  # Or its data would stay in memory until the next one comes.


def _run(future: asyncio.Future[T], work: Callable[..., T], args: tuple[Any, ...]) -> None:
    outcome: tuple[Callable[[Any], None], Any]
    try:
        outcome = future.set_result, work(*args)
    except Exception as error:  # noqa: BLE001 - Whoever takes the result gets it.
        outcome = future.set_exception, error
    with suppress(RuntimeError):  # The event loop has been closed.
        future.get_loop().call_soon_threadsafe(*outcome)
