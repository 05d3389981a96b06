"""Which requests the RPC API accepts.

On loopback any program on this machine may call it, as with Kubo, but no web page may. Anywhere
else, every request needs the API's own token.
"""

from urllib.parse import urlsplit

from aiohttp import web

from shoal._config.load import API_TOKEN_FILE
from shoal._http.errors import HttpError
from shoal._http.gateway.host_header import VirtualHosts
from shoal._http.headers import has_token, proxy_headers_in
from shoal._net.host_port import is_loopback
from shoal._settings import Settings

_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")


class ApiAccess:
    def __init__(self, settings: Settings, token: str, *, exposed: bool) -> None:
        self._token, self._exposed = token, exposed
        self._hosts = VirtualHosts(settings.http_hosts)

    def check(self, request: web.BaseRequest) -> None:
        _refuse_web_pages(request)
        if has_token(request, self._token):
            return
        if "Authorization" in request.headers:
            raise _token_needed("the request's credentials are wrong")
        if self._exposed:
            raise _token_needed("this API is open to other machines")
        if proxy_headers_in(request) and not _is_forwarded_from_here(request):
            raise _token_needed("a proxy forwarded this request")
        # Somebody else's DNS may have pointed the name at loopback.
        authority = request.headers.get("Host")
        if authority is not None and not self._hosts.find(authority).known:
            raise HttpError(
                403,
                f"this API does not answer to the name {authority[:100]!r}. Use 127.0.0.1 or "
                "localhost, or add the name to the http_hosts setting.",
            )


def _is_forwarded_from_here(request: web.BaseRequest) -> bool:
    """As by IPFS Cluster's proxy, for a program on this machine. A proxy adds its client to this
    header, so a client elsewhere cannot make the whole list loopback."""
    if proxy_headers_in(request) != ["X-Forwarded-For"]:
        return False
    clients = ",".join(request.headers.getall("X-Forwarded-For")).split(",")
    return all(is_loopback(client.strip()) for client in clients)


def _refuse_web_pages(request: web.BaseRequest) -> None:
    """Kubo's rules: only the API's own origins may call it, and a browser must name its origin."""
    port = (request.get_extra_info("sockname") or ("", 0))[1]
    own = {f"{scheme}://{name}:{port}" for scheme in ("http", "https") for name in _LOOPBACK_NAMES}
    origins = [_origin_of(url) for url in request.headers.getall("Referer", ()) if url]
    origins += filter(None, request.headers.getall("Origin", ()))
    if foreign := [origin for origin in origins if origin not in own]:
        raise HttpError(403, f"web pages may not call this API, and {foreign[0][:100]!r} is one.")
    agent = request.headers.get("User-Agent", "")
    if not origins and agent.startswith("Mozilla") and "Electron" not in agent:
        raise HttpError(403, "browsers may not call this API, and the User-Agent names one.")


def _origin_of(url: str) -> str:
    try:
        parts = urlsplit(url)
    except ValueError:
        return "null"
    return f"{parts.scheme}://{parts.netloc}"


def _token_needed(reason: str) -> HttpError:
    return HttpError(
        401,
        f"{reason}. The API takes the token in the repo's {API_TOKEN_FILE}: send "
        "`Authorization: Bearer TOKEN`, or give `ipfs` the flag --api-auth bearer:TOKEN.",
        {"WWW-Authenticate": 'Bearer realm="shoal api"'},
    )
