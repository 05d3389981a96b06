"""Home routers: the outer addresses that they give out, and which hole punches they let through.

A router drops every packet from outside that does not answer one from inside.

cone       Keeps a machine's port, whatever the destination, as Linux's masquerade does.
symmetric  Gives each connection another port. So the port that a relay has seen leads nowhere.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from shoal_protocol.wire import Multiaddr

Nat = Literal["cone", "symmetric"]

_SYMMETRIC_PORTS = range(1024, 32768)


def outer_port(nat: Nat, local_port: int, connections_made: int) -> int:
    return (
        local_port if nat == "cone" else _SYMMETRIC_PORTS[connections_made % len(_SYMMETRIC_PORTS)]
    )


class PunchEnd(NamedTuple):
    outer: Multiaddr
    """Where its SYN seems to come from."""
    targets: Sequence[Multiaddr]
    is_filtered: bool
    """Whether a router or a firewall is in front of it."""


def punch_connects(one: PunchEnd, other: PunchEnd) -> bool:
    return _syn_passes(one, other) or _syn_passes(other, one)


def _syn_passes(sender: PunchEnd, receiver: PunchEnd) -> bool:
    if receiver.outer not in sender.targets:
        return False
    if receiver.is_filtered:
        return sender.outer in receiver.targets
    return any(target.ip == sender.outer.ip for target in receiver.targets)
