"""The gateway's port: from a request to the route that answers it.

Routes depend on the Host header as much as on the path, so this is aiohttp's low-level server
and not its router.
"""

from aiohttp import web

from shoal._core import Core
from shoal._gateway.access import Access
from shoal._gateway.download import download, manifest
from shoal._gateway.errors import Refusal, answer, as_text
from shoal._gateway.fetches import Fetches
from shoal._gateway.headers import CORS
from shoal._gateway.hosts import Host
from shoal._gateway.listener import Listener, load_tls
from shoal._gateway.paths import serve_path
from shoal._gateway.routing import Router
from shoal._gateway.upload import upload
from shoal.errors import NotFound

_READS = {"/download": download, "/manifest": manifest}
_PREFLIGHT = CORS | {"Access-Control-Max-Age": "7200"}
_ROUTES = "POST /upload, and GET /download?cid=CID, /manifest?cid=CID, /ipfs/CID or /healthz"


class Gateway:
    def __init__(self, core: Core, token: str) -> None:
        self._core = core
        self._access = Access(core.settings, token)
        self._fetches = Fetches(core, local_only=core.settings.http_local_only)
        self._router = Router(self._fetches)
        self._listener = Listener(self._handle, core.settings.http_idle_timeout)

    async def start(self) -> str:
        """Listen, and give the URL."""
        settings = self._core.settings
        tls = load_tls(settings.tls_cert, settings.tls_key)
        return await self._listener.start(settings.http, "--http", tls)

    async def close(self) -> None:
        await self._listener.close()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        return await answer(request, self._route(request))

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        host, path = self._access.host_of(request), request.rel_url.raw_path
        if not host.namespace:
            if path == "/upload":
                _require_method(request, "POST")
                self._access.check_write(request)
                return await upload(self._core, request)
            if request.method == "PUT" and path.startswith("/routing/v1/"):
                self._access.check_write(request)
                return await self._router.serve(request)
            if "Service-Worker" in request.headers:
                raise Refusal(400, "a service worker needs its own origin: CID.ipfs.localhost.")
        _require_method(request, "GET", "HEAD", "OPTIONS")
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_PREFLIGHT)
        return await self._read(request, host, path)

    async def _read(self, request: web.BaseRequest, host: Host, path: str) -> web.StreamResponse:
        if path == "/healthz" and not host.namespace:
            return web.json_response({"status": "ok"}, headers={"Cache-Control": "no-store"})
        self._access.check_read(request)
        if host.namespace or path.startswith(("/ipfs/", "/ipns/")):
            return await answer(request, serve_path(self._fetches, request, host), as_text)
        if path in _READS:
            return await _READS[path](self._fetches, request)
        if path.startswith("/routing/v1/"):
            return await answer(request, self._router.serve(request), as_text)
        raise NotFound(f"there is no route {path[:200]!r}. This Shoal gateway takes {_ROUTES}.")


def _require_method(request: web.BaseRequest, *methods: str) -> None:
    if request.method not in methods:
        allowed = ", ".join(methods)
        raise Refusal(405, f"this route takes {allowed}, not {request.method}.", {"Allow": allowed})
