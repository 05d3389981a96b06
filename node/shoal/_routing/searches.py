"""Searches for a key's providers and for a peer, on every DHT at once."""

import asyncio
import itertools
import math
from collections.abc import AsyncGenerator, Sequence

from shoal._net.host import Host
from shoal._routing.dht import complete, converged
from shoal._routing.dht_node import DhtNode, note_answers
from shoal._routing.search_report import SearchReport
from shoal._runtime.tasks import Tasks
from shoal.errors import NotFound
from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.lookup import Lookup
from shoal_protocol.dht.message import DhtMessage, MessageType
from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId
from shoal_protocol.wire.peer_info import PeerInfo

ADDRESS_TTL_SECONDS = 1800.0
MAX_PROVIDERS_HEARD = 1024
"""Past this, only the first few providers of each answer are taken."""
FEW_PROVIDERS = 4


class ProviderSearch:
    """Hands providers on as they are found.

    Those that wait are taken in turn from each answer, so that one peer's long list of
    invented providers cannot bury another's true one.
    """

    def __init__(
        self,
        host: Host,
        nodes: Sequence[DhtNode],
        key: bytes,
        report: SearchReport,
        thorough: bool,
    ) -> None:
        self._report = report
        self._settled = complete if thorough else converged
        self._host = host
        self._nodes = nodes
        self._request = DhtMessage(MessageType.GET_PROVIDERS, key)
        self._heard: set[bytes] = set()
        self._found = False
        self._waiting: asyncio.PriorityQueue[tuple[float, int, Contact | None]]
        self._waiting = asyncio.PriorityQueue()
        self._arrivals = itertools.count()

    def hear(self, providers: Sequence[Contact]) -> None:
        if len(self._heard) > MAX_PROVIDERS_HEARD:
            providers = providers[:FEW_PROVIDERS]
        for turn, contact in enumerate(providers):
            if contact.id == self._host.id:
                self._report.names_this_node |= not set(contact.addrs) <= set(self._host.addrs)
            elif contact.encoded not in self._heard:
                self._heard.add(contact.encoded)
                self._waiting.put_nowait((turn, next(self._arrivals), contact))

    async def results(self, tasks: Tasks) -> AsyncGenerator[PeerInfo, None]:
        search = tasks.spawn(self._search())
        search.add_done_callback(lambda _: self._waiting.put_nowait((math.inf, 0, None)))
        given: set[PeerId] = set()
        try:
            while contact := (await self._waiting.get())[2]:
                self._host.book.add(contact.id, contact.addrs, ttl=ADDRESS_TTL_SECONDS)
                if contact.id not in given:
                    given.add(contact.id)
                    yield contact.info
        finally:
            search.cancel()

    async def _search(self) -> None:
        lookups = await asyncio.gather(*map(self._search_on, self._nodes))
        note_answers(self._report, self._nodes, lookups)

    async def _search_on(self, node: DhtNode) -> Lookup:
        lookup = await node.dht.look_up(self._request, self._enough, self._on_answer)
        if not self._found:
            node.refresh.recall()
        return lookup

    def _on_answer(self, lookup: Lookup, contact: Contact, answer: DhtMessage) -> None:
        self._found |= any(each.id != self._host.id for each in answer.providers)
        self.hear(answer.providers)

    def _enough(self, lookup: Lookup) -> bool:
        """With nothing found, the nearest may be new or lying; then everyone near is asked."""
        return self._found and self._settled(lookup)


async def find_peer(host: Host, nodes: Sequence[DhtNode], peer: PeerId) -> PeerInfo:
    """The peer is the nearest to its own ID, so the lookup dials it as soon as it is named."""
    told: dict[Multiaddr, None] = {}

    def on_answer(lookup: Lookup, contact: Contact, answer: DhtMessage) -> None:
        for each in answer.closer:
            if each.id == peer:
                told.update(dict.fromkeys(each.addrs))

    def enough(lookup: Lookup) -> bool:
        return host.connection(peer) is not None or bool(told and complete(lookup))

    request = DhtMessage(MessageType.FIND_NODE, peer)
    lookups = await asyncio.gather(*(m.dht.look_up(request, enough, on_answer) for m in nodes))
    connection = host.connection(peer)
    if connection is None and not told:
        note_answers(report := SearchReport(), nodes, lookups)
        if not report.answered:
            raise NotFound(f"cannot look up peer {peer}: {'; '.join(report.gaps)}.")
        raise NotFound(f"no peer knows where {peer} is. It may be offline, or in another swarm.")
    proven = [connection.remote_addr] if connection and connection.outbound else []
    found = Contact.of(peer, [*proven, *host.book.addrs(peer), *told])
    host.book.add(peer, found.addrs, ttl=ADDRESS_TTL_SECONDS)
    return found.info
