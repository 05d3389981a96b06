"""One node for all the processes that read from a repo, with or without a daemon."""

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator, Callable
from typing import TYPE_CHECKING, Self

from shoal._api.calls import Calls
from shoal._api.client import call_daemon
from shoal._control.beacon import find_daemon
from shoal._control.wire import Document, NodeStopped
from shoal.errors import RepoBusy
from shoal_protocol.buffers import Buffer

if TYPE_CHECKING:
    from shoal._api.node import Node

LEAST_PATIENCE_SECONDS = 10.0
_RETRY_SECONDS = 0.05


class SharedNode(Calls):
    """Uses the node that holds the repo. Where there is none, it starts one that only dials.

    Other processes then use that one, and when it goes, the next to call starts another. A call
    that the change cuts off is made again, so this is only for calls that change nothing.
    """

    def __init__(self, repo: str, invite: str | None) -> None:
        self._repo, self._invite = repo, invite
        self._pid, self._starting = os.getpid(), asyncio.Lock()
        self._own: Node | None = None

    async def start(self) -> Self:
        return self

    async def close(self) -> None:
        if self._own and self._pid == os.getpid():
            await self._own.close()

    def _describe(self) -> Document:
        return {}  # It has no identity of its own.

    async def _perform(
        self,
        operation: str,
        arguments: Document,
        source: AsyncIterator[bytes] | None,
        sink: Callable[[Buffer], object] | None,
        on_progress: Callable[[Document], object] | None,
    ) -> Document:
        clock, deadline = asyncio.get_running_loop().time, None
        while True:
            output: deque[Buffer] = deque()
            try:
                result = await self._attempt(operation, arguments, output.append)
                break
            except (NodeStopped, RepoBusy):
                patience = max(LEAST_PATIENCE_SECONDS, arguments.get("timeout", 0))
                deadline = deadline or clock() + patience
                if clock() > deadline:
                    raise
            await asyncio.sleep(_RETRY_SECONDS)
        while sink and output:
            sink(output.popleft())
        return result

    async def _attempt(
        self, operation: str, arguments: Document, sink: Callable[[Buffer], object]
    ) -> Document:
        if self._pid != os.getpid():  # A forked child is just one more process that reads.
            self._pid, self._starting, self._own = os.getpid(), asyncio.Lock(), None
        if not (self._own and self._own._station) and (daemon := find_daemon(self._repo)):
            return await call_daemon(daemon, operation, arguments, None, sink, None)
        async with self._starting:
            self._own = self._own or self._make_node()
            await self._own.start()
        return await self._own._perform(operation, arguments, None, sink, None)

    def _make_node(self) -> "Node":
        from shoal._api.node import Node

        node = Node(self._repo, listen=[], control="127.0.0.1:0", join=self._invite)
        node._is_guest = self._invite is not None
        return node
