"""Simulated machines that join a private swarm, as their users would have them."""

from dataclasses import replace
from typing import Any

from shoal._discovery import invite
from shoal._membership.membership import Membership
from shoal._membership.saved import HeldInvite
from shoal_simnet._sim.simulation import SimNode, Simulation


def membership_of(node: SimNode) -> Membership:
    assert node.core.membership
    return node.core.membership


async def make_invite(node: SimNode, *, once: bool = False, lifetime: float | None = None) -> str:
    """What `shoal invite` prints there."""
    host, key = node.core.host, node.settings.swarm_key
    assert key
    token = await membership_of(node).make_token(once=once, lifetime=lifetime)
    await membership_of(node).call_on_connected(1.0)
    return invite.encode(key, host.id, host.addrs, token)


def give_invite(node: SimNode, word: str, *, as_guest: bool = False) -> SimNode:
    """As `--join`, for the node's next start."""
    invited = invite.decode(word)
    node.invite = HeldInvite(invited.inviter, invited.token, as_guest)
    node.settings = replace(node.settings, swarm_key=invited.key, bootstrap=invited.addrs)
    return node


async def join(sim: Simulation, word: str, *, as_guest: bool = False, **options: Any) -> SimNode:
    """Start a new machine with an invite. Raises InvalidInput if the invite is refused."""
    node = give_invite(sim.add_node(**options), word, as_guest=as_guest)
    try:
        await node.start()
    except BaseException:
        await node.stop()
        raise
    return node
