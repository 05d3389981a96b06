"""Self-describing network addresses, such as /ip4/192.0.2.1/tcp/4001/p2p/ID.

Transports that Shoal cannot dial are still read, because it passes them on to other peers.
"""

import ipaddress
import re
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from shoal_protocol import FormatError, varint
from shoal_protocol.formats import multibase
from shoal_protocol.wire.peer_id import PeerId

MAX_BYTES = 512
MAX_WEBSOCKET_BYTES = 384
"""A longer WebSocket address is not used. It must have room to grow: by the IP address that its
name resolves to, and by a relay's circuit with two peer IDs."""
DNS_PROTOCOLS = ("dns", "dns4", "dns6", "dnsaddr")

IpAddress = ipaddress.IPv4Address | ipaddress.IPv6Address


class Locality(IntEnum):
    """How near an address is. A peer may tell us only of addresses no nearer than its own."""

    INTERNET = 0
    LAN = 1
    LOOPBACK = 2


class _Value(NamedTuple):
    size: int | None  # None if the value has a length prefix
    pack: Callable[[str], bytes]
    unpack: Callable[[bytes], str]


def _pack_port(text: str) -> bytes:
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > 65535:
        raise ValueError(f"a port is a number from 0 to 65535, not {text!r}")
    return int(text).to_bytes(2)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_.*-]{1,253}", text):
        raise ValueError(f"{text!r} is not a host name")
    return text


def _ip(kind: type[IpAddress], size: int) -> _Value:
    return _Value(size, lambda text: kind(text).packed, lambda data: str(kind(data)))


_PORT = _Value(2, _pack_port, lambda data: str(int.from_bytes(data)))
_NAME = _Value(None, lambda text: _name(text).encode(), lambda data: _name(data.decode()))
_PEER = _Value(None, PeerId.parse, lambda data: str(PeerId.from_bytes(data)))
_HASH = _Value(None, multibase.decode, lambda data: multibase.encode(data, "base64url"))
_PATH = _Value(None, unquote_to_bytes, lambda data: quote(data, safe=""))

_PROTOCOLS: dict[str, tuple[int, _Value | None]] = {
    "ip4": (4, _ip(ipaddress.IPv4Address, 4)),
    "tcp": (6, _PORT),
    "ip6": (41, _ip(ipaddress.IPv6Address, 16)),
    "ip6zone": (42, _NAME),
    "dns": (53, _NAME),
    "dns4": (54, _NAME),
    "dns6": (55, _NAME),
    "dnsaddr": (56, _NAME),
    "udp": (273, _PORT),
    "webrtc-direct": (280, None),
    "webrtc": (281, None),
    "p2p-circuit": (290, None),
    "p2p": (421, _PEER),
    "https": (443, None),
    "tls": (448, None),
    "sni": (449, _NAME),
    "noise": (454, None),
    "quic": (460, None),
    "quic-v1": (461, None),
    "webtransport": (465, None),
    "certhash": (466, _HASH),
    "ws": (477, None),
    "wss": (478, None),
    "http": (480, None),
    "http-path": (481, _PATH),
}
_NAMES = {code: name for name, (code, _) in _PROTOCOLS.items()}

_WEB_SPELLING = re.compile(
    r"/(?:ip[46]|dns[46]?)/(?P<host>[^/]+)(?:/tcp/(?P<port>\d+))?"
    r"(?:(?P<tls>/tls)(?:/sni/(?P<sni>[^/]+))?)?/(?P<protocol>ws|http)(?P<secure>s)?"
    r"(?:/http-path/(?P<path>[^/]+))?"
)


class WebEndpoint(NamedTuple):
    """What a WebSocket address or an HTTP address says."""

    host: str
    port: int
    tls: bool
    sni: str | None
    """The name that the certificate must have, if the address gives one besides `host`."""
    path: str
    """Quoted as in a URL. It is empty, or starts with a slash and does not end with one."""

    def authority(self, host: str) -> str:
        """`host` with this port, as in a URL or a Host header."""
        host = f"[{host}]" if ":" in host else host
        return host if self.port == (443 if self.tls else 80) else f"{host}:{self.port}"


class Multiaddr:
    """An immutable address. `parts` holds (protocol, value) pairs; a bare protocol has ""."""

    def __init__(self, packed: bytes, parts: tuple[tuple[str, str], ...]) -> None:
        self._packed = packed
        self.parts = parts

    @staticmethod
    def parse(text: str) -> "Multiaddr":
        try:
            return _unpack(_pack(text.strip()))
        except ValueError as error:
            raise FormatError(
                f"{text[:200]!r} is not a multiaddr: {error}. "
                "One looks like /ip4/127.0.0.1/tcp/4001"
            ) from None

    @staticmethod
    def from_bytes(data: bytes) -> "Multiaddr":
        return _unpack(data)

    @staticmethod
    def tcp(host: str, port: int) -> "Multiaddr":
        """The address of a socket, from its IP address as text."""
        host = host.partition("%")[0]
        return Multiaddr.parse(f"/{'ip6' if ':' in host else 'ip4'}/{host}/tcp/{port}")

    @cached_property
    def ip(self) -> IpAddress | None:
        """The leading IP address. IPv4 mapped into IPv6 counts as IPv4."""
        name, value = self.parts[0]
        if name == "ip6":
            address = ipaddress.IPv6Address(value)
            return address.ipv4_mapped or address
        return ipaddress.IPv4Address(value) if name == "ip4" else None

    @cached_property
    def tcp_port(self) -> int | None:
        """The port, if this is plain TCP to an IP address or host name."""
        parts = self.without_peer().parts
        if len(parts) == 2 and parts[1][0] == "tcp" and parts[0][0].startswith(("ip", "dns")):
            return int(parts[1][1])
        return None

    @cached_property
    def websocket(self) -> WebEndpoint | None:
        """For HOST/tcp/PORT and then /ws, /wss, /tls/ws or /tls/sni/NAME/ws."""
        is_short = len(bytes(self.without_peer())) <= MAX_WEBSOCKET_BYTES
        return _web_endpoint(self, "ws") if is_short else None

    @cached_property
    def http(self) -> WebEndpoint | None:
        """For HOST[/tcp/PORT] and then /http, /https, /tls/http or /tls/sni/NAME/http."""
        return _web_endpoint(self, "http")

    @cached_property
    def socket_port(self) -> int | None:
        """The port, if libp2p runs there over plain TCP or over a WebSocket."""
        if self.tcp_port is None and self.websocket:
            return self.websocket.port
        return self.tcp_port

    @property
    def after_port(self) -> str:
        """What follows HOST/tcp/PORT, without /p2p/ID: "/ws", or "" for plain TCP."""
        return _spell(self.without_peer().parts[2:])

    @cached_property
    def peer_id(self) -> PeerId | None:
        name, value = self.parts[-1]
        return PeerId.parse(value) if name == "p2p" else None

    @cached_property
    def is_loopback(self) -> bool:
        if self.ip is not None:
            return self.ip.is_loopback
        return f".{self.parts[0][1]}".lower().rstrip(".").endswith(".localhost")

    @cached_property
    def is_public(self) -> bool:
        """Whether it can be reached across the internet, as far as its spelling tells."""
        if self.ip is not None:
            return self.ip.is_global and not self.ip.is_multicast
        name, host = self.parts[0]
        host = host.lower().rstrip(".")
        local = (".localhost", ".local", ".home.arpa", ".internal", ".lan", ".test", ".invalid")
        return name in DNS_PROTOCOLS and "." in host and not host.endswith(local)

    @cached_property
    def locality(self) -> Locality:
        if self.is_loopback:
            return Locality.LOOPBACK
        return Locality.INTERNET if self.is_public else Locality.LAN

    @property
    def names_one_host(self) -> bool:
        """False for 0.0.0.0, which leads to this machine, and for a multicast group."""
        return self.ip is None or not (self.ip.is_unspecified or self.ip.is_multicast)

    @cached_property
    def is_relayed(self) -> bool:
        return ("p2p-circuit", "") in self.parts

    def with_peer(self, peer: PeerId) -> "Multiaddr":
        suffix = varint.encode(_PROTOCOLS["p2p"][0]) + varint.prefixed(peer)
        return _unpack(self.without_peer()._packed + suffix)

    def without_peer(self) -> "Multiaddr":
        if self.peer_id is None or len(self.parts) == 1:
            return self
        return _unpack(self._packed[: -len(self.peer_id) - 3])

    def without_last(self) -> "Multiaddr":
        """Without its last protocol, which must be one that has no value, such as /p2p-circuit."""
        return _unpack(self._packed[: -len(varint.encode(_PROTOCOLS[self.parts[-1][0]][0]))])

    def __bytes__(self) -> bytes:
        return self._packed

    def __str__(self) -> str:
        return _spell(self.parts)

    def __repr__(self) -> str:
        return f"Multiaddr({self})"

    def __hash__(self) -> int:
        return hash(self._packed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Multiaddr) and self._packed == other._packed


def tcp_first(addrs: Iterable[Multiaddr]) -> list[Multiaddr]:
    """In their order, but with WebSocket addresses last: plain TCP is cheaper at both ends."""
    return sorted(addrs, key=lambda addr: addr.websocket is not None)


def readable(packed: Iterable[bytes], limit: int) -> list[Multiaddr]:
    """Up to `limit` of a peer's addresses. One that we cannot read does not spoil the rest."""
    addrs: list[Multiaddr] = []
    for data in packed:
        if len(addrs) == limit:
            break
        try:
            addrs.append(_unpack(data))
        except FormatError:
            continue
    return addrs


def _spell(parts: Iterable[tuple[str, str]]) -> str:
    return "".join(f"/{name}/{value}" if value else f"/{name}" for name, value in parts)


def _web_endpoint(addr: Multiaddr, protocol: str) -> WebEndpoint | None:
    found = _WEB_SPELLING.fullmatch(str(addr.without_peer()))
    if not found or found["protocol"] != protocol or (found["tls"] and found["secure"]):
        return None
    if protocol == "ws" and not found["port"]:
        return None
    tls = bool(found["tls"] or found["secure"])
    port = int(found["port"] or (443 if tls else 80))
    path = quote(unquote_to_bytes(found["path"] or "").strip(b"/"))
    return WebEndpoint(found["host"], port, tls, found["sni"], path and f"/{path}")


def _pack(text: str) -> bytes:
    if not text.startswith("/"):
        raise ValueError("it does not start with /")
    packed = b""
    words = iter(text.rstrip("/").split("/")[1:])
    for name in words:
        name = "p2p" if name == "ipfs" else name
        if name not in _PROTOCOLS:
            raise ValueError(f"{name!r} is not a known protocol")
        code, value = _PROTOCOLS[name]
        packed += varint.encode(code)
        if value is not None:
            word = next(words, "")
            if not word:
                raise ValueError(f"/{name} needs a value")
            data = value.pack(word)
            packed += data if value.size else varint.prefixed(data)
    return packed


@lru_cache(maxsize=16384)
def _unpack(packed: bytes) -> Multiaddr:
    if not 0 < len(packed) <= MAX_BYTES:
        raise FormatError(f"an address has 1 to {MAX_BYTES} bytes, not {len(packed)}")
    parts, offset = [], 0
    while offset < len(packed):
        code, offset = varint.decode(packed, offset)
        if code not in _NAMES:
            raise FormatError(f"address protocol {code} is not known")
        name, text = _NAMES[code], ""
        if (value := _PROTOCOLS[name][1]) is not None:
            size, start = (value.size, offset) if value.size else varint.decode(packed, offset)
            offset = start + size
            if offset > len(packed) or not size:
                raise FormatError(f"the value of /{name} is cut short")
            try:
                text = value.unpack(packed[start:offset])
            except ValueError as error:
                raise FormatError(f"bad value for /{name}: {error}") from None
        parts.append((name, text))
    return Multiaddr(packed, tuple(parts))


class PeerInfo(NamedTuple):
    """A peer and where to find it."""

    id: PeerId
    addrs: tuple[Multiaddr, ...]
    """The addresses have no /p2p/ID suffix."""
