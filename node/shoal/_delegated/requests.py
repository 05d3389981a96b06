"""What all requests to other people's HTTP servers share: deadlines, bounds and error text."""

import ssl
from collections.abc import Callable

import aiohttp
from aiohttp.connector import Connection

from shoal._net import tls
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.multiaddr import Locality

CONNECTIONS_PER_SERVER = 16
CONNECT_SECONDS = 10.0
SILENCE_SECONDS = 30.0
BAN_SECONDS = 600.0
"""A server that sent wrong bytes is not asked again for this long."""
PROGRESS_BYTES = 1024
"""So much of an answer counts as progress. A server that trickles less is silent."""

RAW_BLOCK = "application/vnd.ipld.raw"
ABSENT_STATUSES = (404, 410, 451)
FAILURES = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, TimeoutError, FormatError)


class LocatedResponse(aiohttp.ClientResponse):
    locality = Locality.INTERNET
    """That of the IP address that the answer really came from, whatever the URL's host name."""

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        if connection.transport and (remote := connection.transport.get_extra_info("peername")):
            self.locality = Multiaddr.tcp(*remote[:2]).locality
        return await super().start(connection)


def open_client(connector: aiohttp.TCPConnector) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=connector,
        timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"User-Agent": "shoal", "Accept-Encoding": "identity"},
        response_class=LocatedResponse,
    )


def locality_of(response: aiohttp.ClientResponse) -> Locality:
    assert isinstance(response, LocatedResponse)
    return response.locality


def block_url(base: str, cid: Cid) -> str:
    return f"{base}/ipfs/{cid.v1()}?format=raw"


async def read_body(
    response: aiohttp.ClientResponse, limit: int, on_progress: Callable[[], None] | None = None
) -> bytes:
    pieces, size, reported = [], 0, 0
    async for piece in response.content.iter_any():
        pieces.append(piece)
        if (size := size + len(piece)) > limit:
            raise FormatError(f"its answer is longer than {limit} bytes")
        if on_progress and size >= reported + PROGRESS_BYTES:
            reported = size
            on_progress()
    return b"".join(pieces)


def describe_failure(error: Exception) -> str:
    """One of FAILURES as a clause. It may quote the server, so it is cut short and cleaned."""
    text = str(error)
    if isinstance(error, aiohttp.ClientConnectorError):
        cause = error.__cause__
        if isinstance(cause, ssl.SSLError):
            text = tls.describe_failure(cause)
        elif isinstance(cause, ConnectionRefusedError):
            text = "connection refused"
        elif isinstance(cause, OSError):
            text = cause.strerror or str(cause) or text
    return "".join(filter(str.isprintable, text[:300])) or "it timed out"
