"""Who is a member, by a set of records."""

import random

import pytest

from shoal_protocol import FormatError
from shoal_protocol.membership import roster as limits
from shoal_protocol.membership.records import (
    MAX_PARENTS,
    MAX_RECORD_BYTES,
    RecordKind,
    Statement,
    read_record,
    sign_record,
    swarm_id,
)
from shoal_protocol.membership.roster import Roster
from tests.support.rosters import (
    SWARM,
    admitted,
    enrolled,
    filled,
    ids,
    key,
    removed,
    signed,
    union,
    with_invitation,
)

A, B, THIEF, NEW, OTHER = map(key, range(1, 6))
START = enrolled(A, B, THIEF)


def members(*rosters):
    forwards, backwards = union(*rosters), union(*reversed(rosters))
    assert (forwards.members.keys(), forwards.digest) == (
        backwards.members.keys(),
        backwards.digest,
    )
    return set(forwards.members)


def test_a_removal_puts_out_only_the_machine_that_it_names():
    roster = removed(admitted(START, THIEF, NEW), B, THIEF)
    assert set(roster.members) == ids(A, B, NEW)
    assert roster.removal_of(THIEF.peer_id).signer == B.peer_id
    assert roster.invitees_of([THIEF.peer_id]) == [NEW.peer_id]


def test_the_first_machine_can_be_removed_like_any_other():
    assert set(removed(START, THIEF, A).members) == ids(B, THIEF)


def test_what_a_removed_machine_signs_as_if_it_had_not_heard_admits_nobody():
    chain = admitted(admitted(START, THIEF, NEW), NEW, OTHER)
    again = admitted(chain, OTHER, THIEF)
    assert members(removed(START, A, THIEF), again) == ids(A, B)


def test_a_concurrent_enrolment_is_left_out_with_all_that_it_admits():
    disguised = admitted(enrolled(NEW), NEW, OTHER)
    merged = union(removed(START, A, THIEF), disguised)
    assert set(merged.members) == ids(A, B)
    assert merged.removal_of(NEW.peer_id) is None
    assert merged.ender_of(NEW.peer_id).signer == A.peer_id


def test_a_concurrent_join_stays_only_if_the_remover_had_not_heard_of_its_invite():
    known, old = with_invitation(START, B)
    unknown, fresh = with_invitation(known, B)
    joins = admitted(admitted(unknown, B, NEW, fresh), B, OTHER, old)
    assert members(removed(known, A, THIEF), joins) == ids(A, B, NEW)


def test_closing_ends_no_invite():
    known, invitation = with_invitation(START, B)
    closed = signed(known, A, RecordKind.CLOSE)
    assert closed.is_in_force(closed.get(invitation))
    assert members(closed, admitted(known, B, NEW, invitation), enrolled(OTHER)) == ids(
        A, B, THIEF, NEW
    )


def test_two_thieves_cannot_vouch_for_each_other_across_two_removals():
    start = enrolled(OTHER, onto=START)
    first, second = removed(start, A, THIEF), removed(start, B, OTHER)
    both = union(admitted(start, THIEF, NEW), admitted(start, OTHER, NEW))
    after_one = admitted(first, OTHER, NEW)
    assert members(first, second, admitted(both, NEW, key(9)), after_one) == ids(A, B)


def test_two_that_remove_each_other_are_both_out_until_a_third_adds_one():
    both = union(removed(START, A, THIEF), removed(START, THIEF, A))
    assert set(both.members) == ids(B)
    assert set(admitted(both, B, A).members) == ids(A, B)


def test_a_removal_stands_when_its_signer_is_removed_meanwhile():
    assert members(removed(START, A, THIEF), removed(START, B, A)) == ids(B)


def test_replaying_an_admission_does_not_undo_a_later_removal():
    back = admitted(removed(START, A, THIEF), A, THIEF)
    out_again = removed(back, B, THIEF)
    assert THIEF.peer_id in back.members
    assert out_again.merged(back.records) is out_again
    assert members(out_again, admitted(back, B, THIEF)) == ids(A, B)


def forgeries():
    roster, invitation = with_invitation(START, B)
    roster = removed(roster, A, THIEF)
    authority = {it: START.members[it.peer_id].id for it in (A, B, THIEF)}
    admit = Statement(RecordKind.ADMIT, [NEW.peer_id])
    cases = {
        "not a member": (THIEF, roster.heads, authority[THIEF], admit),
        "was not a member": (NEW, roster.heads, authority[A], admit),
        "not in its past": (A, [], authority[A], admit),
        "relies on one": (NEW, roster.heads, b"", admit),
        "after the swarm was closed": (
            NEW,
            roster.heads,
            b"",
            admit._replace(kind=RecordKind.ENROL),
        ),
        "had ended": (B, roster.heads, authority[B], admit._replace(invitation=invitation)),
        "not its signer's": (A, roster.heads, authority[A], admit._replace(invitation=invitation)),
        "without one of its parents": (A, [bytes(32)], authority[A], admit),
    }
    return [pytest.param(roster, why, case, id=why) for why, case in cases.items()]


@pytest.mark.parametrize(("roster", "why", "case"), forgeries())
def test_a_record_whose_signer_was_not_entitled_is_refused(roster, why, case):
    signer, *rest = case
    with pytest.raises(FormatError, match=why):
        roster.merged([sign_record(signer, SWARM, *rest)])


def test_a_record_is_refused_if_it_is_altered_oversized_or_from_another_swarm():
    record = removed(START, A, THIEF).records[-1]
    with pytest.raises(FormatError, match="signature"):
        read_record(record.encoded.replace(THIEF.peer_id, B.peer_id), SWARM)
    with pytest.raises(FormatError, match="signature"):
        read_record(record.encoded, swarm_id(bytes(32)))
    unknown_field = b"\x78\x01"
    assert read_record(record.encoded + unknown_field, SWARM).id == record.id
    with pytest.raises(FormatError, match="at most"):
        read_record(record.encoded + unknown_field * MAX_RECORD_BYTES, SWARM)


def test_the_largest_record_fits():
    subjects = [key(n).peer_id for n in range(16)]
    says = Statement(RecordKind.REMOVE, subjects)
    assert sign_record(A, SWARM, [bytes(32)] * MAX_PARENTS, bytes(32), says).says.subjects


def test_a_removal_keeps_the_members_of_more_branches_than_a_record_can_name():
    many = [key(n) for n in range(10, 10 + 3 * MAX_PARENTS)]
    roster = removed(union(*map(enrolled, many), START), A, THIEF)
    assert (set(roster.members), len(roster.heads)) == (ids(A, B, *many), 1)


@pytest.mark.parametrize("closed", [False, True])
def test_a_full_roster_can_still_end_its_invites_and_remove_everybody(monkeypatch, closed):
    monkeypatch.setattr(limits, "MAX_RECORDS", 24)
    roster, _ = with_invitation(signed(START, A, RecordKind.CLOSE) if closed else START, A)
    roster = filled(roster, THIEF)
    assert not admitted(roster, A, NEW).is_within_limit
    for leaving in ([], [THIEF], [B]):
        roster = removed(roster, A, *leaving)
        assert roster.is_within_limit


def test_a_peer_is_sent_what_it_lacks_and_little_more():
    long = enrolled(*map(key, range(10, 74)))
    ours, theirs = enrolled(A, onto=long), enrolled(B, THIEF, NEW, onto=long)
    sent = ours.missing_from(theirs.landmarks())
    assert len(sent) <= 3
    assert theirs.merged(sent).digest == union(ours, theirs).digest


@pytest.mark.parametrize("seed", range(20))
def test_nothing_that_a_thief_signs_gets_past_a_removal_of_all_its_known_identities(seed):
    """The thief builds on any older roster, as any of its identities, before and after."""
    chance, own = random.Random(seed), [THIEF]
    versions = [with_invitation(START, B)[0]]
    old_invitation = versions[0].records[-1].id

    def meddle():
        base = union(*chance.sample(versions, min(len(versions), chance.randint(1, 3))))
        own.append(newcomer := key(100 + len(own)))
        usable = [each for each in own if each.peer_id in base.members]
        moves = []
        if not base.is_closed:
            moves.append(lambda: enrolled(newcomer, onto=base))
        if B.peer_id in base.members and base.is_in_force(base.get(old_invitation)):
            moves.append(lambda: admitted(base, B, newcomer, old_invitation))
        if usable:
            signer = chance.choice(usable)
            moves.append(lambda: admitted(base, signer, chance.choice(own)))
            moves.append(lambda: removed(base, signer, chance.choice(own)))
            moves.append(lambda: signed(base, signer, RecordKind.CLOSE))
        if moves:
            versions.append(chance.choice(moves)())

    for _ in range(8):
        meddle()
    seen = union(*chance.choices(versions, k=3))
    visible = [each for each in own if each.peer_id in seen.members]
    versions.append(removed(seen, A, *visible))
    for _ in range(12):
        meddle()
    assert members(*versions) == ids(A, B)


def test_an_empty_roster_is_open_and_has_nobody():
    roster = Roster()
    assert (roster.is_closed, roster.members, roster.landmarks()) == (False, {}, [])


def test_invitees_cannot_hide_by_removing_and_admitting_each_other():
    roster = admitted(admitted(START, THIEF, NEW), NEW, OTHER)
    for one, other in (OTHER, NEW), (NEW, OTHER):
        roster = admitted(removed(roster, one, other), one, other)
    assert set(roster.invitees_of([THIEF.peer_id])) == ids(NEW, OTHER)
