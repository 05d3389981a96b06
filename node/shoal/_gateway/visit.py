"""One request's reading of content: its session, and the headers that it gathers on the way."""

from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from dataclasses import dataclass

from aiohttp import web

from shoal._core import Core
from shoal._exchange.session import Session
from shoal._files.entry import Entry
from shoal._files.paths import parse_path
from shoal._files.read import read
from shoal._files.tar import tar
from shoal._gateway.fetches import TIMEOUT_SECONDS, Fetches
from shoal._gateway.formats import MEDIA_TYPES
from shoal._gateway.headers import CORS, IMMUTABLE, cache_control
from shoal._gateway.sending import Body, send_bytes, send_file, send_generated
from shoal_protocol.formats.cid import RAW, Cid


@dataclass(slots=True)
class Visit:
    core: Core
    request: web.BaseRequest
    session: Session
    local: bool
    timeout: float
    headers: dict[str, str]

    async def locate(self, root: Cid | str) -> tuple[Cid, tuple[bytes, ...]]:
        """The CID and path that a root stands for. A name also limits how long caches keep it."""
        if isinstance(root, Cid):
            return root, ()
        local = self.local and root not in self.core.settings.http_sites
        found = await self.core.names.lookup(root, self.timeout, local=local)
        self.cache_for(f"max-age={int(found.ttl)}")
        target, segments = parse_path(found.path)
        assert isinstance(target, Cid)
        return target, segments

    def cache_for(self, freshness: str) -> None:
        self.headers["Cache-Control"] = cache_control(self.core.settings, freshness)

    async def send_file(self, entry: Entry) -> web.StreamResponse:
        if entry.cid.codec == RAW:
            self._delivered(entry)
            return send_bytes(self.request, self.headers, entry.block)

        def part(offset: int, length: int) -> Body:
            body = read(self.session, entry, offset, length)
            return self._whole(entry, body) if length == entry.size else body

        return await send_file(self.request, self.headers, entry.size, part)

    async def send_tar(self, entry: Entry, name: str) -> web.StreamResponse:
        self.headers["Content-Type"] = MEDIA_TYPES["tar"]
        self.headers["Etag"] = f'W/"{entry.cid}.x-tar"'
        body = self._whole(entry, tar(self.session, entry, name))
        return await send_generated(self.request, self.headers, body)

    async def head_of(self, entry: Entry, length: int) -> bytes:
        return b"".join([piece async for piece in read(self.session, entry, 0, length)])

    async def _whole(self, entry: Entry, body: Body) -> Body:
        async with aclosing(body):
            async for piece in body:
                yield piece
        self._delivered(entry)

    def _delivered(self, entry: Entry) -> None:
        """A node provides what it has fetched whole."""
        if self.session.progress.fetched_bytes:
            for cid in filter(None, (entry.cid, entry.manifest)):
                self.core.stored(cid)


@asynccontextmanager
async def visiting(
    fetches: Fetches,
    request: web.BaseRequest,
    *,
    local: bool = False,
    timeout: float = TIMEOUT_SECONDS,
) -> AsyncIterator[Visit]:
    core = fetches.core
    with fetches.reach(request, local=local) as progress:
        local = progress is None
        async with core.session(timeout=timeout, local=local, progress=progress) as session:
            visit = Visit(core, request, session, local, timeout, CORS.copy())
            visit.headers["X-Content-Type-Options"] = "nosniff"
            visit.cache_for(IMMUTABLE)
            yield visit
