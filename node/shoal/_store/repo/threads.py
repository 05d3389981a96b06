"""The store's threads: one that writes, and a few that read, each with its own connection.

Readers share no queue and no lock with the writer, so a read never waits for a sync or a gc.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Generic, TypeVar, TypeVarTuple

from shoal._store.disk.failures import explained
from shoal._store.disk.lock_file import LockFile
from shoal._store.index.database import Database
from shoal.errors import ShoalError

READ_THREADS = 4
_READER_CACHE_BYTES = 2 * 1024 * 1024

T = TypeVar("T")
R = TypeVar("R")
Args = TypeVarTuple("Args")


class Threads:
    def __init__(self, repo: Path) -> None:
        self._repo = repo
        self._writer = ThreadPoolExecutor(1, "shoal-write")
        self._readers = ThreadPoolExecutor(READ_THREADS, "shoal-read")
        self._connections: SimpleQueue[Database | None] = SimpleQueue()
        for _ in range(READ_THREADS):
            self._connections.put(None)
        self.closed = False
        self._lock_file = LockFile(repo)
        self.fatal_error = ""
        """Once this is set, every job but the closing one fails with it."""

    def write(self, work: Callable[[*Args], T], *args: *Args) -> asyncio.Future[T]:
        """Jobs run in the order given. One that is cancelled before its turn does not run."""

        def job() -> T:
            self._lock_file.require_same()
            return work(*args)

        return self._submit(self._writer, f"write to {self._repo}", job)

    def read(self, work: Callable[[Database, *Args], T], *args: *Args) -> asyncio.Future[T]:
        def job() -> T:
            db = self._connections.get()
            try:
                db = db or Database(self._repo / "index.db", _READER_CACHE_BYTES)
                return work(db, *args)
            finally:
                self._connections.put(db)

        return self._submit(self._readers, f"read from {self._repo}", job)

    def _submit(
        self, pool: ThreadPoolExecutor, action: str, work: Callable[[], T], closing: bool = False
    ) -> asyncio.Future[T]:
        def job() -> T:
            if self.fatal_error and not closing:
                raise ShoalError(f"cannot {action}: {self.fatal_error}")
            with explained(action):
                return work()

        loop = asyncio.get_running_loop()
        if not self.closed:
            return loop.run_in_executor(pool, job)
        failed: asyncio.Future[T] = loop.create_future()
        failed.set_exception(ShoalError(f"cannot {action}: the node has been closed"))
        return failed

    @contextmanager
    def readers_paused(self) -> Iterator[None]:
        """Close the readers' connections, and make readers wait. Call on the writer thread."""
        for db in [self._connections.get() for _ in range(READ_THREADS)]:
            if db:
                db.close()
        try:
            yield
        finally:
            for _ in range(READ_THREADS):
                self._connections.put(None)

    def close(self, last: Callable[[], None]) -> asyncio.Future[None]:
        """Refuse new jobs, finish the queued ones, then run `last` with the readers stopped."""

        def finish() -> None:
            self._readers.shutdown()
            with self.readers_paused():
                last()

        done = self._submit(self._writer, f"write to {self._repo}", finish, closing=True)
        self.closed = True
        self._writer.shutdown(wait=False)
        return done


class Batcher(Generic[T, R]):
    """Groups single requests into batches, without a timer to wait for more.

    A batch holds the items that arrived in one turn of the event loop, or while `max_running`
    batches were already running.
    """

    def __init__(
        self, start: Callable[[list[T]], asyncio.Future[list[R]]], max_running: int, max_items: int
    ) -> None:
        self._start = start
        self._free_slots = max_running
        self._max_items = max_items
        self._waiting: deque[tuple[T, asyncio.Future[R]]] = deque()

    def submit(self, item: T) -> asyncio.Future[R]:
        """If this is cancelled before its batch starts, the item is left out."""
        loop = asyncio.get_running_loop()
        future: asyncio.Future[R] = loop.create_future()
        self._waiting.append((item, future))
        if len(self._waiting) == 1:
            loop.call_soon(self._dispatch)
        return future

    def _dispatch(self) -> None:
        while self._waiting and self._free_slots:
            count = min(self._max_items, len(self._waiting))
            taken = [self._waiting.popleft() for _ in range(count)]
            if batch := {future: item for item, future in taken if not future.done()}:
                self._free_slots -= 1
                job = self._start(list(batch.values()))
                job.add_done_callback(partial(self._finished, list(batch)))

    def _finished(self, futures: list[asyncio.Future[R]], job: asyncio.Future[list[R]]) -> None:
        self._free_slots += 1
        self._dispatch()
        error = job.exception()
        for number, future in enumerate(futures):
            if future.done():
                continue
            if error:
                future.set_exception(error)
            else:
                future.set_result(job.result()[number])
