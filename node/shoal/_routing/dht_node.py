"""This node's part in one DHT: client, server, reprovider, table refresh and saved state."""

import asyncio
import logging
from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from shoal._net.isolation import no_peers
from shoal._routing.dht_client import Dht
from shoal._routing.provided_keys import ProvidedKeys
from shoal._routing.reprovider import Reprovider
from shoal._routing.search_report import SearchReport
from shoal._routing.server import DhtServer
from shoal._routing.table_members import TableMembers
from shoal._routing.table_refresh import TableRefresh
from shoal._runtime import Environment
from shoal._store.interface import State
from shoal.errors import ShoalError
from shoal_protocol import FormatError
from shoal_protocol.dht import Lookup
from shoal_protocol.dht.values import Validators
from shoal_protocol.wire import PeerInfo

EXPIRY_SWEEP_SECONDS = 3600.0

SAVE_DELAY_SECONDS = 1.0
MIN_SAVE_PAUSE_SECONDS = 5.0
WRITE_BYTES_PER_SECOND = 50_000
"""A document is rewritten whole, so a large one is saved more rarely."""

log = logging.getLogger("shoal.dht")


class TableView(NamedTuple):
    name: str
    serving: bool
    buckets: list[list[PeerInfo]]
    """Bucket n has the peers that share n leading bits with us. The last has all nearer ones."""
    provider_records: int
    values: int


class DhtNode:
    def __init__(
        self,
        dht: Dht,
        provided: ProvidedKeys,
        validators: Validators,
        state: State,
        swarm_key: bytes | None,
        env: Environment,
    ) -> None:
        self.dht = dht
        self.server = DhtServer(dht, provided, validators, env)
        self.reprovider = Reprovider(dht, provided, env)
        self.refresh = TableRefresh(dht, env.random)
        # Each private swarm has its own saved state, so that a repo that joins one does not dial
        # the peers that it knew before.
        swarm = "" if swarm_key is None else "-" + sha256(b"dht" + swarm_key).hexdigest()[:8]
        self._peers = Snapshot(state, f"dht-{dht.scope.name}{swarm}-peers", dht.peers)
        self._records = Snapshot(state, f"dht-{dht.scope.name}{swarm}-records", self.server)
        self._documents = [self._peers]
        dht.peers.on_change.subscribe(lambda *_: self._peers.touch())
        self.server.on_stored.subscribe(self._records.touch)

    async def start(self, *, may_serve: bool) -> None:
        """Load the saved state. A node that will never serve does not load the saved records."""
        if may_serve:
            self._documents.append(self._records)
            self.dht.tasks.spawn(self._keep_expiring())
        for document in self._documents:
            await document.load()
            self.dht.tasks.spawn(document.keep_saved())
        self.refresh.start()

    async def save(self) -> None:
        for document in self._documents:
            await document.save()

    def view(self) -> TableView:
        buckets = self.dht.peers.table.by_prefix()
        return TableView(
            self.dht.scope.name,
            self.server.serving,
            [[entry.contact.info for entry in bucket] for bucket in buckets],
            len(self.server.providers),
            len(self.server.values),
        )

    async def _keep_expiring(self) -> None:
        while True:
            await asyncio.sleep(EXPIRY_SWEEP_SECONDS)
            self.server.expire()


def fill_report(report: SearchReport, nodes: Sequence[DhtNode], lookups: Sequence[Lookup]) -> None:
    """Record who answered one finished lookup on each DHT."""
    host = nodes[0].dht.host
    answered, gaps = False, []
    for node, lookup in zip(nodes, lookups, strict=True):
        which = "the public DHT" if node.dht.scope.public else "the DHT"
        if lookup.answers:
            answered = True
        elif lookup.queries:
            gaps.append(f"no server of {which} answered")
        elif node.dht.scope.public:
            gaps.append(f"no server of {which} is known")
        elif node.server.serving and len(nodes) == 1 and host.connections():
            answered = True  # Our peers are all clients, so this node holds every record.
    if not answered and not host.connections():
        gaps = [no_peers(host)]
    elif not answered and not gaps:
        gaps = ["none of this node's peers serves the DHT"]
    report.answered |= answered
    report.gaps += gaps


class Snapshot:
    """State that outlives a restart, saved a little after it changes.

    Peers announce themselves and their records again, so no failure here is fatal.
    """

    def __init__(self, state: State, name: str, contents: TableMembers | DhtServer) -> None:
        self._state = state
        self._name = name
        self._contents = contents
        self._stale = asyncio.Event()

    def touch(self) -> None:
        self._stale.set()

    async def load(self) -> None:
        try:
            if data := await self._state.load(self._name):
                self._contents.load(data)
        except (FormatError, ShoalError) as error:
            log.warning("cannot read the saved %s, so starting without: %s", self._name, error)
        self._stale.clear()

    async def keep_saved(self) -> None:
        while True:
            await self._stale.wait()
            await asyncio.sleep(SAVE_DELAY_SECONDS)
            size = await self.save()
            await asyncio.sleep(max(MIN_SAVE_PAUSE_SECONDS, size / WRITE_BYTES_PER_SECOND))

    async def save(self) -> int:
        """Write the state if it has changed. Returns the number of bytes written."""
        if not self._stale.is_set():
            return 0
        self._stale.clear()
        data = self._contents.dump()
        try:
            await self._state.save(self._name, data)
        except ShoalError as error:
            log.warning("cannot save %s; trying again at its next change: %s", self._name, error)
        except asyncio.CancelledError:
            self._stale.set()
            raise
        return len(data)
