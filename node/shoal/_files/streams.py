"""Plumbing between what users hand over, worker threads and the store."""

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
"""Work crosses to a thread or to the store in batches up to these sizes, to spread that cost."""


async def pieces_of(source: InputStream, size: int) -> AsyncGenerator[Buffer, None]:
    """The source in pieces of `size` bytes, however it arrives. The last may be shorter."""
    gathered = bytearray()
    async for data in only(source) if isinstance(source, bytes) else source:
        view = memoryview(data)
        while len(gathered) + len(view) >= size:
            piece, view = view[: size - len(gathered)], view[size - len(gathered) :]
            if gathered or not isinstance(data, bytes):  # Anything else may be reused under us.
                gathered += piece
                piece, gathered = memoryview(gathered).toreadonly(), bytearray()
            yield piece
        gathered += view
    if gathered:
        yield bytes(gathered)


async def only(data: bytes) -> AsyncGenerator[bytes, None]:
    yield data


class Pipeline:
    """Runs up to `depth` pieces of work in the background while the caller prepares the next."""

    def __init__(self, depth: int = 1) -> None:
        self._depth = depth
        self._running: deque[asyncio.Task[None]] = deque()

    async def start(self, work: Callable[[*Args], Coroutine[Any, Any, None]], *args: *Args) -> None:
        """Waits for room, and raises the error of the work that made it."""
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
