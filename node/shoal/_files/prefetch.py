"""Walks of a DAG, in order, that fetch blocks before the caller needs them. They are for streams.

The caller decodes each block and hands back the steps below it, so the walks know nothing about
codecs. `tree_walk.py` has the walk that fetches from all branches at once.
"""

from collections import deque
from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack
from itertools import islice
from typing import Any, Generic, NamedTuple, Self, TypeVar

from shoal._exchange.session import Session
from shoal_protocol import Buffer
from shoal_protocol.formats import MAX_BLOCK_BYTES, Cid
from shoal_protocol.formats.path_cursor import check_depth

T = TypeVar("T")

ORDERED_AHEAD_BLOCKS = 1024


class Step(NamedTuple, Generic[T]):
    """A block for a walk to visit."""

    cid: Cid
    context: T
    """Whatever the caller wants back with the block."""
    size: int | None = None
    """The size of the block and all blocks under it, if known."""
    read: bool = True
    """If False, the block is fetched when missing but is not read: the caller gets empty bytes."""

    @property
    def block_size(self) -> int | None:
        return self.size if self.size and self.size <= MAX_BLOCK_BYTES else None


class InOrder(AsyncIterator[tuple[Step[T], Buffer]], Generic[T]):
    """The blocks of `steps`, fetched ahead of the reader."""

    def __init__(self, session: Session, steps: Iterable[Step[T]]) -> None:
        self._session = session
        self._steps = iter(steps)
        self._ready: deque[tuple[Any, Cid, Buffer | None]] = deque()
        self._closing = ExitStack()

    def __enter__(self) -> Self:
        self._fetch = self._closing.enter_context(self._session.fetch(ordered=True))
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    async def __anext__(self) -> tuple[Step[T], Buffer]:
        while not self._ready:
            for step in islice(self._steps, ORDERED_AHEAD_BLOCKS - len(self._fetch)):
                self._fetch.add(step.cid, step, step.block_size, step.read)
            if not len(self._fetch):
                raise StopAsyncIteration
            self._ready.extend(await self._fetch.take())
        step, _, block = self._ready.popleft()
        return step, block or b""


class DepthFirst(AsyncIterator[tuple[Step[T], Buffer]], Generic[T]):
    """Starts at a block that the caller already has. Steps given to `descend` are taken next."""

    def __init__(self, session: Session, step: Step[T], block: Buffer) -> None:
        self._session = session
        self._first = [(step, block)]
        self._levels: list[InOrder[T]] = []

    def descend(self, steps: Iterable[Step[T]]) -> None:
        if steps := list(steps):
            check_depth(len(self._levels) + 1)
            self._levels.append(InOrder(self._session, steps).__enter__())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while self._levels:
            self._levels.pop().__exit__()

    async def __anext__(self) -> tuple[Step[T], Buffer]:
        if self._first:
            return self._first.pop()
        while self._levels:
            if found := await anext(self._levels[-1], None):
                return found
            self._levels.pop().__exit__()
        raise StopAsyncIteration
