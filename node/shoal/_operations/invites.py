"""Making a private swarm's invites, and ending them."""

from typing import TYPE_CHECKING, Never, TypedDict

from shoal._defaults import MEMBERS_TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.roster_changes import (
    SpreadResult,
    catch_up,
    give_notice,
    membership_of,
    remove_and_spread,
)
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._operations.call import Call

INVITE_SPREAD_SECONDS = 1.0


class InviteResult(TypedDict):
    invite: str
    expires: float | None
    warnings: list[str]


class MakeInvite(Operation[InviteResult, Never], name="invite"):
    once: bool = False
    expires: float | None = None
    """In this many seconds."""
    confirmed: bool = False

    async def run(self, call: "Call[Never]") -> InviteResult:
        from shoal._discovery import invite

        host, key = call.core.host, call.core.settings.swarm_key
        if key is None:
            raise InvalidInput(
                f"only a private swarm has invites, and the repo {call.node.config.repo} is in "
                "none. Start one with `shoal daemon --private`, or give the other node one of this "
                "node's addresses."
            )
        if not host.listens:
            raise InvalidInput("an invite leads to a running node. Start `shoal daemon` first.")
        membership = membership_of(call)
        before = membership.roster
        if self.once or self.expires:
            give_notice(call, (), self.confirmed)
        token = await membership.make_token(once=self.once, lifetime=self.expires)
        if membership.roster is not before:  # Its relays, and a guest's other sources, must know.
            await membership.call_on_connected(INVITE_SPREAD_SECONDS)
        host.refresh_addrs()
        await call.core.traversal.first_reservations()
        return {
            "invite": invite.encode(key, host.id, host.addrs, token),
            "expires": token.expires if token and token.expires else None,
            "warnings": _invite_warnings(call),
        }


def _invite_warnings(call: "Call[Never]") -> list[str]:
    from shoal._net.isolation import loopback_only

    host, relays = call.core.host, call.core.traversal.reservations.relays
    warnings = [f"{relay.trouble}." for relay in relays if relay.named and not relay.held]
    if host.exclusion:
        warnings.append(f"this invite may let nobody in: {host.exclusion}.")
    if isolation := loopback_only(host):
        warnings.append(f"this invite works on this machine only: {'. '.join(isolation)}")
    elif call.core.autonat.status == "private" and not host.own_addrs["relayed"]:
        warnings.append(
            "members could not dial this machine, and it has no relay. This invite may work "
            "only on its own network: see `shoal doctor`."
        )
    return warnings


class RevokeInvites(Operation[SpreadResult, Never], name="invite/revoke", network=True):
    confirmed: bool = False
    timeout: float = MEMBERS_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> SpreadResult:
        await catch_up(call, self.timeout)
        give_notice(call, (), self.confirmed)
        return await remove_and_spread(call, (), self.timeout)
