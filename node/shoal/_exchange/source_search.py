"""Finding the peers that hold a session's content, for as long as blocks are missing."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine, Hashable, Sequence
from contextlib import aclosing
from functools import partial
from typing import TYPE_CHECKING, Any

from shoal._exchange.exchange import Exchange
from shoal._exchange.provider_dialer import ProviderDialer
from shoal._routing.routing import Routing
from shoal._routing.search_report import SearchReport
from shoal._runtime import Tasks, now
from shoal.errors import Unreachable
from shoal_protocol.bitswap.client import MAX_SOURCES
from shoal_protocol.bitswap.scheduler import PeerSet, Scheduler
from shoal_protocol.formats import Cid
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates

FIRST_PAUSE_SECONDS = 0.5
STARVED_PAUSE_SECONDS = 4.0
"""The pause between rounds doubles up to this, and further while blocks are coming."""
MAX_PAUSE_SECONDS = 30.0


class SourceSearch:
    def __init__(
        self,
        exchange: Exchange,
        routing: Routing,
        delegates: "Delegates | None",
        online: bool,
        roots: list[Cid],
        given: Sequence[Multiaddr],
        tasks: Tasks,
    ) -> None:
        self.peer_set = PeerSet()
        self._exchange, self._host, self._client = exchange, exchange.host, exchange.client
        self._routing, self._delegates, self._online = routing, delegates, online
        self._roots = roots
        self._given: dict[Multiaddr, PeerId | None] = dict.fromkeys(given)
        """With who answered there, as an address need not name its peer."""
        self._tasks = tasks
        self._jobs: dict[Hashable, None] = {}
        self._looked_up: set[Cid] = set()
        self._providers = ProviderDialer(
            self._host, routing, tasks, self._vacancies, self._reached, self._failed
        )
        self._began = now()
        self._reports: dict[str, SearchReport] = {}
        """Of the last search that ended in the DHT, and at the routers."""
        self._names_this_node = False
        self._failure = ""
        """Why the last holder that we tried could not be reached."""
        if gateways := exchange.gateways:
            for url in gateways.urls:
                self._client.introduce(self.peer_set, url)
        if online:
            self._call_given()
            tasks.spawn(self._run())

    @property
    def is_hopeless(self) -> bool:
        """Whether no peer is there, none is being tried, and none could call."""
        host, trying = self._host, self._jobs or self._providers.is_busy
        return not (trying or self._client.peers or host.listens or host.connections())

    def look_up_roots(self) -> None:
        for root in self._roots:
            if root not in self._looked_up and self._online:
                self._looked_up.add(root)
                self._look_up(root)

    def diagnose(self, scheduler: Scheduler) -> tuple[bool, str]:
        """Whether the transfer has stalled, as against found nothing; and the cause in words."""
        want = next(iter(scheduler.asks or scheduler.wants))
        if want.ask:
            peer = want.ask.source.peer
            asked = f"{peer.name} was asked for block {want.cid}"
            if not peer.sent_stray:
                return True, f"{asked} and is silent"
            clone = self._host.own_identity_at("another of its peers")
            return True, f"{asked} and sent others. They are altered, or {clone}"
        gone = [name for name in self.peer_set.suppliers if name not in self._client.peers]
        if gone:
            return True, f"its source {gone[0]} went away, and no other peer has the rest"
        return False, self._why_unfound(want.cid)

    def _why_unfound(self, missing: Cid) -> str:
        host, delegates = self._host, self._delegates
        if self._failure or self._providers.is_busy:
            untried = self._providers.untried
            more = f"; {untried} more had yet to be tried" if untried else ""
            return f"its providers are unreachable: {self._failure or 'none has answered'}{more}"
        if offender := self.peer_set.offender:
            return f"{offender} was dropped for sending wrong data, and no other peer has {missing}"
        if self._names_this_node:
            return (
                "no other peer has announced it. This node held it earlier, or "
                + host.own_identity_at("its provider")
            )
        gaps = delegates.gateway_failures() if delegates else []
        if not self._client.peers and not host.connections():
            gaps += self._reports.get("routers", SearchReport()).gaps
            return "; ".join([*gaps, host.no_peers()])
        if self.peer_set.suppliers or missing not in self._roots:
            return "; ".join([f"a block is missing: no peer within reach has {missing}", *gaps])
        for where in sorted(self._reports, reverse=True):
            gaps += self._reports[where].gaps
        if gaps:
            return f"no providers were found, but not all could be asked: {'; '.join(gaps)}"
        return (
            f"no providers: none of the {len(self._client.peers)} peers and gateways asked has it, "
            "and nobody has announced it. Check that the node that holds it is running"
        )

    async def _run(self) -> None:
        pause, waited = FIRST_PAUSE_SECONDS, 0.0
        while True:
            nap = min(pause - waited, STARVED_PAUSE_SECONDS)
            await asyncio.sleep(nap)
            waited += nap
            starved = [
                scheduler
                for scheduler in self.peer_set.schedulers
                if scheduler.wants and not scheduler.asks
            ]
            if starved or waited >= pause:
                self._search_again(starved)
                pause = min(2 * pause, STARVED_PAUSE_SECONDS if starved else MAX_PAUSE_SECONDS)
                waited = 0.0

    def _search_again(self, starved: list[Scheduler]) -> None:
        if not any(scheduler.wants for scheduler in self.peer_set.schedulers):
            return
        self._client.search(self.peer_set)
        self._exchange.poll_soon()
        self._call_given()
        for name in list(self.peer_set.suppliers):
            if isinstance(name, PeerId):
                self._call(PeerInfo(name, ()))
        if starved or self._vacancies() > 0:
            # Some nodes announce every file or block, so a missing one is worth a try too.
            for cid in self._roots + [next(iter(scheduler.wants)).cid for scheduler in starved[:1]]:
                self._look_up(cid, thorough=bool(starved))

    def _look_up(self, cid: Cid, *, thorough: bool = False) -> None:
        def in_dht(report: SearchReport) -> AsyncGenerator[PeerInfo, None]:
            return self._routing.find_providers(cid.multihash, thorough=thorough, report=report)

        self._once(("dht", cid), self._follow, "dht", in_dht)
        if self._delegates and self._delegates.routers:
            at_routers = partial(self._delegates.find_providers, cid)
            self._once(("routers", cid), self._follow, "routers", at_routers)

    async def _follow(
        self, where: str, find: Callable[[SearchReport], AsyncGenerator[PeerInfo, None]]
    ) -> None:
        self._reports.setdefault(
            where, SearchReport(gaps=["the search for providers has not ended"])
        )
        report = SearchReport()
        async with aclosing(find(report)) as providers:
            async for provider in providers:
                self._call(provider)
        self._reports[where] = report
        self._names_this_node |= report.names_this_node

    def _call(self, holder: PeerInfo) -> None:
        host = self._host
        if holder.id == host.id or holder.id in self._exchange.backoff:
            return
        if host.connection(holder.id):
            self._introduce(holder.id)
        else:
            self._providers.add(holder)

    def _vacancies(self) -> int:
        """Sources that bring nothing hold no place."""
        schedulers = [scheduler for scheduler in self.peer_set.schedulers if scheduler.wants]
        if schedulers and all(
            scheduler.is_starved or self._is_silent(scheduler) for scheduler in schedulers
        ):
            return MAX_SOURCES
        return MAX_SOURCES - self._connected()

    def _is_silent(self, scheduler: Scheduler) -> bool:
        since = now() - STARVED_PAUSE_SECONDS
        return self._began < since and scheduler.is_silent_since(since)

    def _reached(self, provider: PeerId) -> None:
        self._failure = ""
        self._introduce(provider)

    def _failed(self, cause: str) -> None:
        self._failure = cause

    def _call_given(self) -> None:
        for addr in self._given:
            self._once(addr, self._dial_given, addr)

    async def _dial_given(self, addr: Multiaddr) -> None:
        host, peer = self._host, self._given[addr]
        if peer is None or not host.connection(peer):
            try:
                peer = self._given[addr] = (await host.connect_address(addr)).peer
            except Unreachable as error:
                self._failure = str(error)
                return
        self._introduce(peer)

    def _introduce(self, peer: PeerId) -> None:
        if peer in self._exchange.backoff:
            return
        self._exchange.link_if_fetching(peer)
        self._client.introduce(self.peer_set, peer)
        self._exchange.poll_soon()

    def _connected(self) -> int:
        return sum(name in self._client.peers for name in self.peer_set.peers)

    def _once(self, key: Hashable, job: Callable[..., Coroutine[Any, Any, None]], *on: Any) -> None:
        """Start a job unless the same one is still running."""
        if key not in self._jobs:
            self._jobs[key] = None
            self._tasks.spawn(job(*on)).add_done_callback(lambda _: self._jobs.pop(key))
