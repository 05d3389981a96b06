"""What the clients of PCP, NAT-PMP and UPnP have in common."""

from ipaddress import IPv4Address
from typing import NamedTuple, Protocol


class MappingTarget(NamedTuple):
    """Which router is to forward, and where to."""

    router: IPv4Address
    local_ip: IPv4Address
    local_port: int


class PortLease(NamedTuple):
    external_ip: IPv4Address
    external_port: int
    seconds: int


class MappingFailure(Exception):
    """The router gave no mapping."""


class RouterSilent(MappingFailure):
    """The router does not answer, or does not speak this protocol."""


class RouterRefused(MappingFailure):
    """The message is the reason, in our words: a router's own text is never shown."""


class UpnpFault(RouterRefused):
    """A refusal with one of UPnP's error codes."""

    NOT_AUTHORIZED = 606
    CONFLICT = 718
    ONLY_PERMANENT_LEASES = 725

    def __init__(self, code: int) -> None:
        reasons = {self.NOT_AUTHORIZED: "not authorized", self.CONFLICT: "no external port is free"}
        super().__init__(reasons.get(code, f"error {code}"))
        self.code = code


class NoExternalAddress(MappingFailure):
    """The router has no external address. Some also say this of one that is not public."""


class BadRouterAnswer(MappingFailure):
    """The message says what is wrong with the answer."""


class MappingClient(Protocol):
    """One protocol's way to one mapping. Each method ends in bounded time, and raises only
    MappingFailure."""

    name: str

    async def probe(self) -> None:
        """Return if the router speaks this protocol. It changes nothing on the router."""

    async def map(self, seconds: int) -> PortLease:
        """Make the mapping or renew it, with the same external port if possible."""

    async def unmap(self) -> None:
        """Remove the mapping, also one that a cancelled `map` may have made."""
