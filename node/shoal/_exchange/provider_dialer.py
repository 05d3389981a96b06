"""Dials a session's providers a few at a time, so that dead ones cannot keep a live one waiting.

Providers never tried go first, then the one tried longest ago. A dial holds one of a few slots,
and frees it after OVERDUE_SECONDS. An overdue dial goes on until it ends, but at MAX_DIALS the
oldest dial is cancelled to make room for an untried provider.
"""

import asyncio
import math
from collections.abc import Callable
from typing import NamedTuple

from shoal._net import Host
from shoal._routing.routing import Routing
from shoal._runtime import Tasks, now, put_bounded, woken
from shoal.errors import NotFound, Unreachable
from shoal_protocol.bitswap.sources import MAX_SOURCES
from shoal_protocol.wire import PeerId, PeerInfo

DIAL_SLOTS = MAX_SOURCES
MAX_DIALS = 2 * DIAL_SLOTS
OVERDUE_SECONDS = 1.0
MAX_WAITING = 1024
MAX_REMEMBERED = 2 * MAX_WAITING


class _ProviderDial(NamedTuple):
    task: asyncio.Task[None]
    began: float


class ProviderDialer:
    def __init__(
        self,
        host: Host,
        routing: Routing,
        tasks: Tasks,
        free_source_slots: Callable[[], int],
        on_connected: Callable[[PeerId], None],
    ) -> None:
        """`free_source_slots` says how many more sources the session can use now."""
        self.failure = ""
        """Why the last failed dial failed. It is cleared when a provider is reached."""
        self._host, self._routing, self._tasks = host, routing, tasks
        self._free_source_slots = free_source_slots
        self._on_connected = on_connected
        self._waiting: dict[PeerId, PeerInfo] = {}
        self._dials: dict[PeerId, _ProviderDial] = {}  # the oldest first
        self._tried_at: dict[PeerId, float] = {}  # the oldest first
        self._changed = asyncio.Event()
        self._runner: asyncio.Task[None] | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._dials)

    @property
    def untried(self) -> int:
        return sum(peer not in self._tried_at for peer in self._waiting)

    def add(self, provider: PeerInfo) -> None:
        """Queue the provider for one dial. After a failure it must be added again."""
        if provider.id in self._dials:
            return
        if provider.addrs or provider.id not in self._waiting:
            self._waiting[provider.id] = provider
        if len(self._waiting) > MAX_WAITING:
            del self._waiting[max(reversed(self._waiting), key=self._last_try)]
        self._changed.set()
        self._runner = self._runner or self._tasks.spawn(self._run())

    def _last_try(self, peer: PeerId) -> float:
        return self._tried_at.get(peer, -math.inf)

    async def _run(self) -> None:
        while True:
            while self._waiting and self._begin_next():
                pass
            await woken(self._changed, now() + OVERDUE_SECONDS / 4 if self._waiting else None)

    def _begin_next(self) -> bool:
        slots_used = sum(now() - dial.began < OVERDUE_SECONDS for dial in self._dials.values())
        if slots_used >= min(DIAL_SLOTS, self._free_source_slots()):
            return False
        peer = min(self._waiting, key=self._last_try)
        if len(self._dials) >= MAX_DIALS:
            if peer in self._tried_at:
                return False
            self._dials.pop(next(iter(self._dials))).task.cancel()
        put_bounded(self._tried_at, peer, now(), MAX_REMEMBERED)
        task = self._tasks.spawn(self._dial(self._waiting.pop(peer)))
        self._dials[peer] = _ProviderDial(task, now())
        return True

    async def _dial(self, provider: PeerInfo) -> None:
        try:
            if await self._connect(provider):
                self._tried_at.pop(provider.id, None)  # If it disconnects, redial it first.
                self.failure = ""
                self._on_connected(provider.id)
        finally:
            dial = self._dials.get(provider.id)
            if dial and dial.task is asyncio.current_task():
                del self._dials[provider.id]
            self._changed.set()

    async def _connect(self, provider: PeerInfo) -> bool:
        try:
            await self._host.connect(provider.id, provider.addrs)
        except Unreachable as error:
            self.failure = str(error)
        else:
            return True
        if provider.addrs and self.untried:
            return False  # Its address may have changed, but a lookup would delay the others.
        try:
            await self._host.connect(*await self._routing.find_peer(provider.id))
        except (Unreachable, NotFound):
            return False
        return True
