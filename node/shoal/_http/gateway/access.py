"""Which requests the gateway accepts, and which need its token.

The token is never put in a cookie, so a browser never sends it on behalf of a web page. Without
the token, only a program on this machine may write. Browsers send an Origin header with every
write, and such writes are refused. That shuts out other sites, and also stored pages that share
the gateway's own origin.
"""

from aiohttp import web

from shoal._http.errors import HttpError
from shoal._http.gateway.host_header import VirtualHost, VirtualHosts
from shoal._http.headers import has_token, proxy_headers_in
from shoal._net.host_port import is_loopback, parse_host_port
from shoal._settings import Settings

_BROWSER_HEADERS = ("Origin", "Sec-Fetch-Site")


class Access:
    def __init__(self, settings: Settings, token: str) -> None:
        self._settings = settings
        self._token = token
        self._hosts = VirtualHosts(settings.http_hosts, settings.http_sites)
        self._exposed = not is_loopback(parse_host_port(settings.http)[0])

    def host_of(self, request: web.BaseRequest) -> VirtualHost:
        """Refuses a name that may have been rebound to loopback by somebody else's DNS."""
        authority = request.headers.get("Host")
        host = VirtualHost(known=True) if authority is None else self._hosts.find(authority)
        if not (host.known or self._is_remote(request) or has_token(request, self._token)):
            raise HttpError(
                403,
                f"this gateway does not answer to the name {authority!r}. Use 127.0.0.1 or "
                "localhost, or add the name to the http_hosts setting.",
            )
        # X-Forwarded-Host is read only after that check, since a rebound page can set it freely.
        # It is ignored on a site's own origin, or a cache could keep another site's content there.
        if not host.namespace and (forwarded := request.headers.get("X-Forwarded-Host")):
            return self._hosts.find(forwarded.partition(",")[0].strip())
        return host

    def check_read(self, request: web.BaseRequest) -> None:
        if self._settings.http_auth == "all":
            self.require_token(request, "this gateway is private")

    def check_write(self, request: web.BaseRequest) -> None:
        headers = request.headers
        if self._settings.http_read_only:
            raise HttpError(403, "this gateway is read-only: its http_read_only setting is on.")
        if any(name in headers for name in _BROWSER_HEADERS):
            if not has_token(request, self._token):
                raise HttpError(403, "web pages may not write here. Use the dashboard, or curl.")
        elif self._settings.http_auth != "auto":
            self.require_token(request, "this gateway takes writes only from its owner")
        elif self._exposed:
            self.require_token(request, "this gateway is open to other machines")
        elif proxy_headers_in(request):
            self.require_token(request, "a proxy forwarded this request")
        elif "Authorization" in headers:
            self.require_token(request, "the request has credentials")

    def _is_remote(self, request: web.BaseRequest) -> bool:
        return self._exposed and not is_loopback(request.remote or "")

    def require_token(self, request: web.BaseRequest, reason: str) -> None:
        if not has_token(request, self._token):
            raise HttpError(
                401,
                f"{reason}, so the right token is needed. Send `Authorization: Bearer TOKEN`; "
                "the token is in the file gateway.token in the node's repo.",
                {"WWW-Authenticate": 'Bearer realm="shoal"'},
            )


def require_method(request: web.BaseRequest, *methods: str) -> None:
    if request.method not in methods:
        allowed = ", ".join(methods)
        raise HttpError(
            405, f"this route takes {allowed}, not {request.method}.", {"Allow": allowed}
        )
