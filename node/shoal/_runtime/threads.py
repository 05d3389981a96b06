"""Blocking work that must not delay a cancellation, kept off the event loop."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from typing import TypeVar

from shoal._runtime.environment import Environment

T = TypeVar("T")


async def in_thread(work: Callable[[], T]) -> T:
    """Run `work` on a daemon thread of its own.

    A pipe can block for ever, so neither a cancellation nor the exit of the process may wait for
    the work. That rules out asyncio's executor, whose threads are joined at exit.
    """
    outcome: Future[T] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work())
            except BaseException as error:  # noqa: BLE001  (the caller gets it)
                outcome.set_exception(error)

    threading.Thread(target=run, name="shoal-stream", daemon=True).start()
    return await asyncio.wrap_future(outcome)


async def iterate_in_thread(pieces: Iterator[bytes]) -> AsyncIterator[bytes]:
    while (piece := await in_thread(lambda: next(pieces, None))) is not None:
        yield piece


async def run_in_steps(env: Environment, steps: Iterator[None]) -> None:
    """A thread cannot be cancelled, so long blocking work goes to one a step at a time."""
    while await env.offload(lambda: next(steps, True)) is None:
        pass
