"""Finding the peers that hold a session's content, for as long as blocks are missing."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Coroutine, Hashable, Sequence
from contextlib import aclosing
from typing import TYPE_CHECKING, Any

from shoal._runtime.tasks import Tasks
from shoal.errors import NotFound, Unreachable
from shoal_protocol.bitswap.client import MAX_SOURCES
from shoal_protocol.bitswap.swarm import Circle, Swarm
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId
from shoal_protocol.wire.peer_info import PeerInfo

if TYPE_CHECKING:
    from shoal._core import Core

FIRST_PAUSE_SECONDS = 0.5
STARVED_PAUSE_SECONDS = 4.0
"""The pause between rounds doubles up to this, and further while blocks are coming."""
MAX_PAUSE_SECONDS = 30.0
MAX_PROVIDERS_PER_LOOKUP = 64
MAX_DIALS = MAX_SOURCES


class Search:
    def __init__(
        self, core: "Core", anchors: list[Cid], given: Sequence[Multiaddr], tasks: Tasks
    ) -> None:
        self.circle = Circle()
        self._core = core
        self._client = core.exchange.client
        self._anchors = anchors
        self._given: dict[Multiaddr, PeerId | None] = dict.fromkeys(given)
        """With who answered there, as an address need not name its peer."""
        self._tasks = tasks
        self._jobs: dict[Hashable, None] = {}
        self._looked_up: set[Cid] = set()
        self._dials = 0
        self._failure = ""
        """Why the last holder that we tried could not be reached."""
        if gateways := core.exchange.gateways:
            for url in gateways.urls:
                self._client.introduce(self.circle, url)
        if core.online:
            self._call_given()
            tasks.spawn(self._run())

    @property
    def is_hopeless(self) -> bool:
        """Whether no peer is there, none is being tried, and none could call."""
        host = self._core.host
        return not (self._jobs or self._client.peers or host.listen_addrs or host.connections())

    def look_up_anchors(self) -> None:
        for anchor in self._anchors:
            if anchor not in self._looked_up and self._core.online:
                self._looked_up.add(anchor)
                self._look_up(anchor)

    def diagnose(self, swarm: Swarm) -> tuple[bool, str]:
        """Whether the transfer has stalled, as against found nothing; and the cause in words."""
        want = next(iter(swarm.asks or swarm.wants))
        if want.ask:
            return True, f"{want.ask.source.peer.name} was asked for block {want.cid} and is silent"
        gone = [name for name in self.circle.suppliers if name not in self._client.peers]
        if gone:
            return True, f"its source {gone[0]} went away, and no other peer has the rest"
        if self._failure:
            return False, f"its providers are unreachable: {self._failure}"
        if not self._client.peers and not self._core.host.connections():
            return False, "this node has no peers. Give it one with --from, --bootstrap or connect"
        if self.circle.suppliers or want.cid not in self._anchors:
            return False, f"a block is missing: no peer within reach has {want.cid}"
        return False, (
            f"no providers: none of the {len(self._client.peers)} peers and gateways asked has it, "
            "and nobody has announced it. Check that the node that holds it is running"
        )

    async def _run(self) -> None:
        pause, waited = FIRST_PAUSE_SECONDS, 0.0
        while True:
            nap = min(pause - waited, STARVED_PAUSE_SECONDS)
            await asyncio.sleep(nap)
            waited += nap
            starved = [swarm for swarm in self.circle.swarms if swarm.wants and not swarm.asks]
            if starved or waited >= pause:
                self._search_again(starved)
                pause = min(2 * pause, STARVED_PAUSE_SECONDS if starved else MAX_PAUSE_SECONDS)
                waited = 0.0

    def _search_again(self, starved: list[Swarm]) -> None:
        if not any(swarm.wants for swarm in self.circle.swarms):
            return
        self._client.search(self.circle)
        self._core.exchange.poll_soon()
        self._call_given()
        for name in list(self.circle.suppliers):
            if isinstance(name, PeerId):
                self._call(PeerInfo(name, ()), urgent=bool(starved))
        if starved or self._connected() < MAX_SOURCES:
            # Some nodes announce every file or block, so a missing one is worth a try too.
            for cid in self._anchors + [next(iter(swarm.wants)).cid for swarm in starved[:1]]:
                self._look_up(cid)

    def _look_up(self, cid: Cid) -> None:
        routing, delegates = self._core.routing, self._core.delegates
        self._once(("dht", cid), self._follow, routing.find_providers(cid.multihash))
        if delegates and delegates.routers:
            self._once(("routers", cid), self._follow, delegates.find_providers(cid))

    async def _follow(self, providers: AsyncGenerator[PeerInfo, None]) -> None:
        async with aclosing(providers):
            count = 0
            async for provider in providers:
                self._call(provider, urgent=all(swarm.is_starved for swarm in self.circle.swarms))
                if (count := count + 1) == MAX_PROVIDERS_PER_LOOKUP:
                    return

    def _call(self, holder: PeerInfo, *, urgent: bool) -> None:
        host = self._core.host
        if holder.id == host.id or holder.id in self._core.exchange.shunned:
            return
        if host.connection(holder.id):
            self._introduce(holder.id)
        elif self._dials < MAX_DIALS and (urgent or self._connected() + self._dials < MAX_SOURCES):
            self._dials += self._once(holder.id, self._dial, holder)

    async def _dial(self, holder: PeerInfo) -> None:
        host = self._core.host
        try:
            try:
                await host.connect(holder.id, holder.addrs)
            except Unreachable as error:
                self._failure = str(error)
                await host.connect(*await self._core.routing.find_peer(holder.id))  # It moved?
        except (Unreachable, NotFound):
            return
        finally:
            self._dials -= 1
        self._failure = ""
        self._introduce(holder.id)

    def _call_given(self) -> None:
        for addr in self._given:
            self._once(addr, self._dial_given, addr)

    async def _dial_given(self, addr: Multiaddr) -> None:
        host, peer = self._core.host, self._given[addr]
        if peer is None or not host.connection(peer):
            try:
                peer = self._given[addr] = (await host.connect_address(addr)).peer
            except Unreachable as error:
                self._failure = str(error)
                return
        self._introduce(peer)

    def _introduce(self, peer: PeerId) -> None:
        if peer in self._core.exchange.shunned:
            return
        self._core.exchange.link_if_fetching(peer)
        self._client.introduce(self.circle, peer)
        self._core.exchange.poll_soon()

    def _connected(self) -> int:
        return sum(name in self._client.peers for name in self.circle.peers)

    def _once(self, key: Hashable, job: Callable[..., Coroutine[Any, Any, None]], on: Any) -> bool:
        """Start a job unless the same one is still running."""
        if key in self._jobs:
            return False
        self._jobs[key] = None
        self._tasks.spawn(job(on)).add_done_callback(lambda _: self._jobs.pop(key))
        return True
