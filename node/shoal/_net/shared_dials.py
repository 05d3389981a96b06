"""Lets callers that want the same peer wait for one dial.

A later caller that brings a new address starts a dial of its own. A dial is cancelled when its last
caller leaves.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from shoal._net.connection import Connection
from shoal._runtime import Tasks
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId


@dataclass
class _SharedDial:
    task: asyncio.Task[Connection | Unreachable]
    addrs: Sequence[Multiaddr]
    waiters: int = 0


class SharedDials:
    def __init__(self, tasks: Tasks, existing: Callable[[PeerId], Connection | None]) -> None:
        self._tasks, self._existing = tasks, existing
        self._dials: dict[PeerId, _SharedDial] = {}

    async def connect(
        self, peer: PeerId, addrs: Sequence[Multiaddr], dial: Callable[[], Awaitable[Connection]]
    ) -> Connection:
        """Call `dial`, unless a dial to those addresses is under way. Raises Unreachable."""
        shared = self._dials.get(peer)
        if shared is None or not all(addr in shared.addrs for addr in addrs):
            shared = self._dials[peer] = _SharedDial(self._tasks.spawn(_outcome_of(dial)), addrs)
        shared.waiters += 1
        try:
            await asyncio.wait([shared.task])
        finally:
            shared.waiters -= 1
            if not shared.waiters:
                shared.task.cancel()
            if (not shared.waiters or shared.task.done()) and self._dials.get(peer) is shared:
                del self._dials[peer]
        if shared.task.cancelled():
            raise Unreachable("the node is stopping")
        if isinstance(outcome := shared.task.result(), Connection):
            return outcome
        if connection := self._existing(peer):  # The peer dialled us meanwhile.
            return connection
        raise type(outcome)(str(outcome))  # Each waiter gets an error of its own.


async def _outcome_of(dial: Callable[[], Awaitable[Connection]]) -> Connection | Unreachable:
    try:
        return await dial()
    except Unreachable as error:
        return error
