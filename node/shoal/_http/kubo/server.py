"""The API's port: from a request to the command that answers it."""

import asyncio
import logging
from contextlib import suppress
from typing import Any

from aiohttp import web

from shoal._config.load import API_TOKEN_FILE
from shoal._http.errors import HttpError
from shoal._http.gateway.pinning_api import as_failure
from shoal._http.kubo.access import ApiAccess
from shoal._http.kubo.commands import ENDPOINTS
from shoal._http.kubo.endpoint import Endpoint
from shoal._http.kubo.reply import Reply, error_response
from shoal._http.kubo.request import RpcRequest
from shoal._http.listener import Listener, load_tls
from shoal._net.host_port import is_loopback, parse_host_port
from shoal._operations.runner import Runner
from shoal._store.disk.tokens import load_or_create_token
from shoal.errors import InvalidInput, ShoalError, Stalled
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid

log = logging.getLogger("shoal.http")

PREFIX = "/api/v0/"
LOOPBACK_IDLE_SECONDS = 24 * 3600.0
"""Long, because `ipfs cat CID | less` reads nothing for as long as its user likes."""

_LACKING = {"files": "MFS", "pubsub": "pubsub", "filestore": "filestore", "p2p": "stream mounting"}


class KuboApi(Listener):
    max_url_bytes = 256 * 1024
    """Arguments travel in the URL, and `xargs` makes up to 128 KiB of them."""

    def __init__(self, runner: Runner, address: str) -> None:
        settings = runner.core.settings
        self._runner, self._address = runner, address
        self._exposed = not is_loopback(parse_host_port(address)[0])
        idle_seconds = settings.http_idle_timeout if self._exposed else LOOPBACK_IDLE_SECONDS
        super().__init__(self._handle, idle_seconds)
        token = load_or_create_token(runner.config.repo / API_TOKEN_FILE)
        self._access = ApiAccess(settings, token, exposed=self._exposed)

    async def start(self) -> str:
        """Listen, and give the URL."""
        settings = self._runner.core.settings
        tls = load_tls(settings.tls_cert, settings.tls_key) if self._exposed else None
        return await self.listen(self._address, "--api", tls)

    def refusal(self, error: ShoalError) -> web.Response:
        return error_response(error)

    async def _handle(self, http: web.BaseRequest) -> web.StreamResponse:
        try:
            response = await self._answer(http)
        except ShoalError as error:
            log.debug("the API refused %r: %s", http.path[:200], error)
            response = error_response(error)
        if not http.content.is_eof():
            # If the client never sends the rest, its next request would be mistaken for that rest.
            response.force_close()
        return response

    async def _answer(self, http: web.BaseRequest) -> web.StreamResponse:
        allowed = {"Allow": "OPTIONS, POST"}
        if http.method == "OPTIONS":  # With no CORS header, so a browser goes no further.
            return web.Response(status=204, headers=allowed)
        if not http.path.startswith(PREFIX):
            return _wrong_port(http.path)
        if http.method != "POST":
            raise HttpError(405, f"this API takes POST, not {http.method}.", allowed)
        self._access.check(http)
        endpoint, arguments = _find_endpoint(http.path)
        request = RpcRequest(self._runner, http, endpoint, self.idle_seconds)
        request.arguments[:0] = arguments
        reply = Reply(http, endpoint.media_type)
        try:
            await _run(endpoint, request, reply)
        except (FormatError, ShoalError) as error:
            # Some clients lose the cause of a late failure, so the log must have it.
            level = logging.WARNING if reply.has_begun else logging.DEBUG
            log.log(level, "the call %r failed: %s", http.path[:200], error)
            return await reply.fail(
                error if isinstance(error, ShoalError) else InvalidInput(str(error))
            )
        return await reply.finish()


async def _run(endpoint: Endpoint[Any], request: RpcRequest, reply: Reply) -> None:
    async def work() -> None:
        await request.read_arguments()
        await endpoint.handler(request, reply)

    if request.time_limit is None:
        await work()
        return
    # A session forgets what it was waiting for as it closes, so note that just beforehand.
    waiting_for: list[str] = []
    timer = asyncio.get_running_loop().call_later(
        request.time_limit * 0.99, lambda: waiting_for.append(request.progress.waiting_for)
    )
    try:
        async with asyncio.timeout(request.time_limit):
            await work()
    except TimeoutError:
        # Programs match on these words of Go's.
        raise Stalled(
            ": ".join(filter(None, ["context deadline exceeded", *waiting_for]))
        ) from None
    finally:
        timer.cancel()


def _wrong_port(path: str) -> web.Response:
    message = (
        f"this port of Shoal serves only Kubo's RPC API, under {PREFIX}. "
        "Content and the pinning service are on the gateway's port."
    )
    form = as_failure if path.startswith("/pins") else error_response
    return form(HttpError(404, message))


def _find_endpoint(path: str) -> tuple[Endpoint[Any], list[str]]:
    """Also gives the arguments in the path, for the old form /api/v0/cat/CID."""
    command = path.removeprefix(PREFIX).rstrip("/")
    if command in ENDPOINTS:
        return ENDPOINTS[command], []
    parent, _, last = command.rpartition("/")
    with suppress(FormatError, KeyError):
        return ENDPOINTS[parent], [str(Cid.parse(last))]
    feature = _LACKING.get(command.partition("/")[0])
    reason = f": it has no {feature}" if feature else ""
    served = ", ".join(sorted(ENDPOINTS))
    raise HttpError(404, f"Shoal does not serve {command[:100]!r}{reason}. It serves {served}.")
