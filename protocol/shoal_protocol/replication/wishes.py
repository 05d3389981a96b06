"""Wishes for copies, and the set of them that every member keeps.

A wish never changes, and has a random ID. To withdraw it is to add that ID to a second set, which
only grows. So two members merge by union, in any order, and no clock decides anything. A withdrawal
ends only the wishes that its author had seen, and a machine that returns with an old wish learns
that its ID is withdrawn.

Members compare their sets by a tree of digests: 64 groups of 64 buckets, by the first bits of the
ID. A digest is the XOR of a hash of each ID and its state.
"""

import hashlib
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId

MAX_COPIES = 100
MAX_NAME_BYTES = 255
MAX_ROOT_BYTES = 100
MAX_SIZE = 2**60
MAX_STANDING = 250_000
MAX_WITHDRAWN = 4_000_000
"""A member makes no wish beyond these two limits. It takes twice as many from its peers, so that
members which reach a limit at the same moment still agree."""

ID_BYTES = 8
SERIES_BYTES = 8
FANOUT = 64
BUCKETS = FANOUT * FANOUT

WishFields = schema.define(
    "CopiesWish",
    id=(1, "fixed64"),
    root=(2, "bytes"),
    wanted=(3, "uint32"),
    size=(4, "uint64"),
    author=(5, "bytes"),
    name=(6, "bytes"),
    series=(7, "bytes"),
    ordinal=(8, "uint64"),
    parent=(9, "bytes"),
)


class Wish(NamedTuple):
    id: int
    root: bytes
    """The CID, in binary, as version 1."""
    wanted: int
    size: int
    """Of all the blocks, as far as the author could tell. Each holder measures its own copy."""
    author: PeerId
    name: str = ""
    series: bytes = b""
    """The same for all versions that one author publishes under one name. Otherwise empty."""
    ordinal: int = 0
    """Higher for each later version of the series."""
    parent: bytes = b""
    """For the manifest of an upload: the root of the content that it names."""
    is_v0: bool = False
    """Whether the author wrote the CID as version 0. It is only shown that way."""

    @property
    def cid(self) -> Cid:
        cid = Cid.from_bytes(self.root)
        return Cid.from_bytes(cid.multihash) if self.is_v0 else cid

    def fields(self) -> Any:
        return WishFields(
            id=self.id,
            root=bytes(self.cid) if self.is_v0 else self.root,
            wanted=self.wanted,
            size=self.size,
            author=self.author,
            name=self.name.encode() or None,
            series=self.series or None,
            ordinal=self.ordinal or None,
            parent=self.parent or None,
        )


def read_wish(fields: Any) -> Wish:
    if not 1 <= fields.wanted <= MAX_COPIES:
        raise FormatError(f"a wish is for 1 to {MAX_COPIES} copies, not {fields.wanted}")
    if len(fields.name) > MAX_NAME_BYTES or len(fields.series) not in (0, SERIES_BYTES):
        raise FormatError("a wish's name or series is too long")
    if max(fields.size, fields.ordinal) > MAX_SIZE:
        raise FormatError("a wish's size or ordinal is too large")
    cid = Cid.from_bytes(fields.root)
    return Wish(
        fields.id,
        read_root(bytes(cid.v1())),
        fields.wanted,
        fields.size,
        read_member(fields.author),
        fields.name.decode(errors="ignore"),
        fields.series,
        fields.ordinal,
        fields.parent and read_root(fields.parent),
        cid.version == 0,
    )


def read_root(key: bytes) -> bytes:
    if len(key) > MAX_ROOT_BYTES or Cid.from_bytes(key).version != 1:
        raise FormatError(f"a root is a CID of version 1, of at most {MAX_ROOT_BYTES} bytes")
    return key


@lru_cache(maxsize=1024)
def read_member(data: bytes) -> PeerId:
    """Cached, so that the wishes of one author share one object."""
    return PeerId.from_bytes(data)


def series_of(author: PeerId, name: str) -> bytes:
    return hashlib.sha256(author + name.encode(errors="surrogateescape")).digest()[:SERIES_BYTES]


def short_name(name: str) -> str:
    return name.encode(errors="replace")[:MAX_NAME_BYTES].decode(errors="ignore")


def bucket_of(wish_id: int) -> int:
    return wish_id >> (8 * ID_BYTES - 12)


def _hash(wish_id: int, state: bytes) -> int:
    return int.from_bytes(
        hashlib.blake2s(state + wish_id.to_bytes(ID_BYTES), digest_size=8).digest()
    )


class WishSet:
    def __init__(self) -> None:
        self.standing_count = self.withdrawn_count = 0
        self.digest = 0
        self.group_digests = [0] * FANOUT
        self.bucket_digests = [0] * BUCKETS
        self._standing: dict[int, list[Wish]] = {}
        self._withdrawn: dict[int, bytearray] = {}
        """The IDs of each bucket, packed: they are kept for ever."""

    @property
    def weight(self) -> int:
        """It rises with each change. So of two sets that differ, the lighter lacks something."""
        return self.standing_count + 2 * self.withdrawn_count

    @property
    def is_full(self) -> bool:
        total = self.standing_count + self.withdrawn_count
        return self.standing_count >= MAX_STANDING or total >= MAX_WITHDRAWN

    def get(self, wish_id: int) -> Wish | None:
        for wish in self._standing.get(bucket_of(wish_id), ()):
            if wish.id == wish_id:
                return wish
        return None

    def standing_in(self, bucket: int) -> list[Wish]:
        return list(self._standing.get(bucket, ()))

    def withdrawn_in(self, bucket: int) -> Iterator[int]:
        packed = self._withdrawn.get(bucket, b"")
        return (int.from_bytes(packed[n : n + ID_BYTES]) for n in range(0, len(packed), ID_BYTES))

    def is_withdrawn(self, wish_id: int) -> bool:
        packed, sought = self._withdrawn.get(bucket_of(wish_id), b""), wish_id.to_bytes(ID_BYTES)
        at = packed.find(sought)
        while at > 0 and at % ID_BYTES:  # The match lies across two IDs.
            at = packed.find(sought, at + 1)
        return at >= 0

    def add(self, wish: Wish) -> bool:
        """Returns whether the wish is new, and stands."""
        if self.get(wish.id) or self.is_withdrawn(wish.id):
            return False
        if self.standing_count >= 2 * MAX_STANDING:
            return False
        self._standing.setdefault(bucket_of(wish.id), []).append(wish)
        self.standing_count += 1
        self._toggle(wish.id, b"s")
        return True

    def withdraw(self, wish_id: int) -> bool:
        """Returns whether that is news. The wish itself may never have been seen."""
        if self.is_withdrawn(wish_id) or self.withdrawn_count >= 2 * MAX_WITHDRAWN:
            return False
        bucket = bucket_of(wish_id)
        if wish := self.get(wish_id):
            self._standing[bucket].remove(wish)
            self.standing_count -= 1
            self._toggle(wish_id, b"s")
        self._withdrawn.setdefault(bucket, bytearray()).extend(wish_id.to_bytes(ID_BYTES))
        self.withdrawn_count += 1
        self._toggle(wish_id, b"w")
        return True

    def _toggle(self, wish_id: int, state: bytes) -> None:
        bucket, change = bucket_of(wish_id), _hash(wish_id, state)
        self.digest ^= change
        self.group_digests[bucket // FANOUT] ^= change
        self.bucket_digests[bucket] ^= change
