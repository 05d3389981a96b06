"""One operation's access to blocks, wherever they are.

A session costs next to nothing until a block is missing. Then it begins a search for peers, which
all of its fetches share.

The runner can cancel the operations that it runs. An HTTP download has no such owner, so its
session makes it cancellable in the manner of `asyncio.timeout`: it cancels the task that entered
it, and turns that cancellation into an error on the way out.
"""

import asyncio
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

from shoal._exchange.exchange import Exchange
from shoal._exchange.fetch import Fetch
from shoal._exchange.session_state import SessionOptions, SessionState
from shoal._exchange.source_search import SourceSearch
from shoal._progress import ProgressState, cancelled_error
from shoal._routing.routing import Routing
from shoal._runtime import Emitter
from shoal_protocol import Buffer
from shoal_protocol.formats import Cid

if TYPE_CHECKING:
    from shoal._delegated.client import Delegates


class Sessions:
    """Opens a node's sessions, and knows which are open."""

    def __init__(
        self, exchange: Exchange, routing: Routing, delegates: "Delegates | None", online: bool
    ) -> None:
        self.active: dict[Session, None] = {}
        self.on_fetched = Emitter[Cid]()
        """A session that used the network has ended. The DAG under this root may be complete."""
        self._exchange, self._routing = exchange, routing
        self._start_search = partial(SourceSearch, exchange, routing, delegates, online)

    @property
    def transfers(self) -> list[ProgressState]:
        return list(dict.fromkeys(session.progress for session in self.active))

    def open(self, **options: Unpack[SessionOptions]) -> "Session":
        """A new session, to be used in `async with`."""
        for addr in options.get("peers", ()):
            self._exchange.host.require_dialable(addr)
        return Session(self, options)


class Session(SessionState):
    def __init__(self, owner: Sessions, options: SessionOptions) -> None:
        super().__init__(owner._exchange, owner._routing, owner._start_search, options)
        self._owner = owner
        self._task: asyncio.Task[Any] | None = None
        """The task to interrupt, if nothing outside this session can cancel the work."""

    async def __aenter__(self) -> Self:
        self._owner.active[self] = None
        if self.progress.cancel is None:
            self._task, self.progress.cancel = asyncio.current_task(), self._interrupt
        return self

    async def __aexit__(self, *_: object) -> None:
        del self._owner.active[self]
        self._count_duplicates()
        self.progress.waiting_for = ""
        if self._fetched_bytes:
            for root in self.roots:
                self._owner.on_fetched.emit(root)
        if self._task:
            self.progress.cancel = None
        # If the task was also cancelled for another reason, that cancellation goes on.
        interrupted = self._task and self.progress.cancelled and not self._task.uncancel()
        await self.tasks.close()
        if interrupted:
            raise cancelled_error() from None

    def _interrupt(self) -> bool:
        assert self._task
        return self.progress.cancelled or self._task.cancel()

    def add_root(self, cid: Cid) -> None:
        super().add_root(cid)
        self.progress.target = self.progress.target or str(cid)

    async def get(self, cid: Cid) -> Buffer:
        if not self.roots:
            self.add_root(cid)
        if self._lease is None:
            [data] = await self.exchange.store.read([cid])
            if data is not None:
                return data
        with self.fetch(ordered=True) as fetch:
            fetch.add(cid)
            [(_, _, data)] = await fetch.take()
        assert data is not None
        return data

    def fetch(self, ordered: bool = True) -> Fetch:
        """An ordered fetch has bounded read-ahead. An unordered one gets rare blocks first."""
        return Fetch(self, ordered=ordered)
