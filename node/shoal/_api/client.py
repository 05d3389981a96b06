"""A client for a running daemon."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar

from shoal._api.methods import NodeMethods, StrPath, raise_warnings
from shoal._config.location import find_repo
from shoal._defaults import TIMEOUT_SECONDS
from shoal._errors import NodeStopped
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DAEMON_POLL_SECONDS, DaemonAddress, find_daemon
from shoal._http.control.stopping import stop_daemon
from shoal._operations.network import ShowId
from shoal._operations.operation import Operation
from shoal._operations.types import Json, NodeIdentity, Out, Streams
from shoal._runtime.threads import in_thread
from shoal.errors import Unreachable

T = TypeVar("T")


class Client(NodeMethods):
    """The methods of `Node`, done by the daemon that runs on `repo`.

        async with shoal.Client() as daemon:
            cid = await daemon.add("dataset/")

    The daemon itself reads and writes the paths, with this process's umask. Raises Unreachable
    if none is running; after a restart, the next call finds the new one.
    """

    _repo: str

    def __init__(self, repo: StrPath | None = None) -> None:
        self._repo = find_repo(repo)
        self._identity: NodeIdentity | None = None

    async def start(self) -> Self:
        """Find the daemon. `async with` calls this."""
        self._identity = await self._perform(ShowId(), Streams())
        return self

    async def close(self) -> None:
        """The daemon runs on."""
        self._identity = None

    async def stop(self, *, timeout: float = TIMEOUT_SECONDS) -> None:
        """End the daemon, if one runs, and wait until its repo is free."""
        if daemon := find_daemon(self._repo):
            answer = await in_thread(lambda: stop_daemon(self._repo, daemon, timeout))
            raise_warnings(answer, stacklevel=2)

    def _describe(self) -> NodeIdentity | None:
        return self._identity

    async def _perform(self, request: Operation[Json, Out], streams: Streams[Out]) -> Json:
        if (daemon := find_daemon(self._repo)) is None:
            raise Unreachable(f"no daemon is running on {self._repo}. Start `shoal daemon`.")
        while request.is_lasting:
            with suppress(NodeStopped):
                return await call_daemon(daemon, request, streams)
            while not (restarted := find_daemon(self._repo)) or restarted == daemon:
                await asyncio.sleep(DAEMON_POLL_SECONDS)
            daemon = restarted
            request.prepare_to_resume()
        return await call_daemon(daemon, request, streams)


async def call_daemon(
    daemon: DaemonAddress, request: Operation[Json, Out], streams: Streams[Out]
) -> Json:
    control, bridge = ControlRequest(daemon), _Bridge()
    pieces = bridge.pull(streams.source) if streams.source else None
    report = partial(bridge.call, streams.on_progress) if streams.on_progress else None
    sink = streams.sink
    if sink and request.is_lasting:  # Its events go to the user's callback.
        sink = partial(bridge.call, sink)
    try:
        return await in_thread(lambda: control.run(request, pieces, sink, report))
    finally:
        control.abort()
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

    def call(self, callback: Callable[[T], object], event: T) -> None:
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
