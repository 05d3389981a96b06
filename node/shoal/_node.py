"""One running node: it builds the parts, gives each what it needs, and starts and stops them.

No part imports this module. Where a part must tell one above it, it emits an event, and the
subscriptions are made here.
"""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from shoal._catalogue.catalogue import Catalogue
from shoal._discovery.bootstrap import Bootstrap
from shoal._exchange.exchange import Exchange
from shoal._exchange.session import Sessions
from shoal._files.download.downloader import Downloader
from shoal._files.importing.car_importer import CarImporter
from shoal._files.importing.importer import Importer
from shoal._files.pinning import Pinner
from shoal._files.resolver import PathResolver
from shoal._ipns.name_system import NameSystem
from shoal._membership.membership import Membership
from shoal._membership.saved import HeldInvite
from shoal._nat.traversal import Traversal
from shoal._net import Host
from shoal._net.tcp import TcpTransport
from shoal._net.transport import DirectTransport
from shoal._replication.copier import Copier
from shoal._replication.replication import Replication
from shoal._replication.service import ReplicaService
from shoal._routing.routing import Routing
from shoal._runtime import Emitter, Environment, MemoryBudget
from shoal._settings import Settings
from shoal._store.interface import State, Store
from shoal._store.repo.repo import Repo
from shoal._versions.publishing.publisher import FolderPublisher
from shoal._versions.pulling.puller import Puller
from shoal._versions.status import FolderStatuses
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PrivateKey

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates


class _Service(Protocol):
    async def start(self) -> None: ...

    async def close(self) -> None: ...


class Core:
    """The transport, store and environment come from outside, so the simulator runs this too."""

    def __init__(
        self,
        settings: Settings,
        key: PrivateKey,
        store: Store,
        state: State,
        transport: DirectTransport,
        env: Environment,
        *,
        repo: Repo | None = None,
        online: bool = True,
        invite: HeldInvite | None = None,
    ) -> None:
        if settings.swarm_key:  # A private node never contacts the public network.
            settings = replace(settings, public=False, gateways=(), routers=())
        self.settings, self.env, self.online = settings, env, online
        self.store, self.state, self.repo = store, state, repo
        self.on_stored = Emitter[Cid]()
        """A whole DAG has been added or fetched."""

        self.budget = MemoryBudget(settings.memory_budget)
        self.host = Host(key, [transport], settings, env)
        self.exchange = Exchange(self.host, store, self.budget, settings, env)
        self.routing = Routing(self.host, store, state, settings, env)
        self.membership: Membership | None = None
        if settings.swarm_key:
            find_peer = self.routing.find_peer
            self.membership = Membership(self.host, state, settings, env, invite, find_peer)
            self.membership.on_left.subscribe(self.routing.forget)
        self.traversal = Traversal(self.host, transport, settings, env)
        self.autonat = self.traversal.autonat
        self.delegates = _make_delegates(settings) if online else None
        self.names = NameSystem(self.host, self.routing, state, settings, env)
        self.sessions = Sessions(self.exchange, self.routing, self.delegates, online)
        self.catalogue = Catalogue(self.exchange, self.routing, state, env)
        self.resolver = PathResolver(self.sessions, self.names, self.catalogue.names.resolve)
        self.importer = Importer(store, self.budget, env, self.on_stored)
        self.pinner = Pinner(store, self.resolver, env, self.on_stored)
        self.car_importer = CarImporter(store, self.resolver, self.pinner, env)
        protected_files = {
            "the repo": repo.path if repo else None,
            "the gateway's certificate": settings.tls_cert,
            "the gateway's key": settings.tls_key,
        }
        self.downloader = Downloader(
            store, self.resolver, self.pinner, env, protected_files, settings.write_once_above
        )
        self.replication: Replication | None = None
        if self.membership:
            copier = Copier(store, self.sessions, settings, env, self.on_stored)
            service = ReplicaService(self.host, self.membership, copier, state, settings, env)
            self.replication = Replication(service)
        self.publisher = FolderPublisher(store, self.catalogue, self.budget, env, self.on_stored)
        self.puller = Puller(
            store.checkouts,
            self.resolver,
            self.catalogue,
            self.routing,
            env,
            self.downloader.protected,
        )
        self.folders = FolderStatuses(env)

        self.on_stored.subscribe(self.routing.announce)
        self.on_stored.subscribe(self.catalogue.on_stored)
        self.on_stored.subscribe(lambda _: self.exchange.recheck())
        self.sessions.on_fetched.subscribe(self.catalogue.on_stored)
        self.autonat.on_reachability.subscribe(self.routing.set_reachable)

        self._exits = AsyncExitStack()
        if self.membership:  # Last, so that it saves all that peers have sent.
            self._exits.push_async_callback(self.membership.close)
        self._exits.push_async_callback(self.host.close)
        self._exits.push_async_callback(self.exchange.close)
        if self.delegates:
            self.exchange.use_gateways(self.delegates)
            self._exits.push_async_callback(self.delegates.close)

    async def start(self) -> None:
        """Returns once the node listens and has tried its bootstrap peers. Call `close` even
        if this raises."""
        services: list[_Service] = [self.names, self.catalogue]
        if membership := self.membership:  # First, or the gate would be open for a moment.
            await (membership.start() if self.online else membership.start_offline())
        if self.online:
            bootstrap = Bootstrap(self.host, self.settings.bootstrap, self.routing.bootstrap)
            await self.host.start()
            services = [self.routing, *services, self.traversal, *self._mdns(), bootstrap]
        for service in services:
            self._exits.push_async_callback(service.close)
            if self.online:  # Offline, names and the catalogue can still be read and changed.
                await service.start()
        if membership and self.online:
            await membership.finish_joining(self.routing.saved_peers)
        await self.traversal.first_reservations()
        if self.replication:
            self._exits.push_async_callback(self.replication.service.close)
            await self.replication.service.start(online=self.online)

    async def close(self) -> None:
        await self._exits.aclose()

    def _mdns(self) -> list[_Service]:
        if not self.settings.mdns:
            return []
        from shoal._discovery.mdns import Mdns  # zeroconf is slow to import.

        return [Mdns(self.host, self.settings.swarm_key, self.env)]


def _make_delegates(settings: Settings) -> "Delegates | None":
    if not (settings.gateways or settings.routers):
        return None
    from shoal._delegated.client import Delegates  # aiohttp is slow to import.

    return Delegates(settings)


@asynccontextmanager
async def open_core(
    path: Path, settings: Settings, online: bool = True, invite: HeldInvite | None = None
) -> AsyncIterator[Core]:
    """A node on a repo and the real network. Unless `online`, it neither listens nor dials."""
    env = Environment()
    async with AsyncExitStack() as exits:
        repo = await Repo.open(path, settings, env)
        exits.push_async_callback(repo.close)
        tcp = TcpTransport(repo.key, settings)
        core = Core(
            settings,
            repo.key,
            repo.store,
            repo.state,
            tcp,
            env,
            repo=repo,
            online=online,
            invite=invite,
        )
        exits.push_async_callback(core.close)
        await core.start()
        yield core
