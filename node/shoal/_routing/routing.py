"""What the rest of a node asks of the DHT. It spans the LAN DHT and, if public, the WAN's."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from shoal._net import Connection, Host
from shoal._routing import searches
from shoal._routing.dht_client import Dht, Stats, complete
from shoal._routing.dht_node import DhtNode, TableView
from shoal._routing.provided_keys import ProvidedKeys, announceable
from shoal._routing.reprovider import Reprovider
from shoal._routing.search_report import SearchReport
from shoal._runtime import Emitter, Environment, Tasks, pulse
from shoal._settings import Settings
from shoal._store.interface import State, Store
from shoal.errors import Unreachable
from shoal_protocol import FormatError
from shoal_protocol.dht import Contact, DhtMessage, K, MessageType, position_of
from shoal_protocol.dht.scope import LAN, WAN, Scope
from shoal_protocol.dht.values import Validators
from shoal_protocol.formats import Cid
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

FETCHED_PAUSE_SECONDS = 0.05


class Routing:
    def __init__(
        self, host: Host, store: Store, state: State, settings: Settings, env: Environment
    ) -> None:
        self.validators = Validators()
        self.stats = Stats()
        self.on_peer = Emitter[PeerId]()
        """Called when a server enters a routing table, or changes its addresses."""
        self.provided = ProvidedKeys(store, settings, env)
        self.saved_peers: list[PeerId] = []
        """The DHT servers that the node knew when it last ran."""
        self._host = host
        self._settings = settings
        self._env = env
        self._tasks = Tasks()
        self._progress = asyncio.Event()  # pulsed when a record is placed or a table changes
        self._started = False
        self._reachable = False
        scopes = [LAN, WAN] if settings.public else [LAN]
        self.nodes = [self._make_node(scope, state) for scope in scopes]
        self._announced_addrs: dict[DhtNode, set[Multiaddr]] = {}

    async def start(self) -> None:
        """Call it once the host listens."""
        may_serve = self._settings.dht != "client" and self._host.listens
        for node in self.nodes:
            await node.start(may_serve=may_serve)
            self.saved_peers += [entry.contact.id for entry in node.dht.peers.table.entries()]
        self._started = True
        self._host.on_identified.subscribe(self._identified)
        self._host.on_addrs_changed.subscribe(self._addrs_changed)
        for node in self.nodes:
            self._announced_addrs[node] = set(node.dht.own_addrs)
            self._host.on_network_changed.subscribe(node.refresh.rejoin)
        for connection in self._host.connections():
            if connection.identified:
                self._identified(connection)
        self._choose_modes()
        if self._host.listens:
            self._tasks.spawn(self._start_publishing())

    async def bootstrap(self) -> None:
        """Join through the connected and the saved peers. Only a listening node waits for that."""
        joins = [self._tasks.spawn(node.refresh.join()) for node in self.nodes]
        if self._host.listens:
            await asyncio.wait(joins)

    async def close(self) -> None:
        await self._tasks.close()
        for node in self.nodes:
            await node.save()

    def set_reachable(self, reachable: bool) -> None:
        """Whether the public network is confirmed to be able to dial this node."""
        self._reachable = reachable
        if self._started:
            self._choose_modes()

    def forget(self, peer: PeerId) -> None:
        """For a peer that the gate now refuses."""
        for node in self.nodes:
            node.dht.peers.forget(peer)

    def table(self) -> list[TableView]:
        return [node.view() for node in self.nodes]

    @property
    def expects_peers(self) -> bool:
        """False if this node has no bootstrap peer and knows no DHT server, so it is alone."""
        known = (node.dht.peers for node in self.nodes)
        return bool(self._settings.bootstrap) or any(len(it.table) or it.lost for it in known)

    def had_no_answer_since(self, started: float) -> bool:
        """Whether this node expects peers, but no DHT server has answered since that loop time.

        A lookup that found nothing in that time does not show that there is nothing.
        """
        entries = (entry for node in self.nodes for entry in node.dht.peers.table.entries())
        return self.expects_peers and not any(entry.heard >= started for entry in entries)

    # Peers

    async def find_peer(self, peer: PeerId) -> PeerInfo:
        """The peer's addresses, which also go into the address book. Raises NotFound."""
        if peer == self._host.id:
            return self._own_info()
        return await searches.find_peer(self._host, self.nodes, peer)

    async def closest_peers(self, key: bytes) -> list[PeerInfo]:
        request, target = DhtMessage(MessageType.FIND_NODE, key), position_of(key)
        lookups = [node.dht.look_up(request, complete) for node in self.nodes]
        found = {each.id: each for one in await asyncio.gather(*lookups) for each in one.nearest()}
        nearest = sorted(found.values(), key=lambda contact: contact.position ^ target)[:K]
        # A peer that was already connected may have been asked without its addresses.
        return [PeerInfo(c.id, c.addrs or tuple(self._host.book.addrs(c.id))) for c in nearest]

    # Providers

    async def find_providers(
        self,
        key: bytes,
        *,
        include_self: bool = False,
        thorough: bool = False,
        report: SearchReport | None = None,
    ) -> AsyncGenerator[PeerInfo, None]:
        """The providers of a multihash, as they are found. Their addresses are remembered.

        A `thorough` search asks all of the nearest peers, even once it has found a provider.
        """
        report = report or SearchReport()
        if not announceable(key):
            report.answered = True  # Nobody can have announced it.
            return
        if include_self and await self.provided.includes(key):
            yield self._own_info()
        search = searches.ProviderSearch(self.nodes, key, report, thorough)
        for node in self.nodes:
            search.add_providers(node.server.providers.get(key, self._env.wall_time()))
        async with aclosing(search.results(self._tasks)) as providers:
            async for provider in providers:
                yield provider

    def announce(self, root: Cid) -> None:
        """Announce a root now, or once there is a peer, and for as long as its block is stored."""
        if self._host.listens and announceable(root.multihash):
            self.provided.roots[root.multihash] = root
            self._publish(root.multihash)

    def announce_fetched(self, root: Cid) -> None:
        """Announce a root after a short pause, so as not to delay the fetch's first bytes."""

        async def announce_soon() -> None:
            await asyncio.sleep(FETCHED_PAUSE_SECONDS)
            self.announce(root)

        if self._host.listens and announceable(root.multihash):
            self.provided.roots[root.multihash] = root
            self._tasks.spawn(announce_soon())

    async def announced(self, root: Cid) -> None:
        """Announce a root, and wait until peers hold its record. With no peers, wait for ever."""
        if not announceable(root.multihash):
            return
        if not self._host.listens:
            raise Unreachable(
                f"cannot announce {root}: this node listens nowhere, so no peer could fetch it. "
                "Run `shoal daemon`, which announces all that is pinned."
            )
        self.announce(root)
        while not self._is_placed(root.multihash):
            await self._progress.wait()

    def advertise(self, key: bytes) -> None:
        """Announce a multihash that names no block, as a rendezvous key."""
        self.provided.advertised[key] = None
        self._publish(key)

    def unadvertise(self, key: bytes) -> None:
        self.provided.advertised.pop(key, None)

    @property
    def backlog(self) -> int:
        """Keys that wait to be announced."""
        reproviders = self._ready_reproviders() or [self.nodes[0].reprovider]
        return max(reprovider.backlog for reprovider in reproviders)

    # Values

    async def put_value(self, key: bytes, value: bytes) -> int:
        """Store a value here and at the nearest peers. Returns how many peers took it.

        Raises FormatError.
        """
        for node in self.nodes:
            node.server.put_value(key, value, self._host.id)
        puts = [searches.put_value(node.dht, key, value) for node in self.nodes]
        return sum(await asyncio.gather(*puts))

    async def get_value(self, key: bytes, report: SearchReport | None = None) -> bytes | None:
        """The best valid value. Near peers that lack it are sent it, in the background.

        None means that there is no value only if `report` then says that somebody answered.
        """
        search = searches.ValueSearch(self.validators, key, self.local_value(key))
        best = await search.run(self.nodes, report or SearchReport())
        for node in self.nodes:
            if best is not None and node.server.values.get(key, self._env.wall_time()):
                with suppress(FormatError):  # The value may have just expired.
                    node.server.put_value(key, best, self._host.id)
        return best

    def local_value(self, key: bytes) -> bytes | None:
        held = (node.server.values.get(key, self._env.wall_time()) for node in self.nodes)
        valid = [value for value in held if value is not None]
        return self.validators.best(key, valid) if valid else None

    def _make_node(self, scope: Scope, state: State) -> DhtNode:
        dht = Dht(self._host, scope, self._settings, self._tasks, self.stats)
        dht.peers.on_change.subscribe(self._table_changed)
        swarm_key = self._settings.swarm_key
        node = DhtNode(dht, self.provided, self.validators, state, swarm_key, self._env)
        node.reprovider.on_placed.subscribe(lambda: pulse(self._progress))
        return node

    async def _start_publishing(self) -> None:
        try:
            await self.provided.load_pins()
        finally:
            for node in self.nodes:
                node.reprovider.start()

    def _publish(self, key: bytes) -> None:
        if self._started:
            for node in self.nodes:
                node.reprovider.add(key)

    def _ready_reproviders(self) -> list[Reprovider]:
        return [node.reprovider for node in self.nodes if node.dht.can_announce]

    def _is_placed(self, key: bytes) -> bool:
        reproviders = self._ready_reproviders()
        return bool(reproviders) and all(reprovider.has_placed(key) for reprovider in reproviders)

    def _choose_modes(self) -> None:
        mode = self._settings.dht if self._host.listens else "client"
        for node in self.nodes:
            dialable = self._reachable or not node.dht.scope.public
            node.server.set_serving(mode == "server" or (mode == "auto" and dialable))

    def _identified(self, connection: Connection) -> None:
        for node in self.nodes:
            node.dht.peers.consider(connection)

    def _table_changed(self, contact: Contact, is_member: bool) -> None:
        pulse(self._progress)
        if is_member:
            self.on_peer.emit(contact.id)

    def _addrs_changed(self) -> None:
        for node in self.nodes:
            if (addrs := set(node.dht.own_addrs)) != self._announced_addrs[node]:
                self._announced_addrs[node] = addrs
                node.reprovider.renew()

    def _own_info(self) -> PeerInfo:
        return PeerInfo(self._host.id, tuple(self._host.addrs))
