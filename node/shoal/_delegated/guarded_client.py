"""GET requests to URLs that strangers chose, which must not lead into our own network.

Every request has a *reach*: the nearest `Locality` that it may connect to. It starts as the
locality of whoever named the URL, and is INTERNET if the host looks public. A redirect is a new
URL, named by the server that sent it, so the reach can only shrink.

The reach is enforced when a socket is made, on the IP address that the socket is for. So no DNS
answer, and no spelling of an address, gets past it. Each reach has its own pool of connections, so
that a request cannot use one that was opened under a wider rule.
"""

import errno
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property, partial
from ssl import SSLContext

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from yarl import URL

from shoal._delegated.requests import (
    CONNECTIONS_PER_SERVER,
    describe_failure,
    locality_of,
    open_client,
)
from shoal._net import tls
from shoal._net.dns import Resolver
from shoal._net.host_port import parse_ip
from shoal.errors import Unreachable
from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.multiaddr import Locality

MAX_REDIRECTS = 3
REDIRECT_STATUSES = (301, 302, 303, 307, 308)


class GuardedClient:
    def __init__(self, resolver: Resolver) -> None:
        self._resolver = _HostResolver(resolver)
        self._clients: dict[tuple[Locality, bool], aiohttp.ClientSession] = {}

    @asynccontextmanager
    async def get(
        self, target: str, accept: str, named_from: Locality, sni: str | None = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """The answer after any redirects. `sni` replaces the URL's host for TLS and the Host
        header. Raises one of `requests.FAILURES`."""
        url = first = _parse(target)
        reach = named_from
        for _ in range(1 + MAX_REDIRECTS):
            reach = Locality.INTERNET if _host_addr(url.raw_host or "").is_public else reach
            is_home = url.origin() == first.origin()
            name, headers = sni if is_home else None, {"Accept": accept}
            if name:
                headers["Host"] = name if url.is_default_port() else f"{name}:{url.port}"
            # Connections to other servers are not kept: redirects could name any number of them.
            request = self._client(reach, keep_alive=is_home).get(
                url, headers=headers, allow_redirects=False, server_hostname=name
            )
            try:
                async with request as response:
                    if response.status not in REDIRECT_STATUSES:
                        yield response
                        return
            except aiohttp.ClientConnectorError as error:
                if is_home:
                    raise
                cause = describe_failure(error)
                raise FormatError(f"it redirects to {url.origin()}: {cause}") from None
            except UnicodeError:
                raise FormatError(f"{name or url.raw_host!r} is not a host name") from None
            reach = min(reach, locality_of(response))
            url = _redirected(url, response.headers.get("Location", ""))
        raise FormatError(f"it redirects more than {MAX_REDIRECTS} times")

    async def close(self) -> None:
        for client in self._clients.values():
            await client.close()

    def _client(self, reach: Locality, *, keep_alive: bool) -> aiohttp.ClientSession:
        if (reach, keep_alive) not in self._clients:
            connector = aiohttp.TCPConnector(
                limit=0,
                limit_per_host=CONNECTIONS_PER_SERVER,
                force_close=not keep_alive,
                use_dns_cache=keep_alive,
                resolver=self._resolver,
                socket_factory=partial(_socket_within, reach),
                ssl=self._tls_context,
            )
            self._clients[reach, keep_alive] = open_client(connector)
        return self._clients[reach, keep_alive]

    @cached_property
    def _tls_context(self) -> SSLContext:
        return tls.client_context()


class _HostResolver(AbstractResolver):
    """Lets aiohttp resolve names as a dial does, with the `dns_servers` setting."""

    def __init__(self, resolver: Resolver) -> None:
        self._resolver = resolver

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_INET
    ) -> list[ResolveResult]:
        try:
            found = await self._resolver.resolve(_host_addr(host))
        except Unreachable as error:
            raise OSError(errno.EHOSTUNREACH, str(error)) from None
        return [
            ResolveResult(
                hostname=host,
                host=str(ip),
                port=port,
                family=socket.AF_INET6 if ip.version == 6 else socket.AF_INET,
                proto=0,
                flags=socket.AI_NUMERICHOST,
            )
            for addr in found
            if (ip := addr.ip) is not None
        ]

    async def close(self) -> None:
        """It holds no socket between lookups."""


def _socket_within(reach: Locality, address: aiohttp.AddrInfoType) -> socket.socket:
    family, kind, protocol, _, (host, *_) = address
    addr = Multiaddr.tcp(str(host), 0)
    if addr.locality > reach or not addr.names_one_host:
        raise OSError(errno.EACCES, "it leads to a private address, which may not be contacted")
    return socket.socket(family, kind, protocol)


def _host_addr(host: str) -> Multiaddr:
    return Multiaddr.tcp(host, 0) if parse_ip(host) else Multiaddr.parse(f"/dns/{host}")


def _parse(text: str, base: URL | None = None) -> URL:
    try:
        url = base.join(URL(text)) if base else URL(text)
        _host_addr(url.raw_host or "")
        is_valid = (
            text and url.scheme in ("http", "https") and url.port and "@" not in url.raw_authority
        )
    except ValueError:
        is_valid = False
    if not is_valid:
        raise FormatError(f"it leads to {text[:200]!r}, which is not a plain HTTP URL")
    return url


def _redirected(url: URL, location: str) -> URL:
    following = _parse(location, url)
    if url.scheme == "https" and following.scheme != "https":
        raise FormatError("it redirects from HTTPS to plain HTTP")
    return following
