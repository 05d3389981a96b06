"""Helpers for moving data in batches between the user's streams, worker threads and the store."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Coroutine
from typing import Any, Self, TypeVarTuple

from shoal_protocol import Buffer

Args = TypeVarTuple("Args")

InputStream = bytes | AsyncIterable[Buffer]
Input = InputStream | str | os.PathLike[str]

BATCH_BYTES = 4 * 1024 * 1024
BATCH_BLOCKS = 1024
"""The size limits of a batch. Each call to a thread or to the store has a fixed cost, which
batching spreads over many blocks."""


async def pieces_of(source: InputStream, size: int) -> AsyncGenerator[Buffer, None]:
    """Cut the source into pieces of exactly `size` bytes. The last piece may be shorter."""
    gathered = bytearray()
    async for data in one_piece(source) if isinstance(source, bytes) else source:
        view = memoryview(data)
        while len(gathered) + len(view) >= size:
            piece, view = view[: size - len(gathered)], view[size - len(gathered) :]
            # Only `bytes` can be passed on without a copy: the source may reuse any other buffer.
            if gathered or not isinstance(data, bytes):
                gathered += piece
                piece, gathered = memoryview(gathered).toreadonly(), bytearray()
            yield piece
        gathered += view
    if gathered:
        yield bytes(gathered)


async def one_piece(data: bytes) -> AsyncGenerator[bytes, None]:
    yield data


class Pipeline:
    """Runs up to `depth` pieces of work in the background while the caller prepares the next."""

    def __init__(self, depth: int = 1) -> None:
        self._depth = depth
        self._running: deque[asyncio.Task[None]] = deque()

    async def start(self, work: Callable[[*Args], Coroutine[Any, Any, None]], *args: *Args) -> None:
        """Start `work`. If the pipeline is full, first wait for the oldest task, which may
        raise."""
        await self.finish(leave=self._depth - 1)
        self._running.append(asyncio.create_task(work(*args)))

    async def finish(self, leave: int = 0) -> None:
        while len(self._running) > leave:
            await self._running[0]
            self._running.popleft()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            if failure is None:
                await self.finish()
        finally:
            for task in self._running:
                task.cancel()
            await asyncio.gather(*self._running, return_exceptions=True)
