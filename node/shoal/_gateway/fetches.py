"""How far a request may reach: the store alone, or the network too.

Past the limit on fetches, a request is still answered from the store. So content that the
node holds stays available, however many clients ask for content that nobody has.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from shoal._core import Core
from shoal._files.failures import NoSuchPath
from shoal._gateway.errors import Refusal
from shoal._runtime.progress import Progress
from shoal.errors import NotFound
from shoal_protocol.names.ipns import Record
from shoal_protocol.wire.peer_id import PeerId

TIMEOUT_SECONDS = 30.0


class Fetches:
    def __init__(self, core: Core, *, local_only: bool = False) -> None:
        self.core = core
        self.local_only = local_only
        self._open: set[Progress] = set()

    async def ipns_record(self, request: web.BaseRequest, name: PeerId) -> Record:
        with self.reach(request) as progress:
            return await self.core.names.get_record(name, TIMEOUT_SECONDS, local=progress is None)

    @contextmanager
    def reach(self, request: web.BaseRequest, *, local: bool = False) -> Iterator[Progress | None]:
        """A place among the fetches, or None if the request must stay in the store."""
        cached = "only-if-cached" in request.headers.get("Cache-Control", "")
        if not (cached or local or self.local_only or self._full()):
            with self._place() as progress:
                yield progress
            return
        try:
            yield None
        except NotFound as error:
            if isinstance(error, NoSuchPath):
                raise
            if cached:
                raise Refusal(412, "only-if-cached, and this node does not hold it.") from None
            if local or self.local_only:
                raise
            raise self._busy() from None

    @contextmanager
    def lookup(self) -> Iterator[None]:
        """A place for work that only the network can do."""
        if self.local_only:
            raise Refusal(403, "this gateway serves only what it holds, and makes no lookups.")
        if self._full():
            raise self._busy()
        with self._place():
            yield

    @contextmanager
    def _place(self) -> Iterator[Progress]:
        self._open.add(progress := Progress(label="gateway"))
        try:
            yield progress
        finally:
            self._open.remove(progress)

    def _full(self) -> bool:
        """A download that flows from the store alone takes no place, however slow its client."""
        limit = self.core.settings.http_max_fetches
        return len(self._open) >= limit and limit <= sum(
            bool(progress.fetched_bytes or progress.waiting_for or not progress.done_bytes)
            for progress in self._open
        )

    def _busy(self) -> Refusal:
        limit = self.core.settings.http_max_fetches
        return Refusal(429, f"the gateway is at its limit of {limit} fetches. Try again shortly.")
