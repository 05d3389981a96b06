"""A table of the node's state, as an SQLite database in the repo's `state` folder."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from pathlib import Path
from typing import TypeVar

from shoal._runtime import Environment
from shoal._store.disk.failures import explained, is_damaged_index
from shoal._store.disk.lock_file import LockFile
from shoal._store.folder_databases import FolderDatabase, remove_database
from shoal.errors import CorruptData

PAGE_ROWS = 2000
CACHE_BYTES = 512 * 1024
"""Small, since the rows are read only once, at the start."""
_TABLES = "CREATE TABLE rows (key BLOB PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID;"

T = TypeVar("T")


class DiskTable:
    def __init__(self, path: Path, env: Environment, lock_file: LockFile) -> None:
        self._path, self._env, self._lock_file = path, env, lock_file
        self._db: FolderDatabase | None = None
        self._turn = asyncio.Lock()

    async def exists(self) -> bool:
        with explained(f"read {self._path}"):
            return await self._env.offload(self._path.exists)

    async def pages(self) -> AsyncIterator[list[tuple[bytes, bytes]]]:
        page: list[tuple[bytes, bytes]] = [(b"", b"")]

        def next_page(db: FolderDatabase) -> list[tuple[bytes, bytes]]:
            sql = "SELECT key, value FROM rows WHERE key > ? ORDER BY key LIMIT ?"
            return db.run(sql, page[-1][0], PAGE_ROWS)

        if await self.exists():
            while page := await self._run("read", next_page):
                yield page

    async def write(self, rows: Mapping[bytes, bytes | None]) -> None:
        def write(db: FolderDatabase) -> None:
            self._lock_file.require_same()
            with db.transaction(durable=True):
                gone = ((key,) for key, row in rows.items() if row is None)
                db.run_over("DELETE FROM rows WHERE key IN ({values})", gone)
                kept = (pair for pair in rows.items() if pair[1] is not None)
                db.run_over("INSERT OR REPLACE INTO rows {values}", kept)

        await self._run("write", write)

    async def set_aside(self) -> str:
        await self.close()
        aside = self._path.with_suffix(".damaged")
        with explained(f"move {self._path}"):
            await self._env.offload(self._path.replace, aside)
            await self._env.offload(remove_database, self._path)
        return str(aside)

    async def close(self) -> None:
        async with self._turn:
            if db := self._db:
                self._db = None
                await self._env.offload(db.close)

    async def _run(self, verb: str, work: Callable[[FolderDatabase], T]) -> T:
        def job() -> T:
            with explained(f"{verb} {self._path}"):
                try:
                    self._db = self._db or FolderDatabase(self._path, _TABLES, CACHE_BYTES)
                    return work(self._db)
                except Exception as error:
                    if is_damaged_index(error):
                        raise CorruptData(f"{self._path} is damaged: {error}") from error
                    raise

        async with self._turn:
            return await self._env.offload(job)
