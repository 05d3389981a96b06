"""/pins: the IPFS Pinning Service API."""

import json
from contextlib import aclosing

from aiohttp import web

from shoal._http.errors import HttpError, as_json
from shoal._http.gateway.access import Access, require_method
from shoal._http.headers import CORS
from shoal._http.request_body import RequestBody
from shoal._operations.pin_requests import (
    AddPinRequest,
    GetPinRequest,
    ListPinRequests,
    RemovePinRequest,
    parse_json,
)
from shoal._operations.runner import Runner
from shoal._pin_service.fetcher import RequestFetcher
from shoal._pin_service.service import PinService
from shoal._pin_service.table import TooManyRequests
from shoal.errors import InvalidInput, ShoalError

MAX_BODY_BYTES = 64 * 1024

# Any web page may call, since nothing is done without the token, and a browser never adds that.
_HEADERS = {"Access-Control-Allow-Origin": "*", "Cache-Control": "no-store"}
_PREFLIGHT = CORS | {
    "Access-Control-Allow-Methods": "GET, HEAD, POST, DELETE, OPTIONS",
    "Access-Control-Max-Age": "7200",
}
_LIST_PARAMETERS = ("cid", "status")


class PinningApi:
    def __init__(self, runner: Runner, access: Access) -> None:
        self._runner, self._access, core = runner, access, runner.core
        fetcher = RequestFetcher(core.host, core.sessions, local_only=core.settings.http_local_only)
        self.service = PinService(core.store, core.state, fetcher, core.env, core.on_stored)

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_PREFLIGHT)
        self._access.require_token(request, "the pinning service is only for the node's owner")
        request_id = request.rel_url.raw_path.removeprefix("/pins").strip("/")
        require_method(request, "GET", "HEAD", "POST", *(["DELETE"] if request_id else []))
        run, service = self._runner.run_inline, self.service
        if request.method in ("GET", "HEAD"):
            if request_id:
                return _document(200, await run(GetPinRequest(service, request_id)))
            return _document(200, await run(ListPinRequests(service, _filters(request))))
        self._access.check_write(request)
        if request.method == "DELETE":
            await run(RemovePinRequest(service, request_id))
            return web.Response(status=202, headers=_HEADERS)
        pin = parse_json("the body", await self._body(request))
        return _document(202, await run(AddPinRequest(service, pin, request_id or None)))

    async def _body(self, request: web.BaseRequest) -> bytes:
        body = RequestBody(request, MAX_BODY_BYTES, self._runner.core.settings.http_idle_timeout)
        async with aclosing(body.pieces()) as pieces:
            return b"".join([piece async for piece in pieces])


def as_failure(error: ShoalError) -> web.Response:
    """The specification's error format."""
    reason = "BAD_REQUEST" if error.code == InvalidInput.code else error.code.upper()
    response = as_json(HttpError(409, "") if isinstance(error, TooManyRequests) else error)
    response.body = json.dumps({"error": {"reason": reason, "details": str(error)}}).encode()
    return response


def _filters(request: web.BaseRequest) -> dict[str, str]:
    """A list may come with commas, or as a parameter that is repeated."""
    query = request.query
    lists = {key: ",".join(query.getall(key)) for key in _LIST_PARAMETERS if key in query}
    return {**query, **lists}


def _document(status: int, result: object) -> web.Response:
    return web.json_response(result, status=status, headers=_HEADERS)
