"""What two nodes say to admit each other, and to merge their rosters."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.membership.invites import InviteToken
from shoal_protocol.membership.profiles import BUCKET_BYTES, BUCKETS, MAX_PROFILE_BYTES
from shoal_protocol.membership.records import ID_BYTES, MAX_RECORD_BYTES
from shoal_protocol.membership.roster import MAX_LANDMARKS
from shoal_protocol.wire import PeerId

PROTOCOL = "/shoal/roster/1.0.0"
MAX_MESSAGE_BYTES = 64 * 1024
DIGEST_BYTES = 16

_PAGE_BYTES = MAX_MESSAGE_BYTES - 64
_FIELD_OVERHEAD_BYTES = 3

_Summary = schema.define(
    "RosterSummary",
    digest=(1, "bytes"),
    landmarks=(2, schema.Repeated("bytes")),
    buckets=(3, schema.Repeated("bytes")),
)
_Hello = schema.define(
    "AdmissionHello",
    digest=(1, "bytes"),
    token=(2, "bytes"),
    as_guest=(3, "bool"),
    guest_pass=(4, "bytes"),
    invitation_secret=(5, "bytes"),
)
_Verdict = schema.define(
    "AdmissionVerdict",
    outcome=(1, "int32"),
    remover=(2, "bytes"),
    guest_pass=(3, "bytes"),
    wants=(4, _Summary),
)
_Page = schema.define(
    "RosterPage",
    records=(1, schema.Repeated("bytes")),
    profiles=(2, schema.Repeated("bytes")),
    more=(3, "bool"),
)


class RosterSummary(NamedTuple):
    """Enough for a peer to tell what the sender lacks."""

    digest: bytes
    """Of all its records and profiles."""
    landmarks: list[bytes]
    buckets: list[bytes]

    def encode(self) -> bytes:
        return schema.serialize(_Summary(**self._asdict()))

    @classmethod
    def decode(cls, data: bytes) -> "RosterSummary":
        return _summary(schema.parse(_Summary, data))


def _summary(fields: Any) -> RosterSummary:
    landmarks, buckets = fields.landmarks, fields.buckets
    if len(landmarks) > MAX_LANDMARKS or any(len(it) != ID_BYTES for it in landmarks):
        raise FormatError(f"a roster's summary has up to {MAX_LANDMARKS} record IDs")
    if len(buckets) != BUCKETS or any(len(it) != BUCKET_BYTES for it in buckets):
        raise FormatError(f"a roster's summary has {BUCKETS} digests of profiles")
    return RosterSummary(fields.digest[:DIGEST_BYTES], list(landmarks), list(buckets))


class AdmissionHello(NamedTuple):
    digest: bytes = b""
    token: InviteToken | None = None
    """Shown only to the member that made it."""
    as_guest: bool = False
    """Whether the token is to give a pass, and not a place on the roster."""
    guest_pass: bytes = b""
    invitation_secret: bytes = b""
    """If set, the sender asks only to be relayed to the member that made this invitation."""

    def encode(self) -> bytes:
        fields = self._asdict() | {"token": self.token and self.token.encode()}
        return schema.serialize(_Hello(**{name: it for name, it in fields.items() if it}))

    @classmethod
    def decode(cls, data: bytes) -> "AdmissionHello":
        it = schema.parse(_Hello, data)
        token = InviteToken.decode(it.token) if it.token else None
        return cls(it.digest, token, it.as_guest, it.guest_pass, it.invitation_secret)


class Admittance(IntEnum):
    ADMITTED = 1
    NOT_A_MEMBER = 2
    REMOVED = 3
    LEFT_OUT = 4
    """It joined unknown to a member that closed the swarm, or removed a machine."""
    INVITE_USED = 5
    INVITE_EXPIRED = 6
    INVITE_ENDED = 7
    INVITE_UNKNOWN = 8
    CANNOT_RECORD = 9
    """The inviter's disk, or the roster, is full."""
    STILL_JOINING = 10
    DIVERGED = 11
    """The two rosters cannot be merged."""


class AdmissionVerdict(NamedTuple):
    outcome: Admittance
    remover: PeerId | None = None
    guest_pass: bytes = b""
    wants: RosterSummary | None = None
    """If set, the sender asks for the records that it lacks, and will then give its last word."""

    @property
    def admits(self) -> bool:
        return self.outcome == Admittance.ADMITTED

    def encode(self) -> bytes:
        fields = self._asdict() | {"wants": self.wants and _Summary(**self.wants._asdict())}
        return schema.serialize(_Verdict(**{name: it for name, it in fields.items() if it}))

    @classmethod
    def decode(cls, data: bytes) -> "AdmissionVerdict":
        it = schema.parse(_Verdict, data)
        try:
            outcome = Admittance(it.outcome)
        except ValueError:  # A later version's reason is still a refusal.
            outcome = Admittance.NOT_A_MEMBER
        remover = PeerId.from_bytes(it.remover) if it.remover else None
        wants = _summary(it.wants) if it.HasField("wants") else None
        return cls(outcome, remover, it.guest_pass, wants)


class RosterPage(NamedTuple):
    """Encoded records and profiles, not yet verified."""

    records: Sequence[bytes]
    profiles: Sequence[bytes]
    more: bool

    def encode(self) -> bytes:
        return schema.serialize(_Page(**self._asdict()))

    @classmethod
    def decode(cls, data: bytes) -> "RosterPage":
        it = schema.parse(_Page, data)
        for items, limit in (it.records, MAX_RECORD_BYTES), (it.profiles, MAX_PROFILE_BYTES):
            if any(len(item) > limit for item in items):
                raise FormatError(f"a page holds a record or a profile of over {limit} bytes")
        return cls(list(it.records), list(it.profiles), it.more)


def pages_of(records: Sequence[bytes], profiles: Sequence[bytes]) -> Iterator[RosterPage]:
    """At least one page, which may be empty."""
    held: tuple[list[bytes], list[bytes]] = [], []
    size = 0
    for which, items in enumerate((records, profiles)):
        for item in items:
            needed = len(item) + _FIELD_OVERHEAD_BYTES
            if size + needed > _PAGE_BYTES:
                yield RosterPage(*held, more=True)
                held, size = ([], []), 0
            held[which].append(item)
            size += needed
    yield RosterPage(*held, more=False)
