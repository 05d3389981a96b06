"""A private swarm's members: listing, adding and removing them, and inviting more."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Never, TypedDict

from shoal._defaults import MEMBERS_TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._units import format_count
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._membership.membership import Membership
    from shoal._operations.call import Call
    from shoal_protocol.wire import PeerId

MAX_NAMED = 12
"""In one sentence."""
INVITE_SPREAD_SECONDS = 1.0


class MachineInfo(TypedDict):
    id: str
    name: str | None
    """Kubo and Shoal's first release give none."""


class MemberInfo(MachineInfo):
    online: bool
    last_seen: float | None
    """When this node was last connected to it."""
    invited_by: str | None
    is_self: bool


class FormerMemberInfo(MachineInfo):
    removed_by: str
    left_out: bool
    """If so, it was not named. Whoever removed a machine, or closed the swarm, did not know it."""


class MembersResult(Warned):
    members: list[MemberInfo]
    """This node first, and then by name."""
    removed: list[FormerMemberInfo]
    closed: bool
    """Whether only members are admitted. Until then, the swarm key is enough."""


class ListMembers(Operation[MembersResult, Never], name="members", network=True):
    timeout: float = MEMBERS_TIMEOUT_SECONDS
    """How long members have to answer. With 0 none is called, and the connected ones are online."""

    async def run(self, call: "Call[Never]") -> MembersResult:
        membership, host = _membership_of(call), call.core.host
        if self.timeout:
            call.progress.waiting_for = "the members to answer"
            online = {host.id, *await membership.call_on_members(self.timeout)}
        else:
            online = {host.id, *(connection.peer for connection in host.connections())}
        roster, at = membership.roster, call.core.env.wall_time()
        members: list[MemberInfo] = [
            {
                **_machine(call, peer),
                "online": peer in online,
                "last_seen": at if peer in online else membership.store.last_seen.get(peer),
                "invited_by": str(inviter) if (inviter := roster.inviter_of(peer)) else None,
                "is_self": peer == host.id,
            }
            for peer in roster.members
        ]
        members.sort(key=lambda it: (not it["is_self"], not it["name"], it["name"], it["id"]))
        removed: list[FormerMemberInfo] = [
            {
                **_machine(call, peer),
                "removed_by": str(roster.ender_of(peer).signer),
                "left_out": roster.removal_of(peer) is None,
            }
            for peer in roster.former
        ]
        if host.exclusion:
            call.warnings.append(f"this list may be out of date: {host.exclusion}.")
        elif not (membership.store.is_member or membership.is_guest):
            call.warnings.append(f"this machine has not joined yet: {host.no_peers()}.")
        return {"members": members, "removed": removed, "closed": roster.is_closed}


class ClosingPreview(TypedDict):
    notice: str
    """Empty if the swarm is closed already."""


class PreviewClosing(Operation[ClosingPreview, Never], name="members/preview", network=True):
    """For a door that asks before the first removal or limited invite."""

    members: Sequence[str] = ()
    """Those that are about to be removed."""
    with_invitees: bool = False

    async def run(self, call: "Call[Never]") -> ClosingPreview:
        await _catch_up(call, MEMBERS_TIMEOUT_SECONDS)
        return {"notice": _closing_notice(call, _leaving(call, self.members, self.with_invitees))}


class SpreadResult(Warned):
    told: list[MachineInfo]
    """The other members that have confirmed the change."""
    not_told: list[MachineInfo]


class RemovalResult(SpreadResult):
    removed: list[MachineInfo]


class RemoveMembers(Operation[RemovalResult, Never], name="members/remove", network=True):
    members: Sequence[str]
    """IDs or names."""
    with_invitees: bool = False
    force: bool = False
    confirmed: bool = False
    """Whether the user has seen the notice of `PreviewClosing`."""
    timeout: float = MEMBERS_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> RemovalResult:
        membership = _membership_of(call)
        if not self.members:
            raise InvalidInput("name at least one member to remove.")
        await _catch_up(call, self.timeout)
        leaving = _leaving(call, self.members, self.with_invitees)
        if membership.is_removed_by_a_member() and not self.force:
            raise InvalidInput(
                f"nothing was removed: {call.core.host.exclusion}. If a stolen machine is behind "
                "that, add --force, and see 'If a thief has removed your machines' in the manual."
            )
        if again := [peer for peer in leaving if membership.roster.removal_of(peer)]:
            call.warnings.append(f"removed before, and now again: {_listed(call, again)}.")
        _give_notice(call, leaving, self.confirmed)
        # Also if all were removed before: a thief can remove itself, by a record that pretends to
        # be older than the invites, and so ends none of them.
        await membership.remove(leaving)
        spread = await _spread(call, self.timeout)
        _warn_of_traces(call, leaving)
        return {"removed": [_machine(call, peer) for peer in leaving], **spread}


class RevokeInvites(Operation[SpreadResult, Never], name="invite/revoke", network=True):
    confirmed: bool = False
    timeout: float = MEMBERS_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> SpreadResult:
        await _catch_up(call, self.timeout)
        _give_notice(call, (), self.confirmed)
        await _membership_of(call).remove(())
        return await _spread(call, self.timeout)


class AdditionResult(Warned):
    added: list[MachineInfo]


class AddMembers(Operation[AdditionResult, Never], name="members/add", network=True):
    members: Sequence[str]
    """IDs, or the names of former members."""
    timeout: float = MEMBERS_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> AdditionResult:
        membership = _membership_of(call)
        if not self.members:
            raise InvalidInput("name at least one machine to add.")
        await _catch_up(call, self.timeout)
        roster, peers = membership.roster, []
        for text in self.members:
            # One group: a thief may have left a former member with the name of a present one.
            if (peer := membership.names.find(text, [*roster.former, *roster.members])) is None:
                raise InvalidInput(
                    f"{text!r} is neither a peer ID nor the name of a former member. Give the ID "
                    "that `shoal id`, or `ipfs id`, prints on that machine."
                )
            peers.append(peer)
        if already := [peer for peer in peers if peer in roster.members]:
            call.warnings.append(f"already a member: {_listed(call, already)}.")
        await membership.add(peers)
        call.progress.waiting_for = "the members to answer"
        await membership.call_on_members(self.timeout)
        return {"added": [_machine(call, peer) for peer in dict.fromkeys(peers)]}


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
                "only a private swarm has invites. Start the node with `private` set, or give the "
                "other node one of this node's addresses."
            )
        if not host.listens:
            raise InvalidInput("an invite leads to a running node. Start `shoal daemon` first.")
        membership = _membership_of(call)
        before = membership.roster
        if self.once or self.expires:
            _give_notice(call, (), self.confirmed)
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
    host, relays = call.core.host, call.core.traversal.reservations.relays
    warnings = [f"{relay.trouble}." for relay in relays if relay.named and not relay.held]
    if host.exclusion:
        warnings.append(f"this invite may let nobody in: {host.exclusion}.")
    if isolation := host.loopback_only():
        warnings.append(f"this invite works on this machine only: {'. '.join(isolation)}")
    elif call.core.autonat.status == "private" and not host.own_addrs["relayed"]:
        warnings.append(
            "members could not dial this machine, and it has no relay. This invite may work "
            "only on its own network: see `shoal doctor`."
        )
    return warnings


def _membership_of(call: "Call[Never]") -> "Membership":
    if call.core.membership is None:
        raise InvalidInput(
            f"only a private swarm has members, and the repo {call.node.config.repo} is in none. "
            "Start one with `shoal daemon --private`, or choose another repo with --repo."
        )
    return call.core.membership


async def _catch_up(call: "Call[Never]", timeout: float) -> None:
    """A daemon's roster is up to date. A node that was started for this call must ask first."""
    if not call.core.host.listens:
        call.progress.waiting_for = "the members to answer"
        await _membership_of(call).call_on_members(timeout)


def _leaving(call: "Call[Never]", members: Sequence[str], with_invitees: bool) -> list["PeerId"]:
    membership, own = _membership_of(call), call.core.host.id
    roster, peers = membership.roster, []
    for text in members:
        peer = membership.names.find(text, roster.members, roster.former)
        # A peer that is connected, yet not listed, is a guest. An unknown ID is likely a slip.
        if peer is None or not (peer in roster or call.core.host.connection(peer)):
            raise InvalidInput(f"{text!r} is not a member's name or ID. See `shoal members`.")
        if peer == own:
            raise InvalidInput(f"{text!r} is this machine. Remove it from another member.")
        peers.append(peer)
    if with_invitees and own in (invitees := roster.invitees_of(peers)):
        raise InvalidInput(
            "this machine is itself among the invitees, so they are not all strangers. "
            "Name those that should go."
        )
    return list(dict.fromkeys(peers + invitees if with_invitees else peers))


async def _spread(call: "Call[Never]", timeout: float) -> SpreadResult:
    membership = _membership_of(call)
    call.progress.waiting_for = "the members to confirm"
    answered = await membership.call_on_members(timeout)
    others = [peer for peer in membership.roster.members if peer != call.core.host.id]
    not_told = [peer for peer in others if not answered.get(peer)]
    if unable := [peer for peer in not_told if not call.core.host.name_of(peer)]:
        call.warnings.append(
            f"Kubo and Shoal 0.1.0 keep no roster, and go on serving whoever has the swarm key. "
            f"These members seem to run one of them: {_listed(call, unable)}."
        )
    if away := [peer for peer in not_told if peer not in unable]:
        call.warnings.append(
            f"not told yet: {_listed(call, away)}. Each learns of it when it next meets a member "
            "that knows, and until then admits the same machines as before."
        )
    if away and not any(answered.values()):
        call.warnings.append(
            "no member answered. Machines that have joined by an old invite since this one last "
            "met the swarm will be left out; `shoal members` will show them."
        )
    if call.core.host.exclusion:
        call.warnings.append(f"{call.core.host.exclusion}.")
    return {
        "told": [_machine(call, peer) for peer in others if answered.get(peer)],
        "not_told": [_machine(call, peer) for peer in not_told],
    }


def _warn_of_traces(call: "Call[Never]", removed: Sequence["PeerId"]) -> None:
    """What the removed machines did to the roster stands, so the user should look at it."""
    roster = _membership_of(call).roster
    invitees = [it for it in roster.members if roster.inviter_of(it) in removed]
    if invitees := [peer for peer in invitees if peer != call.core.host.id]:
        call.warnings.append(
            f"these were invited by a removed machine, and stay in: {_listed(call, invitees)}. "
            "Remove any that you do not know; --with-invitees removes them all."
        )
    put_out = [it for it in roster.former if roster.ender_of(it).signer in removed]
    if put_out := [peer for peer in put_out if peer not in removed]:
        call.warnings.append(
            f"these were put out by a removed machine, and stay out: {_listed(call, put_out)}. "
            "`shoal members add ID` brings one back. Take the ID from `shoal id` on that machine: "
            "a thief can choose any name."
        )


def _give_notice(call: "Call[Never]", leaving: Sequence["PeerId"], confirmed: bool) -> None:
    if not confirmed and (notice := _closing_notice(call, leaving)):
        call.warnings.append(notice)


def _closing_notice(call: "Call[Never]", leaving: Sequence["PeerId"]) -> str:
    roster = _membership_of(call).roster
    if roster.is_closed:
        return ""
    staying = [peer for peer in roster.members if peer not in leaving]
    return (
        f"from now on, this swarm admits only its members, by their IDs: {_listed(call, staying)}. "
        "swarm.key alone, or an invite made by Shoal 0.1.0, no longer lets a machine in. A new "
        "Kubo or Shoal 0.1.0 node, or a machine that is missing here, needs `shoal members add ID`."
    )


def _machine(call: "Call[Never]", peer: "PeerId") -> MachineInfo:
    return {"id": str(peer), "name": call.core.host.name_of(peer)}


def _listed(call: "Call[Never]", peers: Sequence["PeerId"]) -> str:
    named = ", ".join(call.core.host.name_of(peer) or str(peer) for peer in peers[:MAX_NAMED])
    more = len(peers) - MAX_NAMED
    return f"{named} and {format_count(more, 'other')}" if more > 0 else named
