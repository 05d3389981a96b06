"""What to tell the user when this node is refused."""

from shoal._net import Host
from shoal_protocol.membership.messages import AdmissionVerdict, Admittance
from shoal_protocol.wire import PeerId

_NEW_INVITE = "Run `shoal invite` on a member for a new one"
_SEE_MANUAL = "See 'If a thief has removed your machines' in the manual"

INVITE_FAULTS = {
    Admittance.INVITE_USED: "the invite has been used already: it was for one machine",
    Admittance.INVITE_EXPIRED: "the invite has expired",
    Admittance.INVITE_ENDED: (
        "the invite is no longer valid: since it was made, a member has been removed or the "
        "swarm's invites have been revoked"
    ),
    Admittance.INVITE_UNKNOWN: "the invite is not valid: the node that it names did not make it",
}

PASSING = (Admittance.CANNOT_RECORD, Admittance.STILL_JOINING)
"""These say nothing of this node's standing."""


def explain(host: Host, refuser: PeerId, verdict: AdmissionVerdict) -> str:
    """Why, and what to do. It has no full stop at its end."""
    outcome, who = verdict.outcome, host.label(refuser)
    add = f"run `shoal members add {host.id}` on a member"
    if outcome in INVITE_FAULTS:
        return f"{INVITE_FAULTS[outcome]}. {_NEW_INVITE}"
    if verdict.remover and host.gate.refuses(verdict.remover):
        return (
            f"the roster of {who} puts this machine out, on the word of "
            f"{host.label(verdict.remover)}, which has been removed here. {_SEE_MANUAL}"
        )
    if outcome == Admittance.REMOVED:
        by = f" by {host.label(verdict.remover)}" if verdict.remover else ""
        return f"this machine has been removed from the swarm{by}. If that was a mistake, {add}"
    if outcome == Admittance.LEFT_OUT:
        return (
            "this machine is no longer in the swarm: a member removed a machine, or limited an "
            f"invite, before it had heard of this one. Join with a new invite, or {add}"
        )
    if outcome == Admittance.DIVERGED:
        return f"the roster of {who} cannot be merged with this machine's. {_SEE_MANUAL}"
    if outcome == Admittance.CANNOT_RECORD:
        return f"{who} cannot record the invite's use: its disk or the swarm's roster is full"
    if outcome == Admittance.STILL_JOINING:
        return f"{who} has not finished joining the swarm"
    return (
        f"{who} admits only members, and this machine is not one. The swarm key, or an old "
        f"invite, is no longer enough. Join with a new invite, or {add}"
    )
