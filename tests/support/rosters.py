"""Rosters made by hand, as honest members and thieves would sign them."""

from shoal_protocol.membership import roster as limits
from shoal_protocol.membership.records import RecordKind, Statement, sign_record, swarm_id
from shoal_protocol.membership.roster import Roster
from shoal_protocol.wire import PrivateKey

SWARM_KEY = bytes(range(32))
SWARM = swarm_id(SWARM_KEY)


def key(number):
    return PrivateKey(number.to_bytes(32))


def signed(roster, signer, kind, *subjects, **fields):
    says = Statement(kind, [each.peer_id for each in subjects], **fields)
    return roster.extended(signer, SWARM, [says])


def enrolled(*keys, onto=None):
    roster = onto or Roster()
    for each in keys:
        roster = signed(roster, each, RecordKind.ENROL, each)
    return roster


def with_invitation(roster, inviter):
    """The new roster, and the invitation's ID."""
    roster = signed(roster, inviter, RecordKind.INVITATION, lock=bytes(16))
    return roster, roster.records[-1].id


def admitted(roster, inviter, newcomer, invitation=b""):
    return signed(roster, inviter, RecordKind.ADMIT, newcomer, invitation=invitation)


def removed(roster, remover, *leaving):
    return signed(roster, remover, RecordKind.REMOVE, *leaving)


def union(*rosters):
    return Roster(record for roster in rosters for record in roster.records)


def ids(*keys):
    return {each.peer_id for each in keys}


def filled(roster, signer, swarm=SWARM):
    """With as many empty records as it will take."""
    roster = roster.extended(signer, swarm, [Statement(RecordKind.MERGE)])
    authority, head, padding = roster.members[signer.peer_id].id, roster.heads[0], []
    for _ in range(limits.MAX_RECORDS - len(roster.records)):
        padding.append(sign_record(signer, swarm, [head], authority, Statement(RecordKind.MERGE)))
        head = padding[-1].id
    while not (full := roster.merged(padding)).is_within_limit:
        padding.pop()
    return full
