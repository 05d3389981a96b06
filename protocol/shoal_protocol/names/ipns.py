"""IPNS records: a path, signed by the key that the name is made from.

See specs.ipfs.tech/ipns/ipns-record. Only the V2 signature counts. The legacy fields are
written too, as Kubo writes them, and must agree with the signed data where they are present.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

from shoal_protocol import FormatError, schema
from shoal_protocol.formats import Cid, dagcbor
from shoal_protocol.wire import PeerId, PrivateKey, PublicKey

MAX_RECORD_BYTES = 10 * 1024
MAX_SEQUENCE = (1 << 64) - 1

_SIGNED_PREFIX = b"ipns-signature:"
_END_OF_LIFE = 0  # the only validity type
_NANOSECONDS = 10**9
_RFC_3339 = re.compile(rb"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9})\d*)?(Z|[+-]\d\d:\d\d)")

# Named as in the signed data, so that the legacy copies can be compared by name.
_FIELDS = {"Value": bytes, "ValidityType": int, "Validity": bytes, "Sequence": int, "TTL": int}
_Entry = schema.define(
    "IpnsEntry",
    Value=(1, "bytes"),
    signature_v1=(2, "bytes"),
    ValidityType=(3, "int32"),
    Validity=(4, "bytes"),
    Sequence=(5, "uint64"),
    TTL=(6, "uint64"),
    public_key=(7, "bytes"),
    signature_v2=(8, "bytes"),
    data=(9, "bytes"),
)


@dataclass(frozen=True, order=True)
class IpnsRecord:
    """A record with a valid signature. Of two records for the same name, the greater wins."""

    sequence: int
    expires_nanoseconds: int
    encoded: bytes
    value: str
    ttl: float
    """Seconds for which it may be cached."""

    @property
    def expires(self) -> float:
        return self.expires_nanoseconds / _NANOSECONDS


def routing_key(name: PeerId) -> bytes:
    return b"/ipns/" + name


def sign(key: PrivateKey, value: str, *, sequence: int, expires: float, ttl: float) -> IpnsRecord:
    try:
        path, validity = value.encode(), _format_time(expires)
        fields = {
            "Value": path,
            "ValidityType": _END_OF_LIFE,
            "Validity": validity,
            "Sequence": sequence,
            "TTL": round(ttl * _NANOSECONDS),
        }
        entry = _Entry(**fields)
    except (ValueError, OverflowError) as error:
        raise FormatError(f"its path, lifetime, TTL or sequence does not fit: {error}") from None
    entry.data = dagcbor.encode(fields)
    entry.signature_v1 = key.sign(path + validity + b"EOL")
    entry.signature_v2 = key.sign(_SIGNED_PREFIX + entry.data)
    return authenticate(key.peer_id, schema.serialize(entry))


def verify(name: PeerId, encoded: bytes, now: float) -> IpnsRecord:
    """Raises FormatError unless `name` signed the record and it is still valid."""
    record = authenticate(name, encoded)
    if record.expires <= now:
        raise FormatError(f"it expired {now - record.expires:.0f} s ago")
    return record


@lru_cache(maxsize=256)  # A lookup hears the same record from many peers.
def authenticate(name: PeerId, encoded: bytes) -> IpnsRecord:
    """Like `verify`, but accepts a record that has expired."""
    if len(encoded) > MAX_RECORD_BYTES:
        raise FormatError(f"it has {len(encoded)} bytes, and {MAX_RECORD_BYTES} are allowed")
    entry = schema.parse(_Entry, encoded)
    if not entry.signature_v2 or not entry.data:
        raise FormatError("it has no V2 signature")
    key = _key_of(name, entry.public_key or name.inline_key)
    if not key.verifies(entry.signature_v2, _SIGNED_PREFIX + entry.data):
        raise FormatError(f"it was not signed by {name.to_base36()}")
    fields = _signed_fields(entry.data)
    legacy = entry.signature_v1 or entry.Value
    if legacy and any(getattr(entry, field) != fields[field] for field in _FIELDS):
        raise FormatError("its legacy fields differ from the signed ones")
    return IpnsRecord(
        sequence=fields["Sequence"],
        expires_nanoseconds=_parse_time(fields["Validity"]),
        encoded=encoded,
        value=_path_of(fields["Value"]),
        ttl=fields["TTL"] / _NANOSECONDS,
    )


class RecordValidator:
    """Validates the DHT's /ipns/ values."""

    def __init__(self, wall_time: Callable[[], float]) -> None:
        self._wall_time = wall_time

    def validate(self, key: bytes, value: bytes) -> None:
        verify(_name_in(key), value, self._wall_time())

    def best(self, key: bytes, values: Sequence[bytes]) -> bytes:
        name = _name_in(key)
        return max(authenticate(name, value) for value in values).encoded


class KeyValidator:
    """Validates the DHT's /pk/ values, which Kubo publishes beside the records of RSA names."""

    def validate(self, key: bytes, value: bytes) -> None:
        if _key_of(_name_in(key), value).encoded != value:
            raise FormatError("the public key is padded")

    def best(self, key: bytes, values: Sequence[bytes]) -> bytes:
        return values[0]


def _name_in(key: bytes) -> PeerId:
    return PeerId.from_bytes(key[1:].partition(b"/")[2])


def _key_of(name: PeerId, encoded: bytes | None) -> PublicKey:
    if not encoded:
        raise FormatError("it lacks the public key, which its name is too short to hold")
    key = PublicKey(encoded)
    if key.peer_id != name:
        raise FormatError(f"its key belongs to another name than {name.to_base36()}")
    return key


def _signed_fields(data: bytes) -> dict[str, Any]:
    fields = dagcbor.decode(data)
    if not isinstance(fields, dict):
        raise FormatError("its signed data is not a map")
    for field, kind in _FIELDS.items():
        if type(fields.get(field)) is not kind or (kind is int and fields[field] < 0):
            raise FormatError(f"its {field} is missing or malformed")
    if fields["ValidityType"] != _END_OF_LIFE:
        raise FormatError(f"its validity type {fields['ValidityType']} is not known")
    return fields


def _path_of(value: bytes) -> str:
    """Early records hold a binary CID, or nothing, where a path belongs."""
    try:
        return f"/ipfs/{Cid.from_bytes(value) if value else 'bafkqaaa'}"
    except FormatError:
        return value.decode(errors="replace")


def _format_time(seconds: float) -> bytes:
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ").encode()


def _parse_time(text: bytes) -> int:
    """Nanoseconds since 1970. The fraction is read here, as `datetime` stops at microseconds."""
    try:
        if not (match := _RFC_3339.fullmatch(text)):
            raise ValueError
        seconds = int(datetime.fromisoformat((match[1] + match[3]).decode()).timestamp())
    except ValueError:
        raise FormatError(f"its validity {text[:40]!r} is not an RFC 3339 time") from None
    return seconds * _NANOSECONDS + int((match[2] or b"").ljust(9, b"0"))
