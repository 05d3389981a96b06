"""Remembers how a URL was answered, so that a repeated request skips the path resolution.

Working out which block a URL names, and its headers, costs more than sending a small block. For
immutable content neither can change, so both are remembered. The bytes are not: each request
reads them from the store and verifies them, and what has been removed is not served.
"""

from typing import NamedTuple

from aiohttp import web

from shoal._http.response_body import send_bytes
from shoal._runtime import put_bounded
from shoal._store.interface import Store
from shoal_protocol.formats import Cid

MAX_URLS = 2048
MAX_KEY_CHARACTERS = 1024


class CachedResponse(NamedTuple):
    """The whole answer is this one block, with these headers."""

    cid: Cid
    headers: dict[str, str]


CACHEABLE = web.RequestKey("cacheable", CachedResponse)
"""A handler sets this on a request whose response can be remembered."""


class ResponseCache:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._responses: dict[str, CachedResponse] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response | None:
        if (cached := self._responses.get(_key(request))) is None:
            return None
        [block] = await self._store.read([cached.cid])
        return None if block is None else send_bytes(request, cached.headers.copy(), block)

    def remember(self, request: web.BaseRequest) -> None:
        if CACHEABLE in request and len(key := _key(request)) <= MAX_KEY_CHARACTERS:
            put_bounded(self._responses, key, request[CACHEABLE], MAX_URLS)


def _key(request: web.BaseRequest) -> str:
    """Every part of the request that the response depends on."""
    get = request.headers.get
    return f"{request.raw_path}\n{get('Host')}\n{get('X-Forwarded-Host')}\n{get('Accept')}"
