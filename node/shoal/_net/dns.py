"""Resolves host names, /dnsaddr addresses and TXT records.

Unless DNS servers are configured, the system resolves host names, since it also knows the hosts
file. dnspython takes 90 ms to import, so it is loaded by the first query that needs it.
"""

import asyncio
import contextlib
import ipaddress
import socket
from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from shoal.errors import InvalidInput, Unreachable
from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.multiaddr import DNS_PROTOCOLS

if TYPE_CHECKING:
    import dns.asyncresolver

MAX_ADDRESSES = 32
MAX_LOOKUPS = 32
"""The most lookups made to resolve one address. Its /dnsaddr records may nest or loop."""
QUERY_TIMEOUT_SECONDS = 5.0
CACHED_ANSWERS = 1024

_VERSIONS = {"dns": (4, 6), "dns4": (4,), "dns6": (6,)}
_RECORD_TYPES = {4: "A", 6: "AAAA"}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_LOOPBACK = {4: "127.0.0.1", 6: "::1"}


class Txt(NamedTuple):
    texts: list[str]
    ttl: float


class Resolver:
    def __init__(self, servers: Sequence[str] = ()) -> None:
        self._servers = [parse_server(server) for server in servers]
        self._client: dns.asyncresolver.Resolver | None = None

    async def resolve(self, addr: Multiaddr) -> list[Multiaddr]:
        """The IP addresses that `addr` stands for, each with what followed the name.

        Those from /dnsaddr end in /p2p/ID, and may belong to several peers unless `addr`
        names one. Raises Unreachable if there is none.
        """
        return list(await self.resolve_with_names(addr))

    async def resolve_with_names(self, addr: Multiaddr) -> dict[Multiaddr, str | None]:
        """As `resolve`. Each address comes with the host name that stood in its place, if any."""
        found: dict[Multiaddr, str | None] = {}
        names: dict[Multiaddr, str | None] = {addr: None}
        pending, lookups = deque([addr]), 0
        failure = Unreachable(f"DNS has no address for {addr}; check the name")
        while pending and len(found) < MAX_ADDRESSES:
            step = pending.popleft()
            if step.parts[0][0] not in DNS_PROTOCOLS:
                found[step] = names[step]
            elif (lookups := lookups + 1) <= MAX_LOOKUPS:
                try:
                    following = await self._expand(step)
                except Unreachable as error:
                    failure = error
                    continue
                protocol, name = step.parts[0]
                for each in following:
                    if each not in names:
                        names[each] = None if protocol == "dnsaddr" else name
                        pending.append(each)
        if not found:
            raise failure
        return found

    async def txt(self, name: str) -> Txt:
        """A name's TXT records; none if it does not exist. Raises Unreachable if DNS fails."""
        records, ttl = await self._ask(name, "TXT")
        return Txt([b"".join(each.strings).decode(errors="replace") for each in records], ttl)

    async def _expand(self, addr: Multiaddr) -> list[Multiaddr]:
        protocol, name = addr.parts[0]
        if protocol == "dnsaddr":
            return _dnsaddrs((await self.txt(f"_dnsaddr.{name}")).texts, addr.parts[1:])
        versions = _VERSIONS[protocol]
        if addr.is_loopback:  # RFC 6761: localhost is never looked up
            hosts = [_LOOPBACK[version] for version in versions]
        elif self._servers:
            hosts = await self._ask_servers(name, versions)
        else:
            hosts = await _ask_system(name, versions)
        rest = str(addr).removeprefix(f"/{protocol}/{name}")
        return [Multiaddr.parse(f"/ip{6 if ':' in host else 4}/{host}{rest}") for host in hosts]

    async def _ask_servers(self, name: str, versions: Sequence[int]) -> list[str]:
        queries = (self._ask(name, _RECORD_TYPES[version]) for version in versions)
        answers = await asyncio.gather(*queries, return_exceptions=True)
        hosts = [each.address for got in answers if isinstance(got, tuple) for each in got[0]]
        for answer in answers:
            if isinstance(answer, BaseException) and not hosts:
                raise answer
        return hosts

    async def _ask(self, name: str, kind: str) -> tuple[list[Any], float]:
        import dns.exception
        import dns.resolver

        try:
            self._client = self._client or self._make_client()
            answer = await self._client.resolve(name, kind, search=False)
        except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
            return [], 0
        except (dns.exception.DNSException, OSError) as error:
            raise Unreachable(
                f"cannot look up {name}: {error}. Check the network, or set dns_servers"
            ) from None
        return list(answer), answer.chaining_result.minimum_ttl

    def _make_client(self) -> "dns.asyncresolver.Resolver":
        import dns.asyncresolver
        import dns.nameserver
        import dns.resolver

        client = dns.asyncresolver.Resolver(configure=not self._servers)
        if self._servers:
            client.nameservers = [dns.nameserver.Do53Nameserver(*each) for each in self._servers]
        client.lifetime = QUERY_TIMEOUT_SECONDS
        client.cache = dns.resolver.LRUCache(CACHED_ANSWERS)
        return client


def parse_server(text: str) -> tuple[str, int]:
    """Read `IP`, `IPv4:PORT` or `[IPv6]:PORT`."""
    host, port = text.strip(), "53"
    if host.count(":") == 1 or "]:" in host:
        host, _, port = host.rpartition(":")
    with contextlib.suppress(ValueError):
        if 0 < int(port) < 65536:
            return str(ipaddress.ip_address(host.strip("[]"))), int(port)
    raise InvalidInput(
        f"{text!r} is not a DNS server; give an IP address, with a port if it is not 53, "
        "such as 192.0.2.53 or [2001:db8::53]:5353"
    )


def _dnsaddrs(texts: Sequence[str], suffix: tuple[tuple[str, str], ...]) -> list[Multiaddr]:
    """The readable `dnsaddr=` entries that end as the asked address does."""
    addrs = []
    for text in texts:
        if text.startswith("dnsaddr="):
            with contextlib.suppress(FormatError):
                addrs.append(Multiaddr.parse(text.removeprefix("dnsaddr=")))
    return [addr for addr in addrs if not suffix or addr.parts[-len(suffix) :] == suffix]


async def _ask_system(name: str, versions: Sequence[int]) -> list[str]:
    family = _FAMILIES[versions[0]] if len(versions) == 1 else socket.AF_UNSPEC
    try:
        found = await asyncio.get_running_loop().getaddrinfo(
            name, None, family=family, type=socket.SOCK_STREAM
        )
    except (OSError, UnicodeError) as error:
        raise Unreachable(f"cannot look up {name}: {error}") from None
    return [str(info[4][0]).partition("%")[0] for info in found]
