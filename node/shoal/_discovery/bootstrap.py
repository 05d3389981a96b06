"""Connects to the bootstrap peers that the user named, and reconnects when one is lost."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

from shoal._net import Connection, Host
from shoal._net.gate import NotAdmitted
from shoal._net.host import parse_multiaddr
from shoal._runtime import Tasks, now, pulse, woken
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId

log = logging.getLogger("shoal.net")

READY_SECONDS = 5.0
RELAYED_READY_SECONDS = 12.0
"""A command that only dials waits this long for a peer behind a relay: that is two handshakes."""
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0


class Bootstrap:
    def __init__(self, host: Host, addrs: Sequence[str], join: Callable[[], Awaitable[None]]):
        """`join` enters the DHT through whatever peers are connected or remembered."""
        self._host = host
        by_peer: dict[PeerId | Multiaddr, list[Multiaddr]] = {}
        for addr in map(parse_multiaddr, addrs):
            host.require_dialable(addr)
            by_peer.setdefault(addr.peer_id or addr, []).append(addr)
        self._peers = list(by_peer.values())
        """The addresses of each. A peer is reached if any of them answers."""
        self._join = join
        self._tasks = Tasks()
        self._disconnect_events: dict[PeerId, asyncio.Event] = {}
        self._network_changed = asyncio.Event()
        host.on_disconnected.subscribe(self._disconnected)
        host.on_network_changed.subscribe(lambda: pulse(self._network_changed))

    async def start(self) -> None:
        """Returns once the peers have been tried, or after READY_SECONDS; the work goes on."""
        first_tries = [self._tasks.spawn(self._try(it, logging.WARNING)) for it in self._peers]
        for addrs, first_try in zip(self._peers, first_tries, strict=True):
            self._tasks.spawn(self._reconnect(addrs, first_try))
        joining = self._tasks.spawn(self._join_after(first_tries))
        await asyncio.wait([joining], timeout=READY_SECONDS)
        is_relayed = any(addr.is_relayed for addrs in self._peers for addr in addrs)
        if is_relayed and not self._host.listens and not self._host.connections():
            await asyncio.wait(first_tries, timeout=RELAYED_READY_SECONDS)

    async def close(self) -> None:
        await self._tasks.close()

    async def _join_after(self, first_tries: list[asyncio.Task[PeerId | None]]) -> None:
        if first_tries:
            # One silent address must not use up the time that joining needs.
            await asyncio.wait(first_tries, timeout=READY_SECONDS / 2)
        await self._join()

    async def _reconnect(
        self, addrs: list[Multiaddr], first_try: asyncio.Task[PeerId | None]
    ) -> None:
        peer, pause = await first_try, FIRST_RETRY_SECONDS
        while True:
            if peer and self._host.connection(peer):
                since = now()
                await self._disconnect_events.setdefault(peer, asyncio.Event()).wait()
                if now() - since > MAX_RETRY_SECONDS:
                    pause = FIRST_RETRY_SECONDS
            if await woken(self._network_changed, now() + pause):
                pause = FIRST_RETRY_SECONDS
            else:
                pause = min(2 * pause, MAX_RETRY_SECONDS)
            alone = not self._host.connections()
            if (peer := await self._try(addrs, logging.DEBUG)) and alone:
                log.info("reached bootstrap peer %s", self._host.label(peer))
                await self._join()

    async def _try(self, addrs: list[Multiaddr], level: int) -> PeerId | None:
        try:
            peer = (await self._host.connect_address(*addrs)).peer
        except Unreachable as error:
            if isinstance(error, NotAdmitted):  # Where that matters, the gate's screen warns of it.
                log.log(min(level, logging.INFO), "bootstrap was refused: %s", error)
            else:
                log.log(level, "bootstrap failed, and will be retried: %s", error)
            self._host.bootstrap_failure = str(error)
            return None
        self._host.bootstrap_failure = ""
        self._host.protect(peer, "bootstrap")
        return peer

    def _disconnected(self, connection: Connection) -> None:
        if disconnected := self._disconnect_events.pop(connection.peer, None):
            self._host.unprotect(connection.peer, "bootstrap")
            disconnected.set()
