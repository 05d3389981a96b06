"""`Node` and `Client` without `await`.

Each has an event loop on a thread of its own, so it works where a loop is running already, as
in a notebook, and may be shared between threads.
"""

import asyncio
import functools
import io
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

import uvloop

from shoal._api.calls import Calls, StrPath, not_running
from shoal._api.client import Client
from shoal._api.file import MIN_READ_AHEAD_BYTES, File
from shoal.errors import ShoalError

P = ParamSpec("P")
T = TypeVar("T")


class _LoopThread:
    def __init__(self) -> None:
        started: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()

        async def idle() -> None:
            stop = asyncio.Event()
            started.set_result((asyncio.get_running_loop(), stop))
            await stop.wait()

        self._thread = threading.Thread(
            target=lambda: uvloop.run(idle()), name="shoal", daemon=True
        )
        self._thread.start()
        self._loop, self._stop = started.result()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        if threading.current_thread() is self._thread:
            work.close()
            raise ShoalError("a progress callback cannot call the node: it would wait for itself.")
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # After Ctrl-C.

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()


def _blocking(
    method: Callable[Concatenate[Calls, P], Coroutine[Any, Any, T]],
) -> "Callable[Concatenate[_BlockingCalls, P], T]":
    @functools.wraps(method)
    def call(self: "_BlockingCalls", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return self._running().run(method(self._calls, *args, **kwargs))

    return call


class _BlockingCalls:
    def __init__(self, calls: Calls) -> None:
        self._calls = calls
        self._thread: _LoopThread | None = None

    def start(self) -> Self:
        """Returns once it is ready. `with` calls this."""
        if self._thread is None:
            self._thread = _LoopThread()
            try:
                self._thread.run(self._calls.start())
            except BaseException:
                self.close()
                raise
        return self

    def close(self) -> None:
        """Cancel what is under way, and end the thread."""
        thread, self._thread = self._thread, None
        if thread is not None:
            try:
                thread.run(self._calls.close())
            finally:
                thread.close()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *failure: object) -> None:
        self.close()

    @property
    def id(self) -> str:
        """The node's peer ID."""
        return self._calls.id

    @property
    def addrs(self) -> list[str]:
        """The node's addresses, each ending in /p2p/ID."""
        return self._calls.addrs

    @property
    def http(self) -> str | None:
        """The gateway's URL, if the node has one."""
        return self._calls.http

    def open(
        self, target: str, *, peers: Sequence[str] = (), timeout: float = 30.0
    ) -> io.BufferedReader:
        """A seekable binary file, for any library that takes one."""
        file = self._running().run(self._calls._open(target, peers, timeout))
        return io.BufferedReader(_RawFile(self, file), MIN_READ_AHEAD_BYTES)

    add = _blocking(Calls.add)
    get = _blocking(Calls.get)
    read = _blocking(Calls.read)
    stat = _blocking(Calls.stat)
    ls = _blocking(Calls.ls)
    pin = _blocking(Calls.pin)
    unpin = _blocking(Calls.unpin)
    pins = _blocking(Calls.pins)
    gc = _blocking(Calls.gc)
    connect = _blocking(Calls.connect)
    peers = _blocking(Calls.peers)
    providers = _blocking(Calls.providers)
    files = _blocking(Calls.files)
    publish_name = _blocking(Calls.publish_name)
    resolve_name = _blocking(Calls.resolve_name)
    invite = _blocking(Calls.invite)
    status = _blocking(Calls.status)

    def _running(self) -> _LoopThread:
        if self._thread is None:
            raise not_running()
        return self._thread


class BlockingNode(_BlockingCalls):
    """`Node`, with the same arguments and methods, for code that is not async.

        with shoal.BlockingNode("repo") as node:
            cid = node.add("dataset/")

    In a notebook, `node = shoal.BlockingNode("repo").start()` and later `node.close()`.
    Ctrl-C cancels a call. Progress callbacks run on the node's thread.
    """

    def __init__(
        self,
        repo: StrPath | None = None,
        *,
        listen: Sequence[str] | None = None,
        bootstrap: Sequence[str] | None = None,
        **settings: object,
    ) -> None:
        from shoal._api.node import Node

        super().__init__(Node(repo, listen=listen, bootstrap=bootstrap, **settings))


class BlockingClient(_BlockingCalls):
    """`Client`, with the same argument and methods, for code that is not async."""

    def __init__(self, repo: StrPath | None = None) -> None:
        super().__init__(Client(repo))


class _RawFile(io.RawIOBase):
    def __init__(self, owner: _BlockingCalls, file: File) -> None:
        self._owner = owner
        self._file = file
        self.size = file.size

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def readall(self) -> bytes:
        return self._owner._running().run(self._file.read())

    def readinto(self, buffer: Any) -> int:
        data = self._owner._running().run(self._file.read(len(buffer)))
        buffer[: len(data)] = data
        return len(data)
