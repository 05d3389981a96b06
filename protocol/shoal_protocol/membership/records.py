"""The records of a roster. `roster.py` says what they mean together.

A record is signed for one swarm, and names the records that its signer knew. So anyone may pass
it on, and no clock is needed to tell which of two came first.
"""

import hashlib
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.wire import PeerId, PrivateKey, envelope

ID_BYTES = 32
LOCK_BYTES = 16
NONCE_BYTES = 6
MAX_PARENTS = 16
MAX_SUBJECTS = 16
MAX_RECORD_BYTES = 1536

_DOMAIN = "shoal-roster-record"

_Record = schema.define(
    "RosterRecord",
    kind=(1, "int32"),
    parents=(2, schema.Repeated("bytes")),
    authority=(3, "bytes"),
    subjects=(4, schema.Repeated("bytes")),
    invitation=(5, "bytes"),
    nonce=(6, "bytes"),
    lock=(7, "bytes"),
    inviter=(8, "bytes"),
)


class RecordKind(IntEnum):
    ENROL = 1
    """Lists a machine that has the swarm key, while that is all that it takes."""
    ADMIT = 2
    """A member admits a machine: by one of its invites, or because its user named the ID."""
    INVITATION = 3
    """A member is about to give out invites."""
    CLOSE = 4
    """From now on, the swarm key alone admits nobody."""
    REMOVE = 5
    """As CLOSE. It also shuts out the machines that it names, if any, and ends all invites."""
    MERGE = 6
    """Says nothing. It joins branches that are too many for one record to name."""


_SUBJECT_COUNTS = {
    RecordKind.ENROL: range(1, 2),
    RecordKind.ADMIT: range(1, 2),
    RecordKind.REMOVE: range(MAX_SUBJECTS + 1),
}


class Statement(NamedTuple):
    """What a record says."""

    kind: RecordKind
    subjects: Sequence[PeerId] = ()
    """The one machine that is enrolled or admitted, or those that are removed."""
    invitation: bytes = b""
    """For an admission by an invite: the ID of that invite's INVITATION."""
    nonce: bytes = b""
    """For an admission by a one-time invite: which one has been used. For an INVITATION: the salt
    from which its signer derives the secret."""
    lock: bytes = b""
    """For an INVITATION: the hash of a secret that is in each of its invites."""
    inviter: PeerId | None = None
    """For a machine that enrols itself: whose invite it says that it had."""


class RosterRecord(NamedTuple):
    id: bytes
    signer: PeerId
    parents: tuple[bytes, ...]
    """The newest records that the signer knew."""
    authority: bytes
    """The ID of the record that made the signer a member. Empty if it enrols itself."""
    says: Statement
    encoded: bytes

    @property
    def member(self) -> PeerId | None:
        """The machine that it enrols or admits."""
        admits = self.says.kind in (RecordKind.ENROL, RecordKind.ADMIT)
        return self.says.subjects[0] if admits else None


def swarm_id(swarm_key: bytes) -> bytes:
    """All that is signed names its swarm by this, so that it means nothing in another."""
    return hashlib.sha256(b"shoal swarm id" + swarm_key).digest()[:16]


def sign_record(
    key: PrivateKey, swarm: bytes, parents: Sequence[bytes], authority: bytes, says: Statement
) -> RosterRecord:
    fields = {name: value for name, value in says._asdict().items() if value}
    payload = schema.serialize(_Record(parents=parents, authority=authority or None, **fields))
    return read_record(envelope.seal(key, _DOMAIN, swarm, payload), swarm)


def read_record(encoded: bytes, swarm: bytes) -> RosterRecord:
    """Check its signature and its form. Only a roster can tell whether its signer was entitled."""
    if len(encoded) > MAX_RECORD_BYTES:
        raise FormatError(f"a record has at most {MAX_RECORD_BYTES} bytes, not {len(encoded)}")
    return _read_signed(encoded, swarm)


def read_saved_record(encoded: bytes) -> RosterRecord:
    """For a record that was checked before it was saved. This skips the signature."""
    return _parse(*envelope.contents(encoded), encoded)


@lru_cache(maxsize=4096)
def _read_signed(encoded: bytes, swarm: bytes) -> RosterRecord:
    """Cached, because a new record comes from many peers at once."""
    key, payload = envelope.unseal(encoded, _DOMAIN, swarm)
    return _parse(key.peer_id, payload, encoded)


def _parse(signer: PeerId, payload: bytes, encoded: bytes) -> RosterRecord:
    fields = schema.parse(_Record, payload)
    try:
        kind = RecordKind(fields.kind)
    except ValueError:
        raise FormatError(f"a record has the unknown kind {fields.kind}") from None
    if len(fields.subjects) not in _SUBJECT_COUNTS.get(kind, range(1)):
        raise FormatError(f"a record of the kind {kind.name} names {len(fields.subjects)} machines")
    if len(fields.parents) > MAX_PARENTS:
        raise FormatError(f"a record has at most {MAX_PARENTS} parents")
    is_admission, is_invitation = kind == RecordKind.ADMIT, kind == RecordKind.INVITATION
    has_right_sizes = (
        all(len(parent) == ID_BYTES for parent in fields.parents)
        and len(fields.authority) in (0, ID_BYTES)
        and len(fields.invitation) in ((0, ID_BYTES) if is_admission else (0,))
        and len(fields.nonce) in ((0, NONCE_BYTES) if is_admission or is_invitation else (0,))
        and len(fields.lock) == (LOCK_BYTES if is_invitation else 0)
    )
    if not has_right_sizes:
        raise FormatError("a field of a record has the wrong size")
    says = Statement(
        kind,
        tuple(map(PeerId.from_bytes, fields.subjects)),
        fields.invitation,
        fields.nonce,
        fields.lock,
        PeerId.from_bytes(fields.inviter) if fields.inviter else None,
    )
    # Not the hash of `encoded`: anyone can encode the same envelope in another way.
    record_id = hashlib.sha256(signer + payload).digest()
    return RosterRecord(record_id, signer, tuple(fields.parents), fields.authority, says, encoded)
