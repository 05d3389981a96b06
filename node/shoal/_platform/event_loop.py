"""Starting an event loop, and tuning a process whose only job is to run a node.

The library tunes no process and handles no signal, so it leaves its host program alone.
"""

import asyncio
import gc
import resource
import signal
import socket
import sys
import threading
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import uvloop

T = TypeVar("T")

WANTED_DESCRIPTORS = 65536
YOUNG_OBJECTS = 20_000
"""Allocations between collections. Most of a node's objects die by their reference count."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MIB = 1024 * 1024

run_loop = uvloop.run


def run_node(main: Coroutine[Any, Any, T]) -> T:
    """A signal to stop cancels `main`. Unless that catches it, KeyboardInterrupt comes out."""
    tune_process()
    try:
        return run_loop(_until_stopped(main))
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def tune_process() -> None:
    _keep_freed_buffers()
    _raise_descriptor_limit()
    # What is loaded by now lasts as long as the process, so the collector need not walk it.
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS)


@contextmanager
def interrupt_on_signals() -> Iterator[None]:
    """For a main thread without a loop: a signal to stop raises KeyboardInterrupt there, once."""

    def stop(number: int, frame: object) -> None:
        for each in before:
            signal.signal(each, lambda *_: None)
        raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = {number: signal.getsignal(number) for number in numbers}
    for number in before:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def interrupt_main_thread() -> None:
    """As a signal to stop does, even if that thread waits for a lock."""
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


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


def _keep_freed_buffers() -> None:
    """Have glibc reuse block-sized buffers.

    Left alone, it hands each back to the kernel, and faults the next one in page by page.
    """
    import ctypes

    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt:
        mallopt(_M_MMAP_THRESHOLD, 8 * _MIB)
        mallopt(_M_TRIM_THRESHOLD, 48 * _MIB)
        mallopt(_M_ARENA_MAX, 1)  # Or each thread would keep that much to itself.


def renew_resolver_threads() -> None:
    """As a process exits, libuv joins the threads of its resolver, and crashes if they were the
    parent's. A lookup makes it start new ones. This one is numeric, and sends nothing."""
    loop = uvloop.new_event_loop()
    loop.run_until_complete(loop.getaddrinfo("127.0.0.1", 0, flags=socket.AI_NUMERICHOST))
    loop.close()
