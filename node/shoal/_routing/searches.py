"""Searches for providers, peers and values, on every DHT at once; and storing a value."""

import asyncio
import itertools
import math
from collections.abc import AsyncGenerator, Sequence

from shoal._net import Host
from shoal._routing.dht_client import Dht, complete, converged
from shoal._routing.dht_node import DhtNode, fill_report
from shoal._routing.search_report import SearchReport
from shoal._runtime import Tasks
from shoal.errors import NotFound
from shoal_protocol.dht import Contact, DhtMessage, Lookup, MessageType
from shoal_protocol.dht.values import Validators
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

MAX_PROVIDERS_HEARD = 1024
"""Past this, only the first few providers of each answer are taken."""
FEW_PROVIDERS = 4


class ProviderSearch:
    """Yields providers as they are found.

    The queue gives the first provider of every answer, then the second of every answer, and so
    on. So one peer's long list of invented providers cannot hide a true one from another peer.
    """

    def __init__(
        self, nodes: Sequence[DhtNode], key: bytes, report: SearchReport, thorough: bool
    ) -> None:
        self._report = report
        self._settled = complete if thorough else converged
        self._host = nodes[0].dht.host
        self._nodes = nodes
        self._request = DhtMessage(MessageType.GET_PROVIDERS, key)
        self._heard: set[bytes] = set()
        self._found = False
        self._waiting = asyncio.PriorityQueue[tuple[float, int, Contact | None]]()
        self._arrivals = itertools.count()

    def add_providers(self, providers: Sequence[Contact]) -> None:
        if len(self._heard) > MAX_PROVIDERS_HEARD:
            providers = providers[:FEW_PROVIDERS]
        for rank, contact in enumerate(providers):
            if contact.id == self._host.id:
                self._report.names_this_node |= not set(contact.addrs) <= set(self._host.addrs)
            elif contact.encoded not in self._heard and not self._host.gate.refuses(contact.id):
                self._heard.add(contact.encoded)
                self._waiting.put_nowait((rank, next(self._arrivals), contact))

    async def results(self, tasks: Tasks) -> AsyncGenerator[PeerInfo, None]:
        search = tasks.spawn(self._search())
        search.add_done_callback(lambda _: self._waiting.put_nowait((math.inf, 0, None)))
        yielded: set[PeerId] = set()
        try:
            while contact := (await self._waiting.get())[2]:
                self._host.book.add(contact.id, contact.addrs)
                if contact.id not in yielded:
                    yielded.add(contact.id)
                    yield contact.info
        finally:
            search.cancel()

    async def _search(self) -> None:
        lookups = await asyncio.gather(*map(self._search_on, self._nodes))
        fill_report(self._report, self._nodes, lookups)

    async def _search_on(self, node: DhtNode) -> Lookup:
        lookup = await node.dht.look_up(self._request, self._enough, self._on_answer)
        if not self._found:
            node.refresh.retry_lost_soon()
        return lookup

    def _on_answer(self, lookup: Lookup, contact: Contact, answer: DhtMessage) -> None:
        self._found |= any(each.id != self._host.id for each in answer.providers)
        self.add_providers(answer.providers)

    def _enough(self, lookup: Lookup) -> bool:
        """Until a provider is found, ask every near peer: the very nearest may be new, or lying."""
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
    lookups = await asyncio.gather(*(it.dht.look_up(request, enough, on_answer) for it in nodes))
    connection = host.connection(peer)
    if connection is None and not told:
        fill_report(report := SearchReport(), nodes, lookups)
        if not report.answered:
            raise NotFound(f"cannot look up peer {peer}: {'; '.join(report.gaps)}.")
        raise NotFound(f"no peer knows where {peer} is. It may be offline, or in another swarm.")
    proven = connection.dialled_addrs if connection else []
    found = Contact.of(peer, [*proven, *host.book.addrs(peer), *told])
    host.book.add(peer, found.addrs)
    return found.info


async def put_value(dht: Dht, key: bytes, value: bytes) -> int:
    """Returns the number of peers that took the value."""
    lookup = await dht.look_up(DhtMessage(MessageType.FIND_NODE, key), complete)
    return await _send_value(dht, lookup.nearest(), key, value)


class ValueSearch:
    """Asks all of the nearest peers, since the newest value may be at only one of them."""

    def __init__(self, validators: Validators, key: bytes, known: bytes | None) -> None:
        self._validators = validators
        self._key = key
        self._best = known
        self._held: dict[tuple[Dht, PeerId], bytes] = {}

    async def run(self, nodes: Sequence[DhtNode], report: SearchReport) -> bytes | None:
        lookups = await asyncio.gather(*(self._search(node.dht) for node in nodes))
        fill_report(report, nodes, lookups)
        for node, lookup in zip(nodes, lookups, strict=True):
            if self._best is None:
                node.refresh.retry_lost_soon()
            else:
                self._update_stale_peers(node.dht, lookup.nearest(), self._best)
        return self._best

    async def _search(self, dht: Dht) -> Lookup:
        def on_answer(lookup: Lookup, contact: Contact, answer: DhtMessage) -> None:
            if answer.key == self._key and answer.value is not None and self._offer(answer.value):
                self._held[dht, contact.id] = answer.value

        def enough(lookup: Lookup) -> bool:
            return self._best is not None and complete(lookup)

        return await dht.look_up(DhtMessage(MessageType.GET_VALUE, self._key), enough, on_answer)

    def _offer(self, value: bytes) -> bool:
        """Keep the value if it is the best so far. Returns whether it is valid."""
        if value == self._best:
            return True
        if not self._validators.accepts(self._key, value):
            return False
        candidates = [value] if self._best is None else [self._best, value]
        self._best = self._validators.best(self._key, candidates)
        return True

    def _update_stale_peers(self, dht: Dht, nearest: list[Contact], best: bytes) -> None:
        """Send the best value to the nearest peers that lack it.

        On the public DHT, do so only if some peer there has a value for this key. We must not
        publish a name that is known only on the LAN.
        """
        stale = [each for each in nearest if self._held.get((dht, each.id)) != best]
        if stale and (not dht.scope.public or any(where is dht for where, _ in self._held)):
            dht.tasks.spawn(_send_value(dht, stale, self._key, best))


async def _send_value(dht: Dht, contacts: list[Contact], key: bytes, value: bytes) -> int:
    return sum(await asyncio.gather(*(dht.put_value(contact, key, value) for contact in contacts)))
