"""Connects to the bootstrap peers that the user named, and reconnects when one is lost."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence

from shoal._net import Connection, Host
from shoal._net.host import parse_multiaddr
from shoal._runtime import Tasks, now, pulse, woken
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId

log = logging.getLogger("shoal.net")

READY_SECONDS = 5.0
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0


class Bootstrap:
    def __init__(self, host: Host, addrs: Sequence[str], join: Callable[[], Awaitable[None]]):
        """`join` enters the DHT through whatever peers are connected or remembered."""
        self._host = host
        self._addrs = [parse_multiaddr(text) for text in addrs]
        for addr in self._addrs:
            host.require_dialable(addr)
        self._join = join
        self._tasks = Tasks()
        self._disconnect_events: dict[PeerId, asyncio.Event] = {}
        self._network_changed = asyncio.Event()
        host.on_disconnected.subscribe(self._disconnected)
        host.on_network_changed.subscribe(lambda: pulse(self._network_changed))

    async def start(self) -> None:
        """Returns once the peers have been tried, or after READY_SECONDS; the work goes on."""
        first_tries = [self._tasks.spawn(self._try(addr, logging.WARNING)) for addr in self._addrs]
        for addr, first_try in zip(self._addrs, first_tries, strict=True):
            self._tasks.spawn(self._reconnect(addr, first_try))
        joining = self._tasks.spawn(self._join_after(first_tries))
        await asyncio.wait([joining], timeout=READY_SECONDS)

    async def close(self) -> None:
        await self._tasks.close()

    async def _join_after(self, first_tries: list[asyncio.Task[PeerId | None]]) -> None:
        if first_tries:
            # One silent address must not use up the time that joining needs.
            await asyncio.wait(first_tries, timeout=READY_SECONDS / 2)
        await self._join()

    async def _reconnect(self, addr: Multiaddr, first_try: asyncio.Task[PeerId | None]) -> None:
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
            if (peer := await self._try(addr, logging.DEBUG)) and alone:
                log.info("reached bootstrap peer %s", addr)
                await self._join()

    async def _try(self, addr: Multiaddr, level: int) -> PeerId | None:
        try:
            peer = (await self._host.connect_address(addr)).peer
        except Unreachable as error:
            log.log(level, "bootstrap failed, and will be retried: %s", error)
            return None
        self._host.protect(peer, "bootstrap")
        return peer

    def _disconnected(self, connection: Connection) -> None:
        if disconnected := self._disconnect_events.pop(connection.peer, None):
            self._host.unprotect(connection.peer, "bootstrap")
            disconnected.set()
