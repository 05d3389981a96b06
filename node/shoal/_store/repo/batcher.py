"""Gathering calls that come together into one job for a thread."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Batcher(Generic[T, R]):
    """Nobody waits for company: a batch is what came in one turn of the loop, or while every
    lane was busy."""

    def __init__(
        self, start: Callable[[list[T]], asyncio.Future[list[R]]], lanes: int, most: int
    ) -> None:
        self._start = start
        self._free_lanes = lanes
        self._most = most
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
        while self._waiting and self._free_lanes:
            taken = (self._waiting.popleft() for _ in range(min(self._most, len(self._waiting))))
            if batch := {future: item for item, future in taken if not future.done()}:
                self._free_lanes -= 1
                job = self._start(list(batch.values()))
                job.add_done_callback(partial(self._finished, list(batch)))

    def _finished(self, futures: list[asyncio.Future[R]], job: asyncio.Future[list[R]]) -> None:
        self._free_lanes += 1
        self._dispatch()
        error = job.exception()
        for number, future in enumerate(futures):
            if future.done():
                continue
            if error:
                future.set_exception(error)
            else:
                future.set_result(job.result()[number])
