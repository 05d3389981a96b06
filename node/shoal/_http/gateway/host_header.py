"""What a Host header names."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from shoal._net.host_port import parse_ip, split_host
from shoal.errors import InvalidInput

_NAME = re.compile(r"[a-z0-9_-]+(\.[a-z0-9_-]+)*")
_AUTHORITY = re.compile(r"([\w.-]+|\[[\da-f:.]+\])(:\d{0,5})?", re.ASCII | re.IGNORECASE)


class VirtualHost(NamedTuple):
    known: bool
    """Whether it is an IP address or a configured name, and so safe from DNS rebinding."""
    gateway: str = ""
    """The subdomain gateway, with its port, that this host is or lies under."""
    namespace: str = ""
    """`ipfs` or `ipns`, where the host is one site's own origin."""
    root: str = ""
    """That site's CID or name."""


class VirtualHosts:
    """`names` holds `example.com` for a path gateway, and `*.example.com` for a subdomain
    gateway. Each of `sites` is served from its own DNSLink."""

    def __init__(self, names: Iterable[str] = (), sites: Iterable[str] = ()) -> None:
        names = ["*.localhost", *names]
        self._plain = {_checked(name) for name in names if not name.startswith("*.")}
        self._parents = [_checked(name[2:]) for name in names if name.startswith("*.")]
        self._sites = {_checked(name) for name in sites}
        self.find = lru_cache(maxsize=256)(self._find)

    def _find(self, authority: str) -> VirtualHost:
        if not _AUTHORITY.fullmatch(authority):
            return VirtualHost(known=False)
        name, port = split_host(authority.lower())
        name, port = name.removesuffix("."), f":{port}" if port else ""
        if name in self._sites:
            return VirtualHost(True, namespace="ipns", root=name)
        for parent in self._parents:
            if name == parent:
                return VirtualHost(True, parent + port)
            for namespace in ("ipfs", "ipns"):
                if name.endswith(suffix := f".{namespace}.{parent}"):
                    return VirtualHost(True, parent + port, namespace, name.removesuffix(suffix))
        return VirtualHost(name in self._plain or parse_ip(name) is not None)


def _checked(name: str) -> str:
    if not _NAME.fullmatch(name.lower()):
        raise InvalidInput(
            f"{name!r} is not a host name. Write it like example.com or *.example.com, "
            "with no scheme or port."
        )
    return name.lower()
