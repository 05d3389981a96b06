"""Threads for work that needs a core but not the GIL: ciphers, hashes and compression."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")

MIN_WORKERS = 2
MAX_WORKERS = 8
"""More would only wait: the event loop cannot feed them."""


def worker_count() -> int:
    """One for each core that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(MIN_WORKERS, min(MAX_WORKERS, cores or 1))


class Workers:
    """Jobs start in the order given. A thread is started only when it is first needed."""

    def __init__(self) -> None:
        self.count = worker_count()
        self._pool = ThreadPoolExecutor(self.count, "shoal-work")

    def submit(self, work: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        return asyncio.get_running_loop().run_in_executor(self._pool, work, *args)

    def close(self) -> None:
        """Returns at once. The threads end when their jobs have."""
        self._pool.shutdown(wait=False)
