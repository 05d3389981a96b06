"""Fuzz targets for a private swarm's roster, and the messages about it."""

from shoal_protocol import FormatError, varint
from shoal_protocol.membership.invites import InviteToken, read_pass, sign_pass
from shoal_protocol.membership.messages import (
    AdmissionHello,
    AdmissionVerdict,
    Admittance,
    RosterPage,
    RosterSummary,
)
from shoal_protocol.membership.profiles import Profiles, read_profile, sign_profile
from shoal_protocol.membership.records import RecordKind, Statement, read_record, sign_record
from shoal_protocol.membership.roster import Roster
from shoal_protocol.text import is_control
from shoal_protocol.wire import envelope
from tests.fuzz.target import target
from tests.support.rosters import SWARM, admitted, enrolled, key, removed, with_invitation

A, B, THIEF, NEW = [key(n) for n in range(1, 5)]
OPEN, INVITATION = with_invitation(enrolled(A, B, THIEF), A)
CLOSED = removed(admitted(OPEN, A, key(5), INVITATION), B, THIEF)
PROFILE = sign_profile(A, SWARM, 1, "gpu")
TOKEN = InviteToken(bytes(12), True, True, 1_800_000_000, bytes(6)).signed(A)
PASS = sign_pass(A, SWARM, NEW.peer_id, INVITATION, 1_800_000_000)
SUMMARY = RosterSummary(bytes(16), CLOSED.landmarks(), Profiles().digests())


def payload_of(signed):
    return envelope.contents(signed.encoded)[1]


@target(*(record.encoded for record in CLOSED.records))
def roster_records(data):
    """Without a key, only a record that the roster has can be made."""
    assert CLOSED.merged([read_record(data, SWARM)]) is CLOSED


@target(*map(payload_of, CLOSED.records))
def roster_records_of_a_removed_member(data):
    """A fuzzer would never get past the signature, so it is made here."""
    record = read_record(envelope.seal(THIEF, "shoal-roster-record", SWARM, data), SWARM)
    try:
        merged = CLOSED.merged([record])
    except FormatError:  # The seeds are other members' statements.
        return
    assert merged.members.keys() <= CLOSED.members.keys()


@target(bytes([3, 3, 0, 0, 0, 3, 1, 0, 6, 6, 2, 4, 3, 2, 2]), varint.encode(1 << 62) * 3)
def roster_histories(data):
    """Each five bytes are a record by an outsider: its signer, kind, subject, parent and authority.
    Whatever is accepted, nobody gets in, and the order of the records does not matter."""
    roster, outsiders = CLOSED, [THIEF, NEW]
    for at in range(0, min(len(data), 100) - 4, 5):
        signer, kind, subject, parent, authority = data[at : at + 5]
        kind, records = list(RecordKind)[kind % len(RecordKind)], roster.records
        names_one = kind in (RecordKind.ENROL, RecordKind.ADMIT, RecordKind.REMOVE)
        says = Statement(kind, [outsiders[subject % 2].peer_id] * names_one)
        says = says._replace(lock=bytes(16)) if kind == RecordKind.INVITATION else says
        parents = [records[parent % len(records)].id, records[parent // 16 % len(records)].id]
        cited = records[authority % len(records)].id if authority else b""
        try:
            roster = roster.merged(
                [sign_record(outsiders[signer % 2], SWARM, parents, cited, says)]
            )
        except FormatError:
            continue
    assert roster.members.keys() <= CLOSED.members.keys()

    assert Roster(_parents_first(roster)).members.keys() == roster.members.keys()


def _parents_first(roster):
    """Another order than the roster's own: depth first, from its last head."""
    order = {}

    def visit(record_id):
        if record_id not in order:
            for parent in reversed(roster.get(record_id).parents):
                visit(parent)
            order[record_id] = roster.get(record_id)

    for head in reversed(roster.heads):
        visit(head)
    return order.values()


@target(payload_of(PROFILE))
def member_profiles(data):
    profile = read_profile(envelope.seal(A, "shoal-member-profile", SWARM, data), SWARM)
    assert profile.name.encode() and not any(map(is_control, profile.name))


@target(payload_of(PASS))
def guest_passes(data):
    assert read_pass(envelope.seal(A, "shoal-guest-pass", SWARM, data), SWARM).issuer == A.peer_id


@target(TOKEN.encode())
def invite_tokens(data):
    token = InviteToken.decode(data)
    assert token.encode() == data
    assert token.is_from(A) == (token == TOKEN)


@target(AdmissionHello(bytes(16), TOKEN, True, PASS.encoded, bytes(12)).encode())
def admission_hellos(data):
    hello = AdmissionHello.decode(data)
    assert AdmissionHello.decode(hello.encode()) == hello


@target(AdmissionVerdict(Admittance.REMOVED, B.peer_id, PASS.encoded, SUMMARY).encode())
def admission_verdicts(data):
    verdict = AdmissionVerdict.decode(data)
    assert AdmissionVerdict.decode(verdict.encode()) == verdict


@target(SUMMARY.encode())
def roster_summaries(data):
    summary = RosterSummary.decode(data)
    Profiles().differing_from(summary.buckets)
    assert len(CLOSED.missing_from(summary.landmarks)) <= len(CLOSED.records)


@target(RosterPage([it.encoded for it in CLOSED.records], [PROFILE.encoded], True).encode())
def roster_pages(data):
    page = RosterPage.decode(data)
    assert RosterPage.decode(page.encode()) == page
