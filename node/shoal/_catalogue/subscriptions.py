"""Being told of the new versions of a name.

A publisher offers each version to its connected peers, and a follower passes it on once it has
pulled it. So a follower only has to stay connected. It asks a question only when it may have
missed an offer: of each peer that connects, and of the swarm when the publisher is out of reach.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial

from shoal._catalogue.client import CatalogueClient
from shoal._catalogue.gossip import Gossip
from shoal._defaults import CATALOGUE_TIMEOUT_SECONDS
from shoal._net import Connection, Host
from shoal._routing.routing import Routing
from shoal._runtime import Tasks, now, woken
from shoal.errors import ShoalError
from shoal_protocol.names import catalogue
from shoal_protocol.names.catalogue import CatalogueRequest, SignedEntry
from shoal_protocol.names.versions import Series

FIRST_REDIAL_SECONDS = 0.5
MAX_REDIAL_SECONDS = 15.0

Dial = Callable[[], Awaitable[None]]
"""Connects to the peers that the user has named."""


class Subscription:
    def __init__(self, newest: SignedEntry, host: Host) -> None:
        self._host = host
        self.newest = newest
        """The newest version that any peer has shown."""
        self.series = Series.of(newest)
        self.is_unpublished = False
        self.is_connected = True
        """Whether the publisher is connected."""
        self.news = asyncio.Event()
        """Set when one of the fields above changes, or a peer connects."""
        self.tasks = Tasks()
        self.publisher_left = asyncio.Event()

    @property
    def why_away(self) -> str:
        """For the user, while the publisher is not connected."""
        host, publisher = self._host, self.series.publisher
        who = f"{host.label(publisher)}, which publishes {self.newest.name!r},"
        if host.exclusion:
            return f"{who} is out of reach: {host.exclusion}."
        if host.gate.distrusts(publisher):
            return (
                f"{who} has been removed from the swarm. Its files stay. To follow another "
                "member, pull again with --publisher."
            )
        return f"{who} is out of reach. Waiting for it."


class Subscriptions:
    def __init__(
        self, host: Host, routing: Routing, client: CatalogueClient, gossip: Gossip
    ) -> None:
        self._host, self._routing, self._client, self._gossip = host, routing, client, gossip
        self._open: list[Subscription] = []
        gossip.on_entries.subscribe(self._on_entries)
        host.on_identified.subscribe(self._on_identified)
        host.on_disconnected.subscribe(self._on_disconnected)

    @asynccontextmanager
    async def open(self, newest: SignedEntry, dial: Dial) -> AsyncIterator[Subscription]:
        """Follow the series of an entry. `dial` is called too when the publisher is lost."""
        subscription = Subscription(newest, self._host)
        tag = f"subscription {id(subscription)}"
        self._open.append(subscription)
        self._host.protect(newest.publisher, tag)
        try:
            if newest.publisher != self._host.id:
                subscription.tasks.spawn(self._stay_connected(subscription, dial))
            if connection := self._host.connection(newest.publisher):
                self._ask(subscription, connection)  # A version may have come since the lookup.
            yield subscription
        finally:
            self._open.remove(subscription)
            self._host.unprotect(newest.publisher, tag)
            await subscription.tasks.close()

    def _on_entries(self, entries: Sequence[SignedEntry]) -> None:
        for subscription in self._open:
            for entry in sorted(entries):
                if Series.of(entry) != subscription.series or entry <= subscription.newest:
                    continue
                if not entry.withdrawn:
                    subscription.newest = entry
                if entry.retention or not entry.withdrawn:
                    subscription.is_unpublished = entry.withdrawn
                    subscription.news.set()

    def _on_identified(self, connection: Connection) -> None:
        for subscription in self._open:
            subscription.is_connected |= connection.peer == subscription.series.publisher
            subscription.news.set()
            self._ask(subscription, connection)

    def _ask(self, subscription: Subscription, connection: Connection) -> None:
        if catalogue.PROTOCOL in connection.protocols:
            request = CatalogueRequest(name=subscription.newest.name)
            subscription.tasks.spawn(self._gossip.learn_from(connection.peer, request))

    def _on_disconnected(self, connection: Connection) -> None:
        for subscription in self._open:
            if connection.peer == subscription.series.publisher:
                subscription.publisher_left.set()

    async def _stay_connected(self, subscription: Subscription, dial: Dial) -> None:
        host, publisher = self._host, subscription.series.publisher
        request = CatalogueRequest(name=subscription.newest.name)
        ask = partial(self._gossip.learn_from, request=request)
        pause = FIRST_REDIAL_SECONDS
        while True:
            if host.connection(publisher):
                await woken(subscription.publisher_left, None)
                pause = FIRST_REDIAL_SECONDS
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_REDIAL_SECONDS)
            await self._dial(subscription, dial)
            if not host.connection(publisher):
                subscription.is_connected = False
                subscription.news.set()
                await self._client.ask_all(ask, [catalogue.RENDEZVOUS], CATALOGUE_TIMEOUT_SECONDS)

    async def _dial(self, subscription: Subscription, dial: Dial) -> None:
        host, publisher = self._host, subscription.series.publisher
        await dial()
        with suppress(ShoalError):
            await host.connect(publisher)
        if not host.connection(publisher):
            with suppress(ShoalError, TimeoutError):
                async with asyncio.timeout_at(now() + CATALOGUE_TIMEOUT_SECONDS):
                    await host.connect(publisher, (await self._routing.find_peer(publisher)).addrs)
