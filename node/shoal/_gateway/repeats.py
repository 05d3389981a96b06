"""A shortcut for URLs that are asked for again and again.

Working out which block a URL names, and its headers, costs more than sending a small block. For
immutable content neither can change, so both are remembered. The bytes are not: each request
reads them from the store and verifies them, and what has been removed is not served.
"""

from typing import NamedTuple

from aiohttp import web

from shoal._gateway.sending import send_bytes
from shoal._store.interface import Store
from shoal_protocol.formats.cid import Cid

MAX_URLS = 2048
MAX_KEY_CHARACTERS = 1024


class Recipe(NamedTuple):
    """The whole answer is this one block, with these headers."""

    cid: Cid
    headers: dict[str, str]


RECIPE = web.RequestKey("recipe", Recipe)
"""Set on a request by the handler that has found one."""


class Repeats:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._recipes: dict[str, Recipe] = {}

    async def answer(self, request: web.BaseRequest) -> web.Response | None:
        if (recipe := self._recipes.get(_key(request))) is None:
            return None
        [block] = await self._store.read([recipe.cid])
        return None if block is None else send_bytes(request, recipe.headers.copy(), block)

    def learn(self, request: web.BaseRequest) -> None:
        if RECIPE in request and len(key := _key(request)) <= MAX_KEY_CHARACTERS:
            self._recipes[key] = request[RECIPE]
            if len(self._recipes) > MAX_URLS:
                del self._recipes[next(iter(self._recipes))]


def _key(request: web.BaseRequest) -> str:
    """All that a recipe depends on."""
    get = request.headers.get
    return f"{request.raw_path}\n{get('Host')}\n{get('X-Forwarded-Host')}\n{get('Accept')}"
