"""A client for a running daemon."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from typing import Any, Self, TypeVar

from shoal._api.methods import NodeMethods, StrPath
from shoal._config.location import find_repo
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DaemonAddress, find_daemon
from shoal._http.control.stopping import stop_daemon
from shoal._http.control.wire import Document
from shoal._runtime.threads import unblock
from shoal.errors import Unreachable
from shoal_protocol.buffers import Buffer

T = TypeVar("T")


class Client(NodeMethods):
    """The methods of `Node`, done by the daemon that runs on `repo`.

        async with shoal.Client() as daemon:
            cid = await daemon.add("dataset/")

    The daemon itself reads and writes the paths, with this process's umask. Raises Unreachable
    if none is running; after a restart, the next call finds the new one.
    """

    def __init__(self, repo: StrPath | None = None) -> None:
        self._repo = find_repo(repo)
        self._identity: Document | None = None

    async def start(self) -> Self:
        """Find the daemon. `async with` calls this."""
        self._identity = await self._perform("id", {}, None, None, None)
        return self

    async def close(self) -> None:
        """The daemon runs on."""
        self._identity = None

    async def stop(self, *, timeout: float = 30.0) -> None:
        """End the daemon, if one runs, and wait until its repo is free."""
        if daemon := find_daemon(self._repo):
            await unblock(lambda: stop_daemon(self._repo, daemon, timeout))

    def _describe(self) -> Document | None:
        return self._identity

    async def _perform(
        self,
        operation: str,
        arguments: Document,
        source: AsyncIterator[bytes] | None,
        sink: Callable[[Buffer], object] | None,
        on_progress: Callable[[Document], object] | None,
    ) -> Document:
        if (daemon := find_daemon(self._repo)) is None:
            raise Unreachable(f"no daemon is running on {self._repo}. Start `shoal daemon`.")
        return await call_daemon(daemon, operation, arguments, source, sink, on_progress)


async def call_daemon(
    daemon: DaemonAddress,
    operation: str,
    arguments: Document,
    source: AsyncIterator[bytes] | None,
    sink: Callable[[Buffer], object] | None,
    on_progress: Callable[[Document], object] | None,
) -> Document:
    request, bridge = ControlRequest(daemon), _Bridge()
    pieces = bridge.pull(source) if source else None
    report = partial(bridge.call, on_progress) if on_progress else None
    try:
        return await unblock(lambda: request.run(operation, arguments, pieces, sink, report))
    finally:
        request.abort()
        await bridge.close()


class _Bridge:
    """Lets a request's threads use the caller's stream and callback, on the caller's loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._closed = False

    def pull(self, source: AsyncIterator[bytes]) -> Iterator[bytes]:
        while (piece := self._run(lambda: anext(source, None))) is not None:
            yield piece

    def call(self, callback: Callable[[Document], object], event: Document) -> None:
        async def call() -> None:
            if isinstance(result := callback(event), Awaitable):
                await result

        self._run(call)

    async def close(self) -> None:
        self._closed = True
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _run(self, work: Callable[[], Awaitable[T]]) -> T:
        async def tracked() -> T:
            task = asyncio.current_task()
            if self._closed or task is None:
                raise asyncio.CancelledError
            self._tasks.add(task)
            task.add_done_callback(self._tasks.discard)
            return await work()

        return asyncio.run_coroutine_threadsafe(tracked(), self._loop).result()
