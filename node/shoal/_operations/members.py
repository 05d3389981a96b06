"""A private swarm's members: listing, adding and removing them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Never, TypedDict

from shoal._defaults import MEMBERS_TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.roster_changes import (
    MachineInfo,
    SpreadResult,
    catch_up,
    closing_notice,
    describe_machine,
    give_notice,
    listed,
    membership_of,
    remove_and_spread,
)
from shoal._operations.types import Warned
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._operations.call import Call
    from shoal_protocol.wire import PeerId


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
    revocations: int
    """How often all invites have been ended, by a removal or by `invite --revoke`."""
    """Whether only members are admitted. Until then, the swarm key is enough."""


class ListMembers(Operation[MembersResult, Never], name="members", network=True):
    timeout: float = MEMBERS_TIMEOUT_SECONDS
    """How long members have to answer. With 0 none is called, and the connected ones are online."""

    async def run(self, call: "Call[Never]") -> MembersResult:
        from shoal._net.isolation import no_peers

        membership, host = membership_of(call), call.core.host
        if self.timeout:
            call.progress.waiting_for = "the members to answer"
            online = {host.id, *await membership.call_on_members(self.timeout)}
        else:
            online = {host.id, *(connection.peer for connection in host.connections())}
        roster, at = membership.roster, call.core.env.wall_time()
        members: list[MemberInfo] = [
            {
                **describe_machine(call, peer),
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
                **describe_machine(call, peer),
                "removed_by": str(roster.ender_of(peer).signer),
                "left_out": roster.removal_of(peer) is None,
            }
            for peer in roster.former
        ]
        if host.exclusion:
            call.warnings.append(f"this list may be out of date: {host.exclusion}.")
        elif not (membership.store.is_member or membership.is_guest):
            call.warnings.append(f"this machine has not joined yet: {no_peers(host)}.")
        return {
            "members": members,
            "removed": removed,
            "closed": roster.is_closed,
            "revocations": roster.removals,
        }


class ClosingPreview(TypedDict):
    notice: str
    """Empty if the swarm is closed already."""


class PreviewClosing(Operation[ClosingPreview, Never], name="members/preview", network=True):
    """For a door that asks before the first removal or limited invite."""

    members: Sequence[str] = ()
    """Those that are about to be removed."""
    with_invitees: bool = False
    force: bool = False

    async def run(self, call: "Call[Never]") -> ClosingPreview:
        await catch_up(call, MEMBERS_TIMEOUT_SECONDS)
        leaving = _leaving(call, self.members, self.with_invitees)
        if leaving and not self.force:
            _require_not_removed(call)
        return {"notice": closing_notice(call, leaving)}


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
        membership = membership_of(call)
        if not self.members:
            raise InvalidInput("name at least one member to remove.")
        await catch_up(call, self.timeout)
        leaving = _leaving(call, self.members, self.with_invitees)
        if not self.force:
            _require_not_removed(call)
        if again := [peer for peer in leaving if membership.roster.removal_of(peer)]:
            call.warnings.append(f"removed before, and now again: {listed(call, again)}.")
        give_notice(call, leaving, self.confirmed)
        # Also if all were removed before: a thief can remove itself, by a record that pretends to
        # be older than the invites, and so ends none of them.
        spread = await remove_and_spread(call, leaving, self.timeout)
        _warn_of_traces(call, leaving)
        return {"removed": [describe_machine(call, peer) for peer in leaving], **spread}


class AdditionResult(Warned):
    added: list[MachineInfo]


class AddMembers(Operation[AdditionResult, Never], name="members/add", network=True):
    members: Sequence[str]
    """IDs, or the names of former members."""
    force: bool = False
    timeout: float = MEMBERS_TIMEOUT_SECONDS

    async def run(self, call: "Call[Never]") -> AdditionResult:
        membership = membership_of(call)
        if not self.members:
            raise InvalidInput("name at least one machine to add.")
        await catch_up(call, self.timeout)
        if not self.force:
            _require_not_removed(call)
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
            call.warnings.append(f"already a member: {listed(call, already)}.")
        await membership.add(peers)
        call.progress.waiting_for = "the members to answer"
        answered = {call.core.host.id, *peers, *await membership.call_on_members(self.timeout)}
        if away := [peer for peer in membership.roster.members if peer not in answered]:
            call.warnings.append(
                f"not told yet: {listed(call, away)}. Each will learn of it later."
            )
        call.warn_if_excluded()
        return {"added": [describe_machine(call, peer) for peer in dict.fromkeys(peers)]}


def _require_not_removed(call: "Call[Never]") -> None:
    if membership_of(call).is_removed_by_a_member():
        raise InvalidInput(
            f"nothing was changed: {call.core.host.exclusion}. If a stolen machine is behind that, "
            "run the command with --force. The manual has the steps, under "
            "'If a thief has removed your machines'."
        )


def _leaving(call: "Call[Never]", members: Sequence[str], with_invitees: bool) -> list["PeerId"]:
    membership, own = membership_of(call), call.core.host.id
    roster, peers = membership.roster, []
    for text in members:
        peer = membership.names.find(text, roster.members, roster.former)
        # A peer that is connected, yet not listed, is a guest. An unknown ID is likely a slip.
        if peer is None or not (peer in roster or call.core.host.connection(peer)):
            raise InvalidInput(f"{text!r} is not a member's name or ID. See `shoal members`.")
        if peer == own:
            raise InvalidInput(f"{text!r} is this machine. Remove it from another member.")
        name = call.core.host.name_of(peer)
        if (
            name
            and text != str(peer)
            and peer in roster.members
            and name in map(call.core.host.name_of, roster.former)
        ):
            call.warnings.append(
                f"a machine named {name} was out already. This is another: {peer}."
            )
        peers.append(peer)
    if with_invitees and own in (invitees := roster.invitees_of(peers)):
        raise InvalidInput(
            "this machine is itself among the invitees, so they are not all strangers. "
            "Name those that should go."
        )
    return list(dict.fromkeys(peers + invitees if with_invitees else peers))


def _warn_of_traces(call: "Call[Never]", removed: Sequence["PeerId"]) -> None:
    """What the removed machines did to the roster stands, so the user should look at it."""
    roster = membership_of(call).roster
    found, own = roster.invitees_of(removed), call.core.host.id
    if invitees := [peer for peer in found if peer != own]:
        at_once = "" if own in found else "; `shoal members remove --with-invitees` takes them all"
        call.warnings.append(
            f"these were invited by a removed machine, and stay in: {listed(call, invitees)}. "
            f"Remove any that you do not know{at_once}."
        )
    put_out = [it for it in roster.former if roster.ender_of(it).signer in removed]
    if put_out := [peer for peer in put_out if peer not in removed]:
        call.warnings.append(
            f"these were put out by a removed machine, and stay out: {listed(call, put_out)}. "
            "`shoal members add ID` brings one back. Take the ID from `shoal id` on that machine: "
            "a thief can choose any name."
        )
