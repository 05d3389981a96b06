"""What the operations on a private swarm's roster have in common: telling the other members of a
change, and telling the user what it means."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Never, TypedDict

from shoal._operations.types import Warned
from shoal._units import format_count
from shoal.errors import InvalidInput, ShoalError

if TYPE_CHECKING:
    from shoal._membership.membership import Membership
    from shoal._operations.call import Call
    from shoal_protocol.wire import PeerId

MAX_NAMED = 12
"""In one sentence."""


class MachineInfo(TypedDict):
    id: str
    name: str | None
    """Kubo and Shoal's first release give none."""


class SpreadResult(Warned):
    told: list[MachineInfo]
    """The other members that have confirmed the change."""
    not_told: list[MachineInfo]


def membership_of(call: "Call[Never]") -> "Membership":
    if call.core.membership is None:
        raise InvalidInput(
            f"only a private swarm has members, and the repo {call.node.config.repo} is in none. "
            "Start one with `shoal daemon --private`, or choose another repo with --repo."
        )
    return call.core.membership


async def catch_up(call: "Call[Never]", timeout: float) -> None:
    """A daemon's roster is up to date. A node that was started for this call must ask first."""
    if not call.core.host.listens:
        call.progress.waiting_for = "the members to answer"
        await membership_of(call).call_on_members(timeout)


async def remove_and_spread(
    call: "Call[Never]", peers: Sequence["PeerId"], timeout: float
) -> SpreadResult:
    """With no peers, it only ends all invites."""
    membership = membership_of(call)
    before = membership.roster.closings
    try:
        await membership.remove(peers)
    except ShoalError as error:
        if membership.roster.closings == before:
            raise
        told = (await _spread(call, timeout))["told"]
        raise type(error)(
            f"this machine could not save the change, and may forget it: {str(error).rstrip('.')}. "
            f"It has reached {format_count(len(told), 'other member')}. Run the command again."
        ) from None
    return await _spread(call, timeout)


async def _spread(call: "Call[Never]", timeout: float) -> SpreadResult:
    membership = membership_of(call)
    call.progress.waiting_for = "the members to confirm"
    answered = await membership.call_on_members(timeout)
    others = [peer for peer in membership.roster.members if peer != call.core.host.id]
    not_told = [peer for peer in others if not answered.get(peer)]
    if unable := [peer for peer in not_told if not call.core.host.name_of(peer)]:
        call.warnings.append(
            "Kubo and Shoal's first release keep no roster, and go on serving whoever has the "
            f"swarm key. These members seem to run one of them: {listed(call, unable)}."
        )
    if away := [peer for peer in not_told if peer not in unable]:
        call.warnings.append(
            f"not told yet: {listed(call, away)}. Each learns of it when it next meets a member "
            "that knows, and until then admits the same machines as before."
        )
    if away and not any(answered.values()):
        call.warnings.append(
            "no member answered. Machines that have joined by an old invite since this one last "
            "met the swarm will be left out; `shoal members` will show them."
        )
    call.warn_if_excluded()
    return {
        "told": [describe_machine(call, peer) for peer in others if answered.get(peer)],
        "not_told": [describe_machine(call, peer) for peer in not_told],
    }


def give_notice(call: "Call[Never]", leaving: Sequence["PeerId"], confirmed: bool) -> None:
    if not confirmed and (notice := closing_notice(call, leaving)):
        call.warnings.append(notice)


def closing_notice(call: "Call[Never]", leaving: Sequence["PeerId"]) -> str:
    roster = membership_of(call).roster
    if roster.is_closed:
        return ""
    staying = [peer for peer in roster.members if peer not in leaving]
    return (
        f"from now on, this swarm admits only its members: {listed(call, staying)}. "
        "swarm.key alone, or an invite from Shoal's first release, no longer lets a machine in. "
        "A new node that runs Kubo or that release, or a machine that is missing here, needs "
        "`shoal members add ID`."
    )


def describe_machine(call: "Call[Never]", peer: "PeerId") -> MachineInfo:
    return {"id": str(peer), "name": call.core.host.name_of(peer)}


def listed(call: "Call[Never]", peers: Sequence["PeerId"]) -> str:
    """By their names. One that has none, or shares it, is given with its ID."""
    host, roster = call.core.host, membership_of(call).roster
    uses = Counter(map(host.name_of, (*roster.members, *roster.former)))

    def shortest(peer: "PeerId") -> str:
        return name if (name := host.name_of(peer)) and uses[name] == 1 else host.label(peer)

    named = ", ".join(map(shortest, peers[:MAX_NAMED]))
    more = len(peers) - MAX_NAMED
    return f"{named} and {format_count(more, 'other')}" if more > 0 else named
