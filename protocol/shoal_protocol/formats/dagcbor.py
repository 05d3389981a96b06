"""DAG-CBOR: the one canonical CBOR spelling of a value, with CIDs as tag 42.

Values are None, bool, int, float, str, bytes, Cid, and lists and str-keyed dicts of these.
Decoding is strict by construction: a block is valid if encoding its value gives the block back.
Blocks that other programs made are read by `lenient_cbor`.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import Any

import cbor2

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats.cid import Cid

MAX_NESTING = 128
MAX_CONTAINERS = 65536
"""The most lists and maps in one block. Each can take one byte there, but seventy in memory."""

CID_TAG = 42
_CONTAINERS = (list, tuple, dict)
_ALWAYS_VALID = (str, bytes, Cid, type(None))


def encode(value: Any) -> bytes:
    try:
        # cbor2's own canonical mode would shorten floats, which DAG-CBOR keeps at 64 bits.
        return cbor2.dumps(canonical(value, _shortest_first), default=_encode_cid)
    except UnicodeError:
        raise FormatError("DAG-CBOR text must be UTF-8") from None


def decode(data: Buffer) -> Any:
    data = bytes(data)
    try:
        value = cbor2.loads(
            data,
            semantic_decoders=_TAGS,
            max_depth=MAX_NESTING + 1,
            allow_indefinite=False,
            strict_hashable_types=True,
        )
    except cbor2.CBORDecodeError as error:
        raise FormatError(f"not valid DAG-CBOR: {error.__cause__ or error}") from None
    if encode(value) != data:
        raise FormatError(
            "not valid DAG-CBOR: it has unsorted or repeated keys, a number in a form "
            "other than the canonical one, or trailing bytes"
        )
    return value


def canonical(value: Any, order: Callable[[str], Any]) -> Any:
    """A copy with every map's keys in `order`. Refuses what the IPLD data model lacks."""
    containers = count(1)

    def copy(value: Any, depth: int) -> Any:
        if not isinstance(value, _CONTAINERS):
            return _scalar(value)
        if depth >= MAX_NESTING:
            raise FormatError(f"the value nests deeper than {MAX_NESTING} levels")
        if next(containers) > MAX_CONTAINERS:
            raise FormatError(f"the value has more than {MAX_CONTAINERS} lists and maps")
        if not isinstance(value, dict):
            return [copy(item, depth + 1) for item in value]
        if not all(isinstance(key, str) for key in value):
            raise FormatError("the keys of a map must be text")
        return {key: copy(value[key], depth + 1) for key in sorted(value, key=order)}

    return copy(value, 0)


def _scalar(value: Any) -> Any:
    if isinstance(value, int):
        valid = -(1 << 64) <= value < 1 << 64
    else:
        valid = isinstance(value, _ALWAYS_VALID) or (type(value) is float and math.isfinite(value))
    if not valid:
        raise FormatError(
            f"this {type(value).__name__} is outside the IPLD data model, "
            "whose integers have 64 bits and whose floats are finite"
        )
    return value


def _shortest_first(key: str) -> tuple[int, bytes]:
    encoded = key.encode()
    return len(encoded), encoded


def _encode_cid(encoder: cbor2.CBOREncoder, cid: Cid) -> None:
    encoder.encode(cbor2.CBORTag(CID_TAG, b"\0" + bytes(cid)))


def cid_in_tag(value: Any) -> Cid:
    if not isinstance(value, bytes) or not value.startswith(b"\0"):
        raise FormatError("tag 42 must hold a zero byte and a CID")
    return Cid.from_bytes(value[1:])


class _Tags(dict[int, Any]):
    """Refuses every tag that it does not hold, so cbor2 never runs its own tag decoders.

    They are unsafe on a peer's bytes: they compile regular expressions and expand references.
    """

    def __missing__(self, tag: int) -> Any:
        raise FormatError(f"tag {tag} is not allowed")


_TAGS = _Tags({CID_TAG: lambda value, immutable: cid_in_tag(value)})
