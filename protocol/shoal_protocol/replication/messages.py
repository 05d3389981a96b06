"""The messages on a link between two members. docs/wire.md specifies them."""

import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from shoal_protocol import Buffer, FormatError, schema
from shoal_protocol.replication.roots import CopyState
from shoal_protocol.replication.wishes import (
    BUCKETS,
    FANOUT,
    MAX_COPIES,
    Wish,
    WishFields,
    read_member,
    read_root,
    read_wish,
)
from shoal_protocol.schema import Repeated
from shoal_protocol.wire import PeerId

PROTOCOL = "/shoal/copies/1.0.0"
MAX_MESSAGE_BYTES = 2 * 1024 * 1024
MAX_FAILURE_BYTES = 400


class Subscribe(NamedTuple):
    """The first message each way. It asks for the peer's holdings, and for all later changes."""

    cursor: int | None
    """The sequence number up to which the sender has them. None asks for all."""


class HolderStatus(NamedTuple):
    wish_digest: int
    wish_weight: int
    load: int
    used: int
    free: int
    failure: str = ""


class Holdings(NamedTuple):
    status: HolderStatus
    sequence: int
    digest: int
    """Of the sender's holdings, once the last page has been applied."""
    entries: Sequence[tuple[bytes, CopyState]] = ()
    starts_snapshot: bool = False
    """If so, the sender has no copy that this page and the following ones leave out."""
    has_more: bool = False


class WishChanges(NamedTuple):
    wishes: Sequence[Wish] = ()
    withdrawn: Sequence[int] = ()
    answered: int = 0
    """In an answer to `KnownWishes`: how many of its buckets this covers."""


class GroupDigests(NamedTuple):
    digests: Sequence[int]


class BucketDigests(NamedTuple):
    groups: Sequence[tuple[int, Sequence[int]]]
    """The groups that differ, each with the digests of its buckets."""


class KnownWishes(NamedTuple):
    buckets: Sequence[tuple[int, Sequence[int], Sequence[int]]]
    """Each with the IDs that the sender has as standing, and as withdrawn."""


class CopyQuery(NamedTuple):
    token: int
    root: bytes
    """Empty, it only asks for a sign of life."""
    verified_within: float | None = None
    """Confirm only a copy that has been read whole in the last so many seconds."""
    awaited_wish: int | None = None
    """A user waits for this wish. Confirm only if it is known."""


class CopyReport(NamedTuple):
    token: int
    is_confirmed: bool
    wanted: int
    done_bytes: int = 0
    """Of this copy."""
    worked_bytes: int = 0
    """Fetched or verified for all copies. While it rises, the sender is making progress."""
    failure: str = ""
    lacks_room: bool = False


class Vouch(NamedTuple):
    """The answer to a claim on a root that has enough copies: who has them."""

    root: bytes
    linked: Sequence[PeerId]
    away: Sequence[PeerId]


CopiesMessage: TypeAlias = (
    Subscribe
    | Holdings
    | WishChanges
    | GroupDigests
    | BucketDigests
    | KnownWishes
    | CopyQuery
    | CopyReport
    | Vouch
)

_Subscription = schema.define("CopiesSubscription", cursor=(1, "uint64"))
_Holdings = schema.define(
    "CopiesHoldings",
    wish_digest=(1, "fixed64"),
    wish_weight=(2, "uint64"),
    load=(3, "uint64"),
    free=(4, "uint64"),
    failure=(5, "bytes"),
    sequence=(6, "uint64"),
    digest=(7, "fixed64"),
    entries=(8, Repeated("bytes")),
    starts_snapshot=(9, "bool"),
    has_more=(10, "bool"),
    used=(11, "uint64"),
)
_Changes = schema.define(
    "CopiesChanges",
    wishes=(1, Repeated(WishFields)),
    withdrawn=(2, "bytes"),
    answered=(3, "uint32"),
)
_Part = schema.define("CopiesPart", index=(1, "uint32"), first=(2, "bytes"), second=(3, "bytes"))
_Parts = schema.define("CopiesParts", parts=(1, Repeated(_Part)))
_Query = schema.define(
    "CopiesQuery",
    token=(1, "uint64"),
    root=(2, "bytes"),
    verified_within_ms=(3, "uint64"),
    awaited_wish=(4, "fixed64"),
)
_Report = schema.define(
    "CopiesReport",
    token=(1, "uint64"),
    is_confirmed=(2, "bool"),
    wanted=(3, "uint32"),
    done_bytes=(4, "uint64"),
    worked_bytes=(5, "uint64"),
    failure=(6, "bytes"),
    lacks_room=(7, "bool"),
)
_Vouch = schema.define(
    "CopiesVouch", root=(1, "bytes"), linked=(2, Repeated("bytes")), away=(3, Repeated("bytes"))
)
_Message = schema.define(
    "CopiesMessage",
    subscription=(1, _Subscription),
    holdings=(2, _Holdings),
    changes=(3, _Changes),
    group_digests=(4, "bytes"),
    bucket_digests=(5, _Parts),
    known=(6, _Parts),
    query=(7, _Query),
    report=(8, _Report),
    vouch=(9, _Vouch),
)


def encode(message: CopiesMessage) -> bytes:
    return schema.serialize(_Message(**_fields(message)))


def _fields(message: CopiesMessage) -> dict[str, Any]:
    match message:
        case Subscribe():
            return {"subscription": message._asdict()}
        case Holdings(status, _, _, entries):
            fields = message._asdict() | status._asdict() | {"failure": _cut(status.failure)}
            del fields["status"]
            return {"holdings": fields | {"entries": [bytes([s]) + key for key, s in entries]}}
        case WishChanges(wishes, withdrawn, answered):
            fields = {"withdrawn": _pack(withdrawn), "answered": answered}
            return {"changes": fields | {"wishes": [wish.fields() for wish in wishes]}}
        case GroupDigests(digests):
            return {"group_digests": _pack(digests)}
        case BucketDigests(groups):
            parts = [_Part(index=index, first=_pack(digests)) for index, digests in groups]
            return {"bucket_digests": {"parts": parts}}
        case KnownWishes(buckets):
            parts = [_Part(index=n, first=_pack(a), second=_pack(b)) for n, a, b in buckets]
            return {"known": {"parts": parts}}
        case CopyQuery(token, root, within, awaited):
            fields = {"verified_within_ms": None if within is None else int(1000 * within)}
            return {"query": fields | {"token": token, "root": root, "awaited_wish": awaited}}
        case CopyReport():
            return {"report": message._asdict() | {"failure": _cut(message.failure)}}
        case Vouch():
            return {"vouch": message._asdict()}


def decode(data: Buffer) -> CopiesMessage | None:
    """None for a message of a later version."""
    present = schema.parse(_Message, data).ListFields()
    return _READERS[present[0][0].name](present[0][1]) if present else None


def _read_holdings(it: Any) -> Holdings:
    if any(not entry or entry[0] > max(CopyState) for entry in it.entries):
        raise FormatError("a holding has no known state")
    entries = [(read_root(entry[1:]), CopyState(entry[0])) for entry in it.entries]
    status = HolderStatus(
        it.wish_digest, it.wish_weight, it.load, it.used, it.free, _text(it.failure)
    )
    return Holdings(status, it.sequence, it.digest, entries, it.starts_snapshot, it.has_more)


def _read_parts(it: Any, count: int) -> Any:
    indexes = {part.index for part in it.parts}
    if len(indexes) < len(it.parts) or max(indexes, default=0) >= count:
        raise FormatError(f"the numbers of groups or buckets repeat, or are not below {count}")
    return it.parts


def _read_query(it: Any) -> CopyQuery:
    within = it.verified_within_ms / 1000 if it.HasField("verified_within_ms") else None
    awaited = it.awaited_wish if it.HasField("awaited_wish") else None
    return CopyQuery(it.token, it.root and read_root(it.root), within, awaited)


def _read_report(it: Any) -> CopyReport:
    progress = it.done_bytes, it.worked_bytes, _text(it.failure), it.lacks_room
    return CopyReport(it.token, it.is_confirmed, min(it.wanted, MAX_COPIES), *progress)


_READERS: dict[str, Callable[[Any], CopiesMessage]] = {
    "subscription": lambda it: Subscribe(it.cursor if it.HasField("cursor") else None),
    "holdings": _read_holdings,
    "changes": lambda it: WishChanges(
        [read_wish(wish) for wish in it.wishes], _unpack(it.withdrawn), it.answered
    ),
    "group_digests": lambda it: GroupDigests(_digests(it)),
    "bucket_digests": lambda it: BucketDigests(
        [(part.index, _digests(part.first)) for part in _read_parts(it, FANOUT)]
    ),
    "known": lambda it: KnownWishes(
        [(p.index, _unpack(p.first), _unpack(p.second)) for p in _read_parts(it, BUCKETS)]
    ),
    "query": _read_query,
    "report": _read_report,
    "vouch": lambda it: Vouch(read_root(it.root), _members(it.linked), _members(it.away)),
}


def _pack(numbers: Sequence[int]) -> bytes:
    return struct.pack(f">{len(numbers)}Q", *numbers)


def _unpack(data: bytes) -> list[int]:
    if len(data) % 8:
        raise FormatError("a list of IDs or digests is not a multiple of 8 bytes")
    return list(struct.unpack(f">{len(data) // 8}Q", data))


def _digests(data: bytes) -> list[int]:
    if len(digests := _unpack(data)) != FANOUT:
        raise FormatError(f"a level of the tree has {FANOUT} digests, not {len(digests)}")
    return digests


def _members(ids: Iterable[bytes]) -> list[PeerId]:
    return [read_member(each) for each in ids]


def _cut(text: str) -> bytes:
    return text.encode(errors="replace")[:MAX_FAILURE_BYTES]


def _text(data: bytes) -> str:
    """A peer chose it, and we print it."""
    text = data[:MAX_FAILURE_BYTES].decode(errors="ignore")
    return "".join(it for it in text if it.isprintable())
