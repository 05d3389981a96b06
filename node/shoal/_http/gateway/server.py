"""The gateway's port: from a request to the route that answers it.

Routes depend on the Host header as much as on the path, so this is aiohttp's low-level server
and not its router.
"""

from aiohttp import web

from shoal._http.errors import HttpError, Responding, answer, as_text
from shoal._http.gateway.access import Access, require_method
from shoal._http.gateway.download import download, manifest
from shoal._http.gateway.fetch_limit import FetchLimit
from shoal._http.gateway.host_header import VirtualHost
from shoal._http.gateway.ipfs_paths import serve_path
from shoal._http.gateway.pinning_api import PinningApi, as_failure
from shoal._http.gateway.routing_v1 import RoutingRequest
from shoal._http.headers import CORS
from shoal._http.listener import Listener, load_tls
from shoal._http.upload import upload
from shoal._operations.runner import Runner
from shoal.errors import NotFound

_READS = {"/download": download, "/manifest": manifest}
_PREFLIGHT = CORS | {"Access-Control-Max-Age": "7200"}
_ROUTES = "POST /upload, and GET /download?cid=CID, /manifest?cid=CID, /ipfs/CID, /pins or /healthz"


class Gateway(Listener):
    def __init__(self, runner: Runner, token: str) -> None:
        self._runner, core = runner, runner.core
        super().__init__(self._handle, core.settings.http_idle_timeout)
        self._access = Access(core.settings, token)
        self._limit = FetchLimit(runner)
        self._pinning = PinningApi(runner, self._access)

    async def start(self) -> str:
        """Listen, and give the URL."""
        settings = self._runner.core.settings
        tls = load_tls(settings.tls_cert, settings.tls_key)
        url = await self.listen(settings.http, "--http", tls)
        self._pinning.service.start()
        return url

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            await self._pinning.service.close()

    def _handle(self, request: web.BaseRequest) -> Responding:
        return answer(request, self._route(request))

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        host = self._access.host_of(request)
        route = "" if host.namespace else request.rel_url.raw_path
        if route == "/pins" or route.startswith("/pins/"):
            return await answer(request, self._pinning.serve(request), as_failure)
        if request.method not in ("GET", "HEAD") or route == "/upload":
            return await self._route_other(request, route)
        if route == "/healthz":
            return web.json_response({"status": "ok"}, headers={"Cache-Control": "no-store"})
        if route and "Service-Worker" in request.headers:
            raise HttpError(400, "a service worker needs an origin of its own: CID.ipfs.localhost.")
        self._access.check_read(request)
        return await self._read(request, host, route)

    def _read(self, request: web.BaseRequest, host: VirtualHost, route: str) -> Responding:
        if host.namespace or route.startswith(("/ipfs/", "/ipns/")):
            return answer(request, serve_path(self._limit, request, host), as_text)
        if route in _READS:
            return _READS[route](self._limit, request)
        if route.startswith("/routing/v1/"):
            return answer(request, RoutingRequest(self._limit, request).serve(), as_text)
        raise NotFound(f"there is no route {route[:200]!r}. This Shoal gateway takes {_ROUTES}.")

    async def _route_other(self, request: web.BaseRequest, route: str) -> web.StreamResponse:
        """Every request that is not a read."""
        if route == "/upload":
            require_method(request, "POST")
            self._access.check_write(request)
            return await upload(self._runner, request)
        if request.method == "PUT" and route.startswith("/routing/v1/"):
            self._access.check_write(request)
            return await answer(request, RoutingRequest(self._limit, request).serve(), as_text)
        if request.method == "POST" and route.startswith("/api/v0/"):
            return await answer(request, _refuse_rpc_call(), as_text)
        if request.method == "CONNECT":
            # For a browser that has the gateway as its proxy. Nothing is dialled: what follows on
            # this connection is answered here, like any other request.
            return web.Response()
        require_method(request, "GET", "HEAD", "OPTIONS")
        return web.Response(status=204, headers=_PREFLIGHT)


async def _refuse_rpc_call() -> web.StreamResponse:
    """Kubo's clients show an error only if it is plain text, or in Kubo's own form."""
    raise HttpError(
        405,
        "this is Shoal's gateway. Kubo's RPC API has a port of its own: start the daemon with "
        "--api 127.0.0.1:5001, and call that.",
        {"Allow": "GET, HEAD, OPTIONS"},
    )
