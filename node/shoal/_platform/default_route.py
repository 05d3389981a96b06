"""The default IPv4 route: the router, and this machine's addresses on the link to it."""

import sys
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from shoal._platform.interfaces import local_addresses

_ROUTING_TABLE = Path("/proc/net/route")
_RTF_UP_AND_GATEWAY = 0x1 | 0x2


class DefaultRoute(NamedTuple):
    router: IPv4Address
    local_ips: tuple[IPv4Address, ...]
    """Those in the router's subnet come first."""


def default_route() -> DefaultRoute | None:
    """None if no router leads out. Raises OSError if the system does not say, as off Linux."""
    found = find_default_router(_ROUTING_TABLE.read_text(errors="replace"))
    if found is None:
        return None
    interface, router = found
    # A further address can be listed under a label, such as eth0:1.
    on_link = [each for each in local_addresses() if each.interface.partition(":")[0] == interface]
    on_link.sort(key=lambda each: router not in each.subnet)
    return DefaultRoute(router, tuple(it.ip for it in on_link if isinstance(it.ip, IPv4Address)))


def find_default_router(table: str) -> tuple[str, IPv4Address] | None:
    """The interface and the router of the default route with the lowest metric."""
    routes = []
    for line in table.splitlines()[1:]:
        interface, _, router, flags, _, _, metric, mask, *_ = line.split()
        if int(mask, 16) == 0 and int(flags, 16) & _RTF_UP_AND_GATEWAY == _RTF_UP_AND_GATEWAY:
            address = IPv4Address(int(router, 16).to_bytes(4, sys.byteorder))
            routes.append((int(metric), interface, address))
    return min(routes, key=lambda route: route[0])[1:] if routes else None
