"""What port mapping has achieved, in words for the user."""

from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from shoal._nat.port_mapping.client import (
    BadRouterAnswer,
    MappingFailure,
    MappingTarget,
    NoExternalAddress,
    PortLease,
    RouterRefused,
)
from shoal_protocol.wire import Multiaddr

_CARRIER_GRADE_NAT = IPv4Network("100.64.0.0/10")


class MappingStatus(NamedTuple):
    mapped: bool
    """Whether the router forwards a public address to this node."""
    found: str
    advice: str = ""


STOPPED = MappingStatus(False, "port mapping is not running")
NO_ROUTER = MappingStatus(
    False,
    "this machine has no default IPv4 route through a router",
    "Connect it to a network; the node then asks the router by itself.",
)
NO_ROUTING_TABLE = MappingStatus(
    False,
    "the router is unknown, because this system's routing table cannot be read",
    "Forward a TCP port by hand, and name it in the `announce` setting.",
)


def not_listening(router: IPv4Address) -> MappingStatus:
    found = f"the node listens on no IPv4 address that the router {router} can reach by plain TCP"
    return MappingStatus(False, found, "Add /ip4/0.0.0.0/tcp/4001 to `listen`.")


def not_needed(local_ip: IPv4Address) -> MappingStatus:
    return MappingStatus(False, f"no mapping is needed: this machine's {local_ip} is public")


def asking(target: MappingTarget) -> MappingStatus:
    return MappingStatus(False, f"waiting for the router {target.router} to answer")


def unanswered(target: MappingTarget) -> MappingStatus:
    return MappingStatus(
        False,
        f"the router {target.router} does not answer PCP, NAT-PMP or UPnP",
        f"Turn one of them on in the router's settings, or {_by_hand(target)}",
    )


def lapsed(target: MappingTarget) -> MappingStatus:
    found = f"the mapping has ended, because the router {target.router} did not renew it in time"
    return MappingStatus(False, found, "The node keeps asking.")


def external_addr(lease: PortLease) -> Multiaddr:
    return Multiaddr.tcp(str(lease.external_ip), lease.external_port)


def granted(target: MappingTarget, lease: PortLease, protocol: str) -> MappingStatus:
    ip, port, _ = lease
    if external_addr(lease).is_public:
        return MappingStatus(True, f"the router forwards {ip}:{port} to this node, by {protocol}")
    if ip.is_unspecified:
        return failed(target, NoExternalAddress(), protocol)
    if ip in _CARRIER_GRADE_NAT:
        return MappingStatus(
            False,
            f"the router's own address, {ip}, is behind the provider's NAT (carrier-grade NAT)",
            "Ask the provider for a public IPv4 address, or use a relay.",
        )
    return MappingStatus(
        False,
        f"the router's own address, {ip}, is not public: it is behind another router (double NAT)",
        f"On the outer router, forward a TCP port to {ip}:{port} and name it in the `announce` "
        "setting, or use a relay.",
    )


def failed(target: MappingTarget, failure: MappingFailure, protocol: str) -> MappingStatus:
    router = f"the router {target.router}"
    by_hand = _by_hand(target)
    match failure:
        case RouterRefused():
            found = f"{router} refused to forward a port by {protocol}: {failure}"
            advice = f"Allow this machine to map ports in the router's settings, or {by_hand}"
        case NoExternalAddress():
            found = f"{router} has no public address: it is offline, or behind another NAT"
            advice = "Check its internet connection. Behind another NAT, use a relay."
        case BadRouterAnswer():
            found = f"{router} gave an unusable {protocol} answer: {failure}"
            advice = f"Turn on PCP or NAT-PMP in the router's settings if it has them, or {by_hand}"
        case _:
            found = f"{router} speaks {protocol}, but did not answer the request for a port"
            advice = f"The node keeps asking. If this lasts, restart the router, or {by_hand}"
    return MappingStatus(False, found, advice)


def _by_hand(target: MappingTarget) -> str:
    return (
        f"forward a TCP port to {target.local_ip}:{target.local_port} by hand "
        "and name it in the `announce` setting."
    )
