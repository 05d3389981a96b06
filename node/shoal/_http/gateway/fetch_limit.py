"""The limit on requests that fetch from the network: the setting `http_max_fetches`.

Past the limit on fetches, a request is still answered from the store. So content that the
node holds stays available, however many clients ask for content that nobody has.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from aiohttp import web

from shoal._errors import BehindSymlink, Unanswered
from shoal._http.errors import HttpError
from shoal._operations.routing import GetRecord
from shoal._operations.runner import Runner
from shoal._progress import ProgressState
from shoal.errors import InvalidInput, NoSuchPath, NotFound, Stalled
from shoal_protocol.formats.directory_cache import DirectoryCache
from shoal_protocol.names.ipns import IpnsRecord
from shoal_protocol.wire import PeerId


class FetchLimit:
    def __init__(self, runner: Runner) -> None:
        self.runner, self.core = runner, runner.core
        self.local_only = self.core.settings.http_local_only
        self.open: set[ProgressState] = set()
        self.directories = DirectoryCache()

    async def ipns_record(self, request: web.BaseRequest, name: PeerId) -> IpnsRecord:
        with FetchSlot(self, request) as slot:
            try:
                return await self.runner.run_inline(GetRecord(name, slot.local))
            except Unanswered as error:
                raise Stalled(str(error)) from None

    @contextmanager
    def lookup(self, request: web.BaseRequest) -> Iterator[None]:
        """For work that only the network can do."""
        if self.local_only:
            raise HttpError(403, "this gateway serves only what it holds, and makes no lookups.")
        with FetchSlot(self, request) as slot:
            if slot.local:
                raise NotFound("a lookup needs the network.")
            yield

    def is_full(self) -> bool:
        """A download that is served from the store alone is not counted, even to a slow client."""
        limit = self.core.settings.http_max_fetches
        if len(self.open) < limit:
            return False
        fetching = [p for p in self.open if p.fetched_bytes or p.waiting_for or not p.done_bytes]
        return len(fetching) >= limit


class FetchSlot:
    """One request's share of the limit. A request that gets none may read only the store, and
    if the content is not there, its NotFound becomes an error that gives that reason."""

    def __init__(self, limit: FetchLimit, request: web.BaseRequest, *, local: bool = False) -> None:
        self._limit = limit
        self._only_if_cached = "only-if-cached" in request.headers.get("Cache-Control", "")
        self._busy = not (local or limit.local_only) and limit.is_full()
        self.local = local or limit.local_only or self._only_if_cached or self._busy
        self.progress = ProgressState()

    def __enter__(self) -> Self:
        if not self.local:
            self._limit.open.add(self.progress)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        self._limit.open.discard(self.progress)
        if isinstance(error, BehindSymlink):
            raise InvalidInput(str(error)) from None  # A 404 would say that it does not exist.
        if not isinstance(error, NotFound) or isinstance(error, NoSuchPath):
            return
        if self._only_if_cached:
            raise HttpError(412, "only-if-cached, and this node does not hold it.") from None
        if self._busy:
            limit = self._limit.core.settings.http_max_fetches
            message = f"the gateway is at its limit of {limit} fetches. Try again shortly."
            raise HttpError(429, message) from None
