"""The HTTP under UPnP. It reaches only the router, whatever URLs the router's documents name.

The UPnP library's own requester would follow redirects, and read answers of any size.
"""

from ipaddress import IPv4Address

import aiohttp
from async_upnp_client.client import UpnpRequester
from async_upnp_client.const import HttpRequest, HttpResponse
from yarl import URL

from shoal._nat.port_mapping.client import BadRouterAnswer, MappingTarget, RouterSilent

MAX_BODY_BYTES = 256 * 1024
REQUEST_SECONDS = 5.0


class RouterRequester(UpnpRequester):
    def __init__(self, target: MappingTarget) -> None:
        self._target = target

    async def async_http_request(self, http_request: HttpRequest) -> HttpResponse:
        url = url_on_router(http_request.url, self._target.router)
        # A new connection each time: requests are minutes apart, and routers drop idle ones.
        connector = aiohttp.TCPConnector(local_addr=(str(self._target.local_ip), 0))
        try:
            async with (
                aiohttp.ClientSession(connector=connector, auto_decompress=False) as session,
                session.request(
                    http_request.method,
                    url,
                    headers={**http_request.headers, "Accept-Encoding": "identity"},
                    data=http_request.body,
                    allow_redirects=False,
                    timeout=aiohttp.ClientTimeout(total=REQUEST_SECONDS),
                ) as response,
            ):
                return HttpResponse(response.status, {}, await _read_body(response))
        except (aiohttp.ClientConnectionError, OSError):
            raise RouterSilent from None
        except aiohttp.ClientError:
            raise BadRouterAnswer("it is not valid HTTP") from None


def url_on_router(text: str, router: IPv4Address) -> URL:
    try:
        url = URL(text)
        origin = url.scheme, url.raw_host
    except ValueError:
        raise BadRouterAnswer("it has a malformed URL") from None
    if origin != ("http", str(router)):
        raise BadRouterAnswer("it points to another host")
    return url


async def _read_body(response: aiohttp.ClientResponse) -> str:
    body = bytearray()
    async for piece in response.content.iter_any():
        body += piece
        if len(body) > MAX_BODY_BYTES:
            raise BadRouterAnswer("it is too long")
    return body.decode(errors="replace")
