"""One request's reading of content: its session, and the headers that it gathers on the way.

Clients take 404 for "it does not exist": zarr, for one, fills such a chunk with zeros. So content
that is only out of reach gets 502 or 504.
"""

from collections.abc import Iterable
from functools import partial
from typing import Self

from aiohttp import web

from shoal._defaults import TIMEOUT_SECONDS
from shoal._errors import Unanswered
from shoal._files.entry import DagEntry
from shoal._files.paths import ContentPath
from shoal._files.read import read
from shoal._files.resolver import resolve
from shoal._files.tar import tar
from shoal._http.errors import HttpError
from shoal._http.gateway.content_url import ContentUrl, encoded
from shoal._http.gateway.fetch_limit import FetchLimit, FetchSlot
from shoal._http.gateway.negotiation import MEDIA_TYPES
from shoal._http.headers import CORS, IMMUTABLE, cache_control
from shoal._http.response_body import send_bytes, send_file, send_generated
from shoal._operations.fetching import Open
from shoal._settings import Settings
from shoal.errors import NoSuchPath, NotFound, Stalled, Unreachable
from shoal_protocol import Buffer
from shoal_protocol.formats import RAW, Cid

_HEADERS = CORS | {"X-Content-Type-Options": "nosniff"}


def content_headers(settings: Settings) -> dict[str, str]:
    """What every answer with content begins with."""
    return {**_HEADERS, "Cache-Control": cache_control(settings, IMMUTABLE)}


def path_headers(url: ContentUrl) -> dict[str, str]:
    return {"X-Ipfs-Path": url.content_path, "Vary": "Accept"}


async def stored_raw_block(
    limit: FetchLimit, root: object, names: Iterable[bytes]
) -> tuple[list[Cid], Buffer] | None:
    """The CIDs along a path, and the raw block at its end, if no folder has to be read for that.

    It is for a shortcut: opening a session would take longer than sending a small stored file.
    """
    roots = limit.directories.follow(root, names) if isinstance(root, Cid) else None
    if roots is None or roots[-1].codec != RAW:
        return None
    [block] = await limit.core.store.read(roots[-1:])
    return None if block is None else (roots, block)


class RequestContext:
    """For `async with`. Its `session` is there once `open` has returned."""

    def __init__(
        self,
        limit: FetchLimit,
        request: web.BaseRequest,
        *,
        local: bool = False,
        timeout: float = TIMEOUT_SECONDS,
    ) -> None:
        self.core, self._runner = limit.core, limit.runner
        self.request = request
        self.headers = content_headers(self.core.settings)
        self.immutable = True
        self.directories = limit.directories
        self.absent_root_is_404 = False
        """A route sets this if it answers 404 when no part of the content can be found."""
        self._root: Cid | None = None
        self._asked_for_local = local
        self._timeout = timeout
        self._slot = FetchSlot(limit, request, local=local)
        self._slot.progress.target = request.query.get("cid", "")
        self.local = self._slot.local

    # Not an @asynccontextmanager, whose overhead is measurable when serving small files.
    async def __aenter__(self) -> Self:
        self._slot.__enter__()
        return self

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        try:
            self._slot.__exit__(kind, error, trace)
            if isinstance(error, NotFound) and not await self._is_404(error):
                raise (Unreachable if self.local else Stalled)(str(error)) from None
        finally:
            if self._root is not None:
                await self.session.__aexit__(kind, error, trace)

    async def _is_404(self, error: NotFound) -> bool:
        if isinstance(error, NoSuchPath) or self._asked_for_local:
            return True
        if isinstance(error, Unanswered) or self._slot.progress.fetched_bytes:
            return False
        # The specification has a gateway that never fetches answer 404 for a root that it lacks.
        if not (self.local or self.absent_root_is_404):
            return False
        return self._root is None or await self.core.store.sizes([self._root]) == [None]

    async def open(self, root: Cid | str) -> tuple[Cid, tuple[bytes, ...]]:
        """The CID and path that a root stands for. A name also limits how long caches keep it."""
        local_name = self.local and root not in self.core.settings.http_sites
        opening = Open(ContentPath(root), self._timeout, local_name, local_blocks=self.local)
        session, (cid, segments, ttl) = await self._runner.run_inline(opening, self._slot.progress)
        self.session, self._root = await session.__aenter__(), cid
        if ttl is not None:
            self.immutable = False
            self.absent_root_is_404 = False  # The name points at it, so it exists.
            self.cache_for(f"max-age={int(ttl)}")
        return cid, segments

    def cache_for(self, freshness: str) -> None:
        self.headers["Cache-Control"] = cache_control(self.core.settings, freshness)

    async def send_file(self, entry: DagEntry) -> web.StreamResponse:
        if entry.cid.codec == RAW:
            return send_bytes(self.request, self.headers, entry.block)
        reader = partial(read, self.session, entry)
        return await send_file(self.request, self.headers, entry.size, reader)

    async def send_tar(self, entry: DagEntry, name: str) -> web.StreamResponse:
        self.headers["Content-Type"] = MEDIA_TYPES["tar"]
        self.headers["Etag"] = f'W/"{entry.cid}.x-tar"'
        return await send_generated(self.request, self.headers, tar(self.session, entry, name))

    async def head_of(self, entry: DagEntry, length: int) -> bytes:
        if entry.cid.codec == RAW:
            return bytes(entry.block[:length])
        return b"".join([piece async for piece in read(self.session, entry, 0, length)])


class PathContext(RequestContext):
    """For a request under /ipfs/ or /ipns/. Call `locate` first."""

    def __init__(self, limit: FetchLimit, request: web.BaseRequest, url: ContentUrl) -> None:
        super().__init__(limit, request)
        self.url = url
        self.headers |= path_headers(url)
        self._slot.progress.target = url.content_path
        last_segment = url.segments[-1] if url.segments else ""
        self._slot.progress.label = request.query.get("filename") or last_segment

    async def locate(self) -> None:
        """Find what the URL's root stands for."""
        root = self.url.subject
        try:
            self._located = await self.open(root if isinstance(root, Cid) else str(root))
        except NotFound as error:
            if self.local:
                raise
            raise HttpError(502, str(error)) from None  # The specification asks for 5xx, not 404.

    async def find(self, names: list[str]) -> DagEntry:
        """The entry at this path below the URL's root."""
        root, prefix = self._located
        entry = await resolve(
            self.session,
            root,
            prefix + encoded(names),
            follow_manifests=False,
            directories=self.directories,
        )
        self.headers["X-Ipfs-Roots"] = ",".join(map(str, entry.roots[len(prefix) :]))
        return entry
