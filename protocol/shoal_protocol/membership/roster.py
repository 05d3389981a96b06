"""A private swarm's roster: a set of signed records, and who is a member by them.

Each record names its parents, so the records form a graph, as commits do. A record's *past* is
what its signer knew. Two records are *concurrent* if neither is in the other's past. Rosters merge
by union, and membership depends on nothing but the set. So all who have the same records agree.

Who may sign
------------

Any machine may enrol itself, as long as its record has no CLOSE or REMOVE in its past. Every other
record names its *authority*: an admission of its signer that is in force in the record's past.

What ends an admission
----------------------

A machine is a member while one of its admissions has not been ended. A REMOVE ends the admissions
of the machines that it names, except those that come after it.

That is not enough, because a removed machine can still sign, and can pretend not to have heard.
So a REMOVE, or a CLOSE, also ends each *concurrent* admission that such a machine could have got:

- an enrolment, which takes only the swarm key;
- an admission whose authority it ends;
- for a REMOVE, an admission by an invite whose INVITATION is in its past.

A removal always counts, even if its signer has been removed meanwhile. No rule could tell a thief
from an owner when each removes the other, so both are out, and a third member can admit one again.

Sets of records are kept as integers, with a bit for each record.
"""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

from shoal_protocol import FormatError
from shoal_protocol.membership.records import (
    MAX_PARENTS,
    RecordKind,
    RosterRecord,
    Statement,
    sign_record,
)
from shoal_protocol.wire import PeerId, PrivateKey

MAX_RECORDS = 8192
MAX_LANDMARKS = 48

_MAX_LANDMARK_HEADS = 32


class Roster:
    """It never changes. `merged` and `extended` give a new one."""

    def __init__(self, records: Iterable[RosterRecord] = ()) -> None:
        """Parents must come before their children. Raises FormatError if one is missing, or if a
        signer was not entitled."""
        self.records = list({record.id: record for record in records}.values())
        self._numbers = {record.id: n for n, record in enumerate(self.records)}
        self._pasts: list[int] = []
        self._removals = self._closings = 0
        """Every REMOVE; and those together with every CLOSE."""
        self._naming: dict[PeerId, int] = {}
        """For each machine, the removals that name it."""
        self._enders: dict[int, int] = {}
        """For each admission, the records that end it."""
        self.members: dict[PeerId, RosterRecord] = {}
        """Each member's first admission that is in force."""
        self.former: dict[PeerId, RosterRecord] = {}
        """The last admission of each machine that has none in force."""

        self._link()
        futures = self._futures()
        for n, record in enumerate(self.records):
            self._check_entitled(n, record)
            if member := record.member:
                self._enders[n] = self._find_enders(n, record, member, futures)
                if self._enders[n]:
                    self.former[member] = record
                else:
                    self.members.setdefault(member, record)
        self.former = {peer: it for peer, it in self.former.items() if peer not in self.members}
        self.heads = [record.id for n, record in enumerate(self.records) if not futures[n]]
        """The records that are nobody's parent."""
        self.digest = hashlib.sha256(b"".join(sorted(self.heads))).digest()

    def __contains__(self, peer: PeerId) -> bool:
        """Whether the machine is, or was, a member."""
        return peer in self.members or peer in self.former

    @property
    def removals(self) -> int:
        """How many REMOVE records it has. Each has ended all earlier invites."""
        return self._removals.bit_count()

    @property
    def closings(self) -> int:
        """How many CLOSE and REMOVE records it has."""
        return self._closings.bit_count()

    @property
    def is_closed(self) -> bool:
        return bool(self._closings)

    @property
    def is_within_limit(self) -> bool:
        """Room is set aside to close the swarm, to end the invites, and to remove every member one
        at a time. So nobody can prevent any of those by filling the roster."""
        merges = -(-(len(self.heads) - 1) // (MAX_PARENTS - 1))
        removals = [it.id for it in self.records if it.says.kind == RecordKind.REMOVE]
        ended = self._reach(removals)
        has_invites = any(not ended >> self._numbers[it.id] & 1 for it in self.invitations())
        set_aside = len(self.members) + merges + int(not self.is_closed) + int(has_invites)
        return len(self.records) + set_aside <= MAX_RECORDS

    def get(self, record_id: bytes) -> RosterRecord | None:
        n = self._numbers.get(record_id)
        return None if n is None else self.records[n]

    def removal_of(self, peer: PeerId) -> RosterRecord | None:
        """The last removal that names the machine, unless it is a member again."""
        naming = 0 if peer in self.members else self._naming.get(peer, 0)
        return self.records[naming.bit_length() - 1] if naming else None

    def inviter_of(self, peer: PeerId) -> PeerId | None:
        admission = self.members.get(peer) or self.former[peer]
        is_enrolment = admission.says.kind == RecordKind.ENROL
        return admission.says.inviter if is_enrolment else admission.signer

    def invitees_of(self, inviters: Iterable[PeerId]) -> list[PeerId]:
        """The members that these machines brought in, those that they brought in, and so on.

        It follows admissions, not machines: two can remove and admit each other, and so lose all
        trace of who brought in the first.
        """
        given, brought = set(inviters), set[bytes]()
        suspects = set(given)
        for record in self.records:
            is_theirs = record.signer in given or record.authority in brought
            by_invite = record.says.kind == RecordKind.ADMIT and is_theirs
            if record.member and (by_invite or record.says.inviter in suspects):
                brought.add(record.id)
                suspects.add(record.member)
        return [it for it, by in self.members.items() if by.id in brought and it not in given]

    def ender_of(self, peer: PeerId) -> RosterRecord:
        """The record that put a former member out, whether or not it names that machine."""
        enders = self._enders[self._numbers[self.former[peer].id]]
        return self.removal_of(peer) or self.records[enders.bit_length() - 1]

    def invitations(self) -> Iterator[RosterRecord]:
        """Newest first."""
        return (it for it in reversed(self.records) if it.says.kind == RecordKind.INVITATION)

    def is_in_force(self, invitation: RosterRecord) -> bool:
        """Whether its invites still admit: it comes after every removal, and is a member's."""
        knew_all = not self._removals & ~self._pasts[self._numbers[invitation.id]]
        return knew_all and invitation.signer in self.members

    # Changing and comparing

    def merged(self, records: Iterable[RosterRecord]) -> Self:
        new = [record for record in records if record.id not in self._numbers]
        return type(self)([*self.records, *new]) if new else self

    def extended(self, key: PrivateKey, swarm: bytes, statements: Iterable[Statement]) -> Self:
        """With a record for each statement, which comes after all that the roster has."""
        admission = self.members.get(key.peer_id)
        authority, heads, new = admission.id if admission else b"", list(self.heads), []
        if admission:  # Its authority must be in the past of the very first new record.
            after_admission = 1 << self._numbers[admission.id]
            heads.sort(key=lambda head: not self._reach([head]) & after_admission)
        else:
            del heads[MAX_PARENTS:]

        def add(says: Statement) -> None:
            new.append(sign_record(key, swarm, heads[:MAX_PARENTS], authority, says))
            heads[:MAX_PARENTS] = [new[-1].id]

        for says in statements:
            while len(heads) > MAX_PARENTS:
                add(Statement(RecordKind.MERGE))
            add(says)
        return self.merged(new)

    def landmarks(self) -> list[bytes]:
        """IDs from which a peer can tell what we lack: the heads, and ever sparser older ones in
        case the peer does not know those."""
        steps = range(1, len(self.records).bit_length())
        older = [self.records[-(1 << step)].id for step in steps]
        return list(dict.fromkeys(self.heads[-_MAX_LANDMARK_HEADS:] + older))

    def missing_from(self, landmarks: Sequence[bytes]) -> list[RosterRecord]:
        """What a peer with these landmarks may lack, parents first."""
        held = self._reach(landmarks)
        return [record for n, record in enumerate(self.records) if not held >> n & 1]

    def closings_are_in(self, landmarks: Sequence[bytes]) -> bool:
        """Whether a peer with these landmarks has every CLOSE and REMOVE of ours."""
        return not self._closings & ~self._reach(landmarks)

    def _reach(self, ids: Sequence[bytes]) -> int:
        """Those of these records that we have, and their pasts."""
        reached = 0
        for n in map(self._numbers.get, ids):
            if n is not None:
                reached |= self._pasts[n] | 1 << n
        return reached

    # Working out who is a member

    def _link(self) -> None:
        for n, record in enumerate(self.records):
            if any(self._numbers.get(parent, n) >= n for parent in record.parents):
                raise FormatError("a record has come without one of its parents")
            self._pasts.append(self._reach(record.parents))
            if record.says.kind in (RecordKind.CLOSE, RecordKind.REMOVE):
                self._closings |= 1 << n
            if record.says.kind == RecordKind.REMOVE:
                self._removals |= 1 << n
                for peer in record.says.subjects:
                    self._naming[peer] = self._naming.get(peer, 0) | 1 << n

    def _futures(self) -> list[int]:
        """For each record, those that have it in their past."""
        futures = [0] * len(self.records)
        for n in reversed(range(len(self.records))):
            for parent in self.records[n].parents:
                futures[self._numbers[parent]] |= futures[n] | 1 << n
        return futures

    def _check_entitled(self, n: int, record: RosterRecord) -> None:
        past, says = self._pasts[n], record.says
        if says.kind == RecordKind.ENROL:
            if past & self._closings:
                raise FormatError("a record enrols a machine after the swarm was closed")
            if record.member == record.signer and not record.authority:
                return
        authority = self._number_in(past, record.authority)
        if self.records[authority].member != record.signer or self._enders[authority] & past:
            raise FormatError("a record is signed by a machine that was not a member")
        if says.invitation:
            invitation = self._number_in(past, says.invitation)
            cited = self.records[invitation]
            if cited.says.kind != RecordKind.INVITATION or cited.signer != record.signer:
                raise FormatError("a record admits a machine by an invite that is not its signer's")
            if self._removals & past & ~self._pasts[invitation]:
                raise FormatError("a record admits a machine by an invite that had ended")

    def _number_in(self, past: int, record_id: bytes) -> int:
        n = self._numbers.get(record_id)
        if n is None or not past >> n & 1:
            raise FormatError("a record relies on one that is not in its past")
        return n

    def _find_enders(self, n: int, record: RosterRecord, member: PeerId, futures: list[int]) -> int:
        enders = self._closings & ~self._pasts[n] & ~futures[n]
        if record.says.kind == RecordKind.ADMIT:
            distrusting = self._enders[self._numbers[record.authority]]
            if record.says.invitation:
                distrusting |= self._removals & futures[self._numbers[record.says.invitation]]
            enders &= distrusting
        return enders | self._naming.get(member, 0) & ~self._pasts[n]
