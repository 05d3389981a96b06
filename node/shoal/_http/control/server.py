"""The control port.

Whoever has its token can read and write the user's files. The token travels in a header and
never in a cookie, which browsers would also send to the gateway, on another port of the same
host. Only the dashboard's own files, which hold no data, are served without it.
"""

import json
import os
import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from importlib.resources import files

from aiohttp import web
from aiohttp.http_exceptions import LineTooLong

from shoal._http.control import save_link
from shoal._http.control.daemon_file import TOKEN_FILE, DaemonAddress, publish_address
from shoal._http.control.wire import Event, encode_line, error_event
from shoal._http.errors import HttpError, answer
from shoal._http.headers import has_token
from shoal._http.listener import Listener
from shoal._http.upload import upload
from shoal._net.host_port import is_loopback, parse_host_port, split_host
from shoal._operations.runner import Runner
from shoal._operations.table import parse_request
from shoal._operations.types import Streams
from shoal._progress import ProgressReport
from shoal._store.disk.tokens import load_or_create_token
from shoal.errors import InvalidInput, ShoalError
from shoal_protocol import Buffer

IDLE_SECONDS = 24 * 3600.0
"""Long, because `shoal cat CID | less` reads nothing for as long as its user likes."""

_MEDIA_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@asynccontextmanager
async def control_port(runner: Runner) -> AsyncIterator[str]:
    """Serves for as long as it is entered. Gives the URL."""
    address, repo = runner.config.settings.control, runner.config.repo
    if not is_loopback(parse_host_port(address)[0]):
        raise InvalidInput(
            f"the control port can read and write your files, so it stays on loopback, which "
            f"{address} is not. Reach it from another machine through `ssh -L`."
        )
    async with _serving(runner, address, load_or_create_token(repo / TOKEN_FILE)) as daemon:
        with publish_address(str(repo), daemon):
            yield daemon.url


def unlisted_control_port(runner: Runner) -> AbstractAsyncContextManager[DaemonAddress]:
    """For forked children, which inherit its token. Nothing in the repo leads to it."""
    return _serving(runner, "127.0.0.1:0", secrets.token_urlsafe(32))


@asynccontextmanager
async def _serving(runner: Runner, address: str, token: str) -> AsyncIterator[DaemonAddress]:
    listener = Listener(_Routes(runner, token).handle, IDLE_SECONDS)
    try:
        url = await listener.listen(address, "the control setting")
        host, port = parse_host_port(url.removeprefix("http://"))
        yield DaemonAddress(host, port, token, os.getpid())
    finally:
        await listener.close()


class _Routes:
    def __init__(self, runner: Runner, token: str) -> None:
        self._runner = runner
        self._token = token
        dashboard = files(__package__) / "dashboard"
        self._pages = {f"/{page.name}": page for page in dashboard.iterdir()}
        self._pages["/"] = self._pages["/index.html"]

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        response = await answer(request, self._route(request))
        if not response.prepared:
            response.headers.popall("Access-Control-Allow-Origin", None)
        return response

    async def _route(self, request: web.BaseRequest) -> web.StreamResponse:
        _refuse_other_sites(request)
        route = (request.method, request.path)
        if request.method == "GET" and request.path in self._pages:
            return self._page(request.path)
        if route == ("GET", "/save"):
            return await save_link.save(self._runner, request, self._token)
        if not has_token(request, self._token):
            raise HttpError(
                401,
                f"this port needs `Authorization: Bearer TOKEN`, with the token in the repo's "
                f"{TOKEN_FILE}. For a browser, `shoal dashboard` prints a link.",
                {"WWW-Authenticate": 'Bearer realm="shoal control"'},
            )
        if request.method == "POST" and request.path.startswith("/api/"):
            return await self._operation(request)
        if route == ("POST", "/upload"):
            return await upload(self._runner, request)
        if route == ("POST", "/link"):
            return save_link.make_link(request, self._token)
        if route == ("GET", "/metrics"):
            from shoal._http.control.metrics import metrics

            return await metrics(self._runner)
        raise HttpError(404, f"the control port has no route {request.method} {request.path!r}.")

    def _page(self, path: str) -> web.Response:
        page = self._pages[path]
        return web.Response(
            body=page.read_bytes(),
            content_type=_MEDIA_TYPES[page.name.rpartition(".")[2]],
            charset="utf-8",
            headers=_PAGE_HEADERS,
        )

    async def _operation(self, request: web.BaseRequest) -> web.StreamResponse:
        name, arguments = request.path.removeprefix("/api/"), await _arguments(request)
        response = web.StreamResponse(headers={"Cache-Control": "no-store"})
        await response.prepare(request)

        async def send_output(item: Buffer | Event) -> None:
            if isinstance(item, Mapping):
                await response.write(encode_line({"item": item}))
            else:
                await response.write(encode_line({"data": len(item)}) + item)

        async def send_progress(progress: ProgressReport) -> None:
            await response.write(encode_line({"progress": progress}))

        streams = Streams(request.content.iter_any(), send_output, send_progress)
        last: Event
        try:
            last = {"result": await self._runner.perform(parse_request(name, arguments), streams)}
        except ShoalError as error:
            last = error_event(error)
        await response.write_eof(encode_line(last))
        return response


def _refuse_other_sites(request: web.BaseRequest) -> None:
    host = request.headers.get("Host", "")
    if not is_loopback(split_host(host)[0]):
        raise HttpError(403, f"the control port answers to 127.0.0.1 and localhost, not {host!r}.")
    if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
        raise HttpError(403, "only the dashboard may call the control port from a browser.")


async def _arguments(request: web.BaseRequest) -> Event:
    try:
        arguments = json.loads(await request.content.readline() or "{}")
    except (ValueError, RecursionError, LineTooLong):
        arguments = None
    if not isinstance(arguments, dict):
        raise InvalidInput("the body must begin with the arguments: a JSON object on one line.")
    return arguments
