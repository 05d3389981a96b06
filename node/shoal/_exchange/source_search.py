"""Finding the peers that hold a session's content, for as long as blocks are missing."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine, Hashable, Sequence
from contextlib import aclosing
from functools import partial
from typing import TYPE_CHECKING, Any

from shoal._delegated.records import is_http_only
from shoal._exchange.exchange import Exchange
from shoal._exchange.http_sources import HttpSources
from shoal._exchange.provider_dialer import ProviderDialer
from shoal._net.host import clone_message
from shoal._net.isolation import no_peers
from shoal._routing.routing import Routing
from shoal._routing.search_report import SearchReport
from shoal._runtime import Tasks, now
from shoal.errors import Unreachable
from shoal_protocol.bitswap.scheduler import PeerSet, Scheduler
from shoal_protocol.bitswap.sources import MAX_SOURCES
from shoal_protocol.bitswap.wantlist import Ask
from shoal_protocol.formats import Cid
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates

FIRST_PAUSE_SECONDS = 0.5
IDLE_PAUSE_SECONDS = 4.0
"""While a fetch has no ask in flight, the pause between search rounds doubles only up to this."""
MAX_PAUSE_SECONDS = 30.0
RETRY_ANSWER_SECONDS = 3.0


class SourceSearch:
    def __init__(
        self,
        exchange: Exchange,
        routing: Routing,
        delegates: "Delegates | None",
        online: bool,
        roots: list[Cid],
        peer_addrs: Sequence[Multiaddr],
        tasks: Tasks,
    ) -> None:
        self.peer_set = PeerSet()
        self._exchange, self._host, self._client = exchange, exchange.host, exchange.client
        self._routing, self._delegates, self._online = routing, delegates, online
        self._roots = roots
        self._peer_addrs: dict[Multiaddr, PeerId | None] = dict.fromkeys(peer_addrs)
        """The addresses from the `peers` option, each with the peer that answered there. An address
        need not name its peer."""
        self._tasks = tasks
        self._jobs: dict[Hashable, None] = {}
        self._looked_up: set[Cid] = set()
        self._dialer = ProviderDialer(self._host, routing, tasks, self._free_slots, self._introduce)
        self._began = now()
        self._reports: dict[str, SearchReport] = {}
        """The reports of the last finished searches, under the keys "dht" and "routers"."""
        self._names_this_node = False
        self._http: HttpSources | None = None
        if gateways := exchange.gateways:
            self._http = HttpSources(gateways, self._client, self.peer_set)
            for url in gateways.urls:
                self._client.introduce(self.peer_set, url)
        if online:
            self._dial_peer_addrs()
            tasks.spawn(self._run()).add_done_callback(self._ended)

    @property
    def is_isolated(self) -> bool:
        """Whether we have no peer, are not looking for or dialling one, and cannot be dialled."""
        host, trying = self._host, self._jobs or self._dialer.is_busy
        return not (trying or self._client.peers or host.listens or host.connections())

    def look_up_roots(self) -> None:
        for root in self._roots:
            if root not in self._looked_up and self._online:
                self._looked_up.add(root)
                self._look_up(root)

    def diagnose(self, scheduler: Scheduler) -> tuple[bool, str]:
        """Returns True if the transfer stalled, or False if it found no source; and the cause."""
        want = next(iter(scheduler.asks or scheduler.wants))
        if want.ask and not _is_fresh_retry(want.ask):
            peer = want.ask.source.peer
            asked = f"{self._label(peer.name)} was asked for block {want.cid}"
            if not peer.sent_stray:
                return True, f"{asked} and is silent"
            clone = clone_message(self._host.id, "another of its peers")
            return True, f"{asked} and sent others. They are altered, or {clone}"
        gone = [name for name in self.peer_set.suppliers if name not in self._client.peers]
        if gone:
            redial = f" ({self._dialer.failure})" if self._dialer.failure else ""
            source = self._label(gone[0])
            return True, f"its source {source} went away{redial}, and no other peer has the rest"
        return False, self._why_not_found(want.cid)

    def _label(self, source: object) -> str:
        return self._host.label(source) if isinstance(source, PeerId) else str(source)

    def _why_not_found(self, missing: Cid) -> str:
        host, delegates, failure = self._host, self._delegates, self._dialer.failure
        if host.exclusion and not host.connections():
            return no_peers(host)
        http_failures = self._http.failures() if self._http else []
        failure = "; ".join(filter(None, [failure, *http_failures]))
        if failure or self._dialer.is_busy:
            untried = self._dialer.untried
            more = f"; {untried} more had yet to be tried" if untried else ""
            return f"its providers are unreachable: {failure or 'none has answered'}{more}"
        for name in self.peer_set.peers:
            connection = host.connection(name) if isinstance(name, PeerId) else None
            if connection and not connection.carries_content:
                why = connection.why_relayed
                return f"{self._label(name)} is behind a relay that carries no content, and {why}"
        if offender := self.peer_set.offender:
            who = self._label(offender)
            return f"{who} was dropped for sending wrong data, and no other peer has {missing}"
        if self._names_this_node:
            return "no other peer has announced it. This node held it earlier, or " + clone_message(
                host.id, "its provider"
            )
        gaps = delegates.gateway_failures() if delegates else []
        if self._http and (named := self._http.names()):
            others = f" and {len(named) - 1} more" if named[1:] else ""
            lacking = f"a router names the HTTP provider {named[0]}{others}, but none has sent"
            return "; ".join([f"{lacking} {missing}", *gaps])
        if not self._client.peers and not host.connections():
            gaps += self._reports.get("routers", SearchReport()).gaps
            return "; ".join([*gaps, no_peers(host)])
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
            step = min(pause - waited, IDLE_PAUSE_SECONDS)
            await asyncio.sleep(step)
            waited += step
            idle = [scheduler for scheduler in self._wanting() if not scheduler.asks]
            if idle or waited >= pause:
                self._search_again(idle)
                pause = min(2 * pause, IDLE_PAUSE_SECONDS if idle else MAX_PAUSE_SECONDS)
                waited = 0.0

    def _ended(self, _: object) -> None:
        if self._http:
            self._http.close()

    def _search_again(self, idle: list[Scheduler]) -> None:
        if not self._wanting():
            return
        if self._http and self._is_stuck():
            self._http.rotate()
        self._client.search(self.peer_set)
        self._exchange.poll_soon()
        self._dial_peer_addrs()
        for name in list(self.peer_set.suppliers):
            if isinstance(name, PeerId):
                self._add_provider(PeerInfo(name, ()))
        if idle or self._free_slots() > 0:
            # Some nodes announce every file or block, so a missing one is worth a try too.
            for cid in self._roots + [next(iter(scheduler.wants)).cid for scheduler in idle[:1]]:
                self._look_up(cid, thorough=bool(idle))

    def _look_up(self, cid: Cid, *, thorough: bool = False) -> None:
        def in_dht(report: SearchReport) -> AsyncGenerator[PeerInfo, None]:
            return self._routing.find_providers(cid.multihash, thorough=thorough, report=report)

        self._once(("dht", cid), self._collect_providers, "dht", in_dht)
        if self._delegates and self._delegates.routers:
            at_routers = partial(self._ask_routers, cid)
            self._once(("routers", cid), self._collect_providers, "routers", at_routers)

    async def _ask_routers(self, cid: Cid, report: SearchReport) -> AsyncGenerator[PeerInfo, None]:
        """The libp2p providers that the routers name. HTTP providers are put to use on the way."""
        assert self._delegates and self._http
        async with aclosing(self._delegates.find_providers(cid, report)) as providers:
            async for peer, addrs, named_from in providers:
                for endpoint in filter(None, (addr.http for addr in addrs)):
                    self._http.add(self._delegates.http_providers.at(endpoint, named_from))
                if not is_http_only(addrs):
                    yield PeerInfo(peer, tuple(addr for addr in addrs if not addr.http))

    async def _collect_providers(
        self, where: str, find: Callable[[SearchReport], AsyncGenerator[PeerInfo, None]]
    ) -> None:
        self._reports.setdefault(
            where, SearchReport(gaps=["the search for providers has not ended"])
        )
        report = SearchReport()
        async with aclosing(find(report)) as providers:
            async for provider in providers:
                self._add_provider(provider)
        self._reports[where] = report
        self._names_this_node |= report.names_this_node

    def _add_provider(self, provider: PeerInfo) -> None:
        host = self._host
        if provider.id == host.id or provider.id in self._exchange.backoff:
            return
        if host.connection(provider.id):
            self._introduce(provider.id)
        else:
            self._dialer.add(provider)

    def _wanting(self) -> list[Scheduler]:
        """The session's schedulers that still want blocks."""
        return [scheduler for scheduler in self.peer_set.schedulers if scheduler.wants]

    def _free_slots(self) -> int:
        """How many more sources we can use. If no source is delivering, all slots count as free."""
        if self._is_stuck():
            return MAX_SOURCES
        return MAX_SOURCES - sum(name in self._client.peers for name in self.peer_set.peers)

    def _is_stuck(self) -> bool:
        """Whether blocks are wanted, and no source is delivering."""
        wanting = self._wanting()
        return bool(wanting) and all(each.is_starved or self._is_silent(each) for each in wanting)

    def _is_silent(self, scheduler: Scheduler) -> bool:
        since = now() - IDLE_PAUSE_SECONDS
        return self._began < since and scheduler.is_silent_since(since)

    def _dial_peer_addrs(self) -> None:
        for addr in self._peer_addrs:
            self._once(addr, self._dial_addr, addr)

    async def _dial_addr(self, addr: Multiaddr) -> None:
        host, peer = self._host, self._peer_addrs[addr]
        if peer is None or not host.connection(peer):
            try:
                peer = self._peer_addrs[addr] = (await host.connect_address(addr)).peer
            except Unreachable as error:
                self._dialer.failure = str(error)
                return
        self._introduce(peer)

    def _introduce(self, peer: PeerId) -> None:
        if peer in self._exchange.backoff:
            return
        self._exchange.link_if_fetching(peer)
        self._client.introduce(self.peer_set, peer)
        self._exchange.poll_soon()

    def _once(self, key: Hashable, job: Callable[..., Coroutine[Any, Any, None]], *on: Any) -> None:
        """Start a job unless the same one is still running."""
        if key not in self._jobs:
            self._jobs[key] = None
            self._tasks.spawn(job(*on)).add_done_callback(lambda _: self._jobs.pop(key))


def _is_fresh_retry(ask: Ask) -> bool:
    """An HTTP server cannot say later that it has a block, so one that lacked it is asked again
    from time to time. Such a request is no sign of a stall until it has had time to be answered."""
    is_http = not isinstance(ask.source.peer.name, PeerId)
    return is_http and not ask.source.complete and now() - ask.at < RETRY_ANSWER_SECONDS
