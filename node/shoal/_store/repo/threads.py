"""The store's threads: one that writes, and a few that read, each with its own connection.

Readers share no queue and no lock with the writer, so a read never waits for a sync or a gc.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import TypeVar, TypeVarTuple

from shoal._store.disk.failures import explained
from shoal._store.disk.lock_file import LockFile
from shoal._store.index.database import Database
from shoal.errors import ShoalError

READ_THREADS = 4
_READER_CACHE_BYTES = 2 * 1024 * 1024

T = TypeVar("T")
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
        self.refusal = ""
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
        self,
        executor: ThreadPoolExecutor,
        action: str,
        work: Callable[[], T],
        closing: bool = False,
    ) -> asyncio.Future[T]:
        def job() -> T:
            if self.refusal and not closing:
                raise ShoalError(f"cannot {action}: {self.refusal}")
            with explained(action):
                return work()

        loop = asyncio.get_running_loop()
        if not self.closed:
            return loop.run_in_executor(executor, job)
        refusal: asyncio.Future[T] = loop.create_future()
        refusal.set_exception(ShoalError(f"cannot {action}: the node has been closed"))
        return refusal

    @contextmanager
    def readers_paused(self) -> Iterator[None]:
        """For the writer: no reader has the index open inside this."""
        for db in [self._connections.get() for _ in range(READ_THREADS)]:
            if db:
                db.close()
        try:
            yield
        finally:
            for _ in range(READ_THREADS):
                self._connections.put(None)

    def close(self, last: Callable[[], None]) -> asyncio.Future[None]:
        """Take no more jobs, finish those taken, then run `last` with no reader left."""

        def finish() -> None:
            self._readers.shutdown()
            with self.readers_paused():
                last()

        done = self._submit(self._writer, f"write to {self._repo}", finish, closing=True)
        self.closed = True
        self._writer.shutdown(wait=False)
        return done
