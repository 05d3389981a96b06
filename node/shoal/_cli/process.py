"""Makes a process of our own fit to run a node. The library does none of this to its host."""

import asyncio
import gc
import resource
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from shoal._runtime.allocator import keep_freed_buffers

T = TypeVar("T")

WANTED_DESCRIPTORS = 65536
YOUNG_OBJECTS = 20_000
"""Allocations between collections. Most of a node's objects die by their reference count."""
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_node(main: Coroutine[Any, Any, T]) -> T:
    """A signal to stop cancels `main`. Unless that catches it, KeyboardInterrupt comes out."""
    keep_freed_buffers()
    _raise_descriptor_limit()
    # What is loaded by now lasts as long as the process, so the collector need not walk it.
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS)
    try:
        return uvloop.run(_until_stopped(main))
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


async def _until_stopped(main: Coroutine[Any, Any, T]) -> T:
    loop, task = asyncio.get_running_loop(), asyncio.create_task(main)
    # Under `nohup` a hang-up is ignored, and stays so.
    numbers = [
        n for n in _STOP_SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN
    ]

    def stop() -> None:
        task.cancel()
        # A second signal ends the process at once, which the store is made to survive.
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    for number in numbers:
        loop.add_signal_handler(number, stop)
    return await task


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, WANTED_DESCRIPTORS)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
