"""The two DHTs of IPFS, and the addresses that belong in each."""

from collections.abc import Iterable
from typing import NamedTuple

from shoal_protocol.wire import Multiaddr

_GROUP_BYTES = {4: 2, 6: 4}  # an IPv4 /16, an IPv6 /32


class Scope(NamedTuple):
    name: str
    protocol: str
    public: bool

    def fits(self, addr: Multiaddr) -> bool:
        return addr.is_public == self.public and not addr.is_relayed


LAN = Scope("lan", "/ipfs/lan/kad/1.0.0", public=False)
WAN = Scope("wan", "/ipfs/kad/1.0.0", public=True)


def ip_groups(addrs: Iterable[Multiaddr]) -> frozenset[bytes]:
    """The blocks of public addresses that one operator could easily fill with peers."""
    ips = (addr.ip for addr in addrs if addr.is_public)
    return frozenset(ip.packed[: _GROUP_BYTES[ip.version]] for ip in ips if ip is not None)
