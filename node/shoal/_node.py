"""A running node: its parts, wired together. Every feature is written against this."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from shoal._catalogue.catalogue import Catalogue
from shoal._discovery.autonat import AutoNat
from shoal._discovery.bootstrap import Bootstrap
from shoal._exchange.exchange import Exchange
from shoal._exchange.gateways import Gateways
from shoal._exchange.session import Session
from shoal._ipns.name_system import NameSystem
from shoal._net.host import Host
from shoal._net.tcp import TcpTransport
from shoal._net.transport import Transport
from shoal._routing.routing import Routing
from shoal._runtime.environment import Environment
from shoal._runtime.memory import MemoryBudget
from shoal._runtime.progress import ProgressState
from shoal._runtime.tasks import Tasks
from shoal._settings import Settings
from shoal._store.interface import Lease, State, Store
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.keys import PrivateKey
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates
    from shoal._store.repo.repo import Repo


class _Service(Protocol):
    async def start(self) -> None: ...

    async def close(self) -> None: ...


class Core:
    """The transport, store and environment come from outside, so the simulator runs this too."""

    repo: "Repo | None" = None
    delegates: "Delegates | None" = None

    def __init__(
        self,
        settings: Settings,
        key: PrivateKey,
        store: Store,
        state: State,
        transport: Transport,
        env: Environment,
        *,
        online: bool = True,
    ) -> None:
        if settings.swarm_key:  # A private node never contacts the public network.
            settings = replace(settings, public=False, gateways=(), routers=())
        self.settings = settings
        self.store = store
        self.state = state
        self.env = env
        self.online = online
        self.tasks = Tasks()
        self.sessions: dict[Session, None] = {}
        self.budget = MemoryBudget(settings.memory_budget)
        self.host = Host(key, transport, settings, env)
        self.exchange = Exchange(self.host, store, self.budget, settings, env)
        self.routing = Routing(self.host, store, state, settings, env)
        self.names = NameSystem(self)
        self.catalogue = Catalogue(self)
        self.autonat = AutoNat(self)
        self._exits = AsyncExitStack()
        self._exits.push_async_callback(self.host.close)
        self._exits.push_async_callback(self.exchange.close)

    @property
    def transfers(self) -> list[ProgressState]:
        return list(dict.fromkeys(session.progress for session in self.sessions))

    async def start(self) -> None:
        """Returns once the node listens and has tried its bootstrap peers. Close it regardless."""
        services: list[_Service] = [self.names, self.catalogue]
        if self.online:
            bootstrap = Bootstrap(self.host, self.settings.bootstrap, self.routing.bootstrap)
            self._use_delegates()
            await self.host.start()
            services = [self.routing, *services, self.autonat, *self._mdns(), bootstrap]
        for service in services:
            self._exits.push_async_callback(service.close)
            await service.start()

    async def close(self) -> None:
        await self.tasks.close()
        await self._exits.aclose()

    def session(
        self,
        timeout: float | None = 30.0,
        local: bool = False,
        peers: Sequence[Multiaddr] = (),
        lease: Lease | None = None,
        cache: bool = True,
        progress: ProgressState | None = None,
    ) -> Session:
        """For `async with`. `timeout` counts time without progress; `local` forbids the network.

        Fetched blocks go to `lease`, or else to the store's cache while it has room.
        """
        for addr in peers:
            self.host.require_dialable(addr)
        return Session(
            self,
            timeout=timeout,
            local=local,
            peers=peers,
            lease=lease,
            cache=cache,
            progress=progress,
        )

    def stored(self, root: Cid) -> None:
        """A whole DAG has been added or fetched."""
        self.routing.announce(root)
        self.catalogue.stored(root)
        self.exchange.recheck()

    def _use_delegates(self) -> None:
        if self.settings.gateways or self.settings.routers:
            from shoal._delegated.client import Delegates

            self.delegates = Delegates(self.settings)
            self._exits.push_async_callback(self.delegates.close)
            self.exchange.gateways = Gateways(self.exchange, self.delegates)

    def _mdns(self) -> list[_Service]:
        if not self.settings.mdns:
            return []
        from shoal._discovery.mdns import Mdns

        return [Mdns(self)]


@asynccontextmanager
async def open_core(path: Path, settings: Settings, online: bool = True) -> AsyncIterator[Core]:
    """A node on a repo and the real network. Unless `online`, it neither listens nor dials."""
    from shoal._store.repo.repo import Repo

    env = Environment()
    async with AsyncExitStack() as exits:
        repo = await Repo.open(path, settings, env)
        exits.push_async_callback(repo.close)
        transport = TcpTransport(repo.key, settings)
        core = Core(settings, repo.key, repo.store, repo.state, transport, env, online=online)
        core.repo = repo
        exits.push_async_callback(core.close)
        await core.start()
        yield core
