"""A node as its user runs it: a Core, the configuration it came from, and its HTTP ports."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Coroutine, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakSet

from shoal._config.load import Config
from shoal._config.tokens import GATEWAY_TOKEN_FILE, token_in
from shoal._node import Core, open_core
from shoal._runtime.progress import ProgressState
from shoal._store.repo.repo import Repo

if TYPE_CHECKING:
    from shoal._http.gateway.server import Gateway

T = TypeVar("T")

RECENT_FETCHES = 3


@dataclass
class Station:
    core: Core
    config: Config
    started: float
    """By the event loop's clock."""
    gateway: "Gateway | None" = None
    http: str | None = None
    control: str | None = None
    calls: dict[asyncio.Task[Any], ProgressState] = field(default_factory=dict)
    """The operations under way."""
    fetched: deque[ProgressState] = field(default_factory=lambda: deque(maxlen=RECENT_FETCHES))
    """The last that used the network, newest first. Most end before a dashboard could look."""
    stop_requested: asyncio.Event = field(default_factory=asyncio.Event)
    """Whoever opened the station closes it once this is set."""
    owns_process: bool = False
    """Whether the process ends with the node, as the daemon's does."""
    _cancelled: WeakSet[asyncio.Task[Any]] = field(default_factory=WeakSet)

    @property
    def repo(self) -> Repo:
        assert self.core.repo is not None
        return self.core.repo

    def identity(self) -> dict[str, Any]:
        host = self.core.host
        addrs = [str(address.with_peer(host.id)) for address in host.addrs]
        return {"peer_id": str(host.id), "addrs": addrs, "http": self.http, "control": self.control}

    def begin(self, work: Coroutine[Any, Any, T], progress: ProgressState) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self.calls[task] = progress
        task.add_done_callback(self._ended)
        return task

    async def cancel(self, tasks: Iterable[asyncio.Task[Any]]) -> None:
        """Cancel each at most once, since a second time would break off its clean-up, and wait."""
        if running := [task for task in tasks if not task.done()]:
            for task in running:
                if task not in self._cancelled:
                    self._cancelled.add(task)
                    task.cancel()
            await asyncio.wait(running)

    async def drain(self, seconds: float) -> None:
        """Give the operations and the gateway's requests under way this long to finish."""
        waits = [self.gateway.drain(seconds)] if self.gateway else []
        await asyncio.gather(*waits, *(asyncio.wait([t], timeout=seconds) for t in self.calls))

    def _ended(self, task: asyncio.Task[Any]) -> None:
        progress = self.calls.pop(task)
        if progress.fetched_bytes and progress.total_bytes:
            self.fetched.appendleft(progress)
        if not task.cancelled():
            task.exception()  # Seen, so that asyncio does not log it when the caller has gone.


@asynccontextmanager
async def open_station(
    config: Config, *, online: bool = True, gateway: bool = False, control: bool = False
) -> AsyncIterator[Station]:
    async with AsyncExitStack() as stack:
        core = await stack.enter_async_context(open_core(config.repo, config.settings, online))
        station = Station(core, config, asyncio.get_running_loop().time())
        if config.swarm:
            await core.env.offload(config.swarm.remember, config.repo)
        if gateway:
            from shoal._http.gateway.server import Gateway

            station.gateway = Gateway(core, token_in(config.repo / GATEWAY_TOKEN_FILE))
            stack.push_async_callback(station.gateway.close)
            station.http = await station.gateway.start()
        if control:
            from shoal._http.control.server import control_port

            station.control = await stack.enter_async_context(control_port(station))
        stack.push_async_callback(station.cancel, station.calls)
        yield station
