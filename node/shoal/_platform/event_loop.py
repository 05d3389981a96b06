"""Makes a process of our own fit to run a node. The library does none of this to its host."""

import asyncio
import gc
import resource
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import uvloop

from shoal._platform.allocator import keep_freed_buffers

T = TypeVar("T")

WANTED_DESCRIPTORS = 65536
YOUNG_OBJECTS = 20_000
"""Allocations between collections. Most of a node's objects die by their reference count."""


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
    stopping = asyncio.Event()

    def stop() -> None:
        if not stopping.is_set():
            stopping.set()
            task.cancel()
        # Another Ctrl-C ends the process at once, which the store is made to survive.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGTERM, stop)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under `nohup`.
        loop.add_signal_handler(signal.SIGHUP, stop)
    return await task


def _raise_descriptor_limit() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = WANTED_DESCRIPTORS if hard == resource.RLIM_INFINITY else min(hard, WANTED_DESCRIPTORS)
    if 0 <= soft < wanted:
        with suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
