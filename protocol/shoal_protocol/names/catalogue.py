"""The catalogue's entries and messages.

An entry says "I, the publisher, list this content under this name", or withdraws that. It is
signed, so anyone may pass it on. Of two entries about the same thing, the later one counts.

A conversation is one request, then pages of entries until the stream ends. All are DAG-CBOR.
"""

import contextlib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, dagcbor, multihash
from shoal_protocol.text import is_control
from shoal_protocol.wire import PeerId, PrivateKey, envelope

PROTOCOL = "/shoal/catalogue/1.0.0"
RENDEZVOUS = multihash.of(PROTOCOL.encode(), multihash.SHA2_256)
"""Nodes with entries to pass on announce this key in the DHT."""

MAX_NAME_BYTES = 255
MAX_ENTRY_BYTES = 1024
PAGE_ENTRIES = 128
"""The most entries in one message, and the most CIDs in one request."""
MAX_MESSAGE_BYTES = 2 * PAGE_ENTRIES * MAX_ENTRY_BYTES

_DOMAIN = "shoal-catalogue-entry"
_PAYLOAD_TYPE = PROTOCOL.encode()
_LAST_MILLISECOND = 253_402_214_400_000  # in the year 9999, so that every date can be shown


class Subject(NamedTuple):
    """What an entry is about."""

    publisher: PeerId
    cid: Cid
    name: str


class RetentionRule(NamedTuple):
    """Which versions of a name its publisher keeps."""

    keep: int
    """How many it means to keep."""
    since: int
    """The date of the oldest one that it does keep."""


@dataclass(frozen=True, order=True)
class SignedEntry:
    """An entry with a valid signature. Of two entries with the same subject, the greater wins."""

    sequence: int
    """The publisher's clock in milliseconds, or more if needed to exceed an earlier entry's."""
    withdrawn: bool
    encoded: bytes
    publisher: PeerId = field(compare=False)
    cid: Cid = field(compare=False)
    name: str = field(compare=False)
    size: int = field(compare=False)
    retention: RetentionRule | None = field(default=None, compare=False)
    published: int | None = field(default=None, compare=False)
    """For a version: the sequence of its first listing. versions.py explains both."""

    @classmethod
    def sign(
        cls,
        key: PrivateKey,
        cid: Cid,
        name: str,
        size: int,
        sequence: int,
        withdrawn: bool,
        retention: RetentionRule | None = None,
        published: int | None = None,
    ) -> "SignedEntry":
        payload = {
            "cid": cid,
            "name": _name_bytes(name),
            "size": size,
            "sequence": sequence,
            "withdrawn": withdrawn,
        }
        if retention:
            payload |= retention._asdict()
        if published is not None:
            payload["published"] = published
        return cls.verify(envelope.seal(key, _DOMAIN, _PAYLOAD_TYPE, dagcbor.encode(payload)))

    @classmethod
    def verify(cls, encoded: bytes) -> "SignedEntry":
        if len(encoded) > MAX_ENTRY_BYTES:
            raise FormatError(f"an entry has at most {MAX_ENTRY_BYTES} bytes, not {len(encoded)}")
        key, payload = envelope.unseal(encoded, _DOMAIN, _PAYLOAD_TYPE)
        fields = _map(payload, cid=Cid, name=bytes, size=int, sequence=int, withdrawn=bool)
        size, sequence = fields["size"], fields["sequence"]
        if size < 0 or not 0 <= sequence <= _LAST_MILLISECOND:
            raise FormatError("an entry's size or date is out of range")
        name = fields["name"].decode(errors="surrogateescape")
        check_name(name)
        keep, since, published = (_optional(fields, key) for key in ("keep", "since", "published"))
        retention = None if keep is None or since is None else RetentionRule(keep, since)
        withdrawn, cid = fields["withdrawn"], fields["cid"]
        return cls(sequence, withdrawn, encoded, key.peer_id, cid, name, size, retention, published)

    @property
    def date(self) -> int:
        """When the content was listed, in milliseconds."""
        return self.sequence if self.published is None else self.published

    @property
    def ends_earlier(self) -> bool:
        """Whether it ends every earlier listing of its name by its publisher."""
        return self.retention is not None or self.published is not None

    @property
    def subject(self) -> Subject:
        return Subject(self.publisher, self.cid.v1(), self.name)


class CatalogueRequest(NamedTuple):
    """The answer holds the entries asked for, and any that supersede those offered."""

    offer: Sequence[bytes] = ()
    """Encoded entries."""
    everything: bool = False
    name: str = ""
    cids: Sequence[Cid] = ()

    def encode(self) -> bytes:
        return dagcbor.encode({**self._asdict(), "name": _name_bytes(self.name)})

    @classmethod
    def decode(cls, data: bytes) -> "CatalogueRequest":
        fields = _map(data, offer=list, everything=bool, name=bytes, cids=list)
        return cls(
            _page(fields["offer"], bytes),
            fields["everything"],
            fields["name"][:MAX_NAME_BYTES].decode(errors="surrogateescape"),
            _page(fields["cids"], Cid),
        )

    @property
    def asks(self) -> bool:
        """Whether the request asks for entries. If not, it only shows that its sender has some."""
        return bool(self.everything or self.name or self.cids)

    def select(self, entries: Iterable[SignedEntry]) -> list[SignedEntry]:
        """Those of the entries that are asked for."""
        if not self.asks:
            return []
        name, cids = comparable(self.name), {cid.v1() for cid in self.cids}
        return [
            entry
            for entry in entries
            if self.everything or entry.cid.v1() in cids or comparable(entry.name) == name
        ]


def encode_page(entries: Sequence[SignedEntry]) -> bytes:
    return dagcbor.encode({"entries": [entry.encoded for entry in entries]})


def decode_page(data: bytes) -> list[bytes]:
    """Encoded entries, not yet verified."""
    return _page(_map(data, entries=list)["entries"], bytes)


def comparable(name: str) -> str:
    """Normalise a name for comparison. macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)


def check_name(name: str) -> None:
    """Strangers choose these names, and we print them and save files under them."""
    if name in ("", ".", "..") or "/" in name:
        problem = "is not the name of a single file or folder"
    elif len(_name_bytes(name)) > MAX_NAME_BYTES:
        problem = f"is longer than {MAX_NAME_BYTES} bytes"
    elif any(map(is_control, name)):
        problem = "contains a control character"
    else:
        return
    raise FormatError(f"{name[:100]!r} {problem}")


def _name_bytes(name: str) -> bytes:
    with contextlib.suppress(UnicodeError):
        return name.encode(errors="surrogateescape")
    raise FormatError(f"{name[:100]!r} is not valid text")


def _map(data: bytes, **kinds: type) -> dict[str, Any]:
    """A map with these fields. Others are ignored, so that later versions can add some."""
    fields = dagcbor.decode(data)
    for name, kind in kinds.items():
        if not isinstance(fields, dict) or type(fields.get(name)) is not kind:
            raise FormatError(f"the catalogue field {name!r} is missing or malformed")
    return dict(fields)


def _optional(fields: dict[str, Any], name: str) -> int | None:
    value: int | None = fields.get(name)
    if value is not None and (type(value) is not int or not 0 <= value <= _LAST_MILLISECOND):
        raise FormatError(f"the catalogue field {name!r} is malformed")
    return value


def _page(items: list[Any], kind: type) -> list[Any]:
    if len(items) > PAGE_ENTRIES or not all(isinstance(item, kind) for item in items):
        raise FormatError(f"a catalogue list holds up to {PAGE_ENTRIES} items of one kind")
    return items
