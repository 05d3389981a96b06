"""Reading the DAG-CBOR that other programs write, which is not always canonical.

It may have keys in any order, numbers and lengths of any width, and text that is not UTF-8. As in
Kubo, `undefined` is null, and a tag is ignored on anything but bytes. A block is kept as it came,
so nothing read here is encoded again. Shoal's own documents go through the strict `dagcbor`.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.dagcbor import CID_TAG, MAX_CONTAINERS, cid_in_tag

MAX_NESTING = 1024
"""The same limit as Kubo's."""

_UNSIGNED, _NEGATIVE, _BYTES, _TEXT, _LIST, _MAP, _TAG = range(7)
_SIMPLE_VALUES = {0xF4: False, 0xF5: True, 0xF6: None, 0xF7: None}
_FLOAT_FORMATS = {0xF9: ">e", 0xFA: ">f", 0xFB: ">d"}


@dataclass(slots=True)
class _Container:
    items_left: int
    keys: set[str] | None
    """The keys of a map that have been read so far. None for a list."""


def links(data: Buffer) -> list[Cid]:
    """The CIDs, in the block's order. No value is built, so MAX_CONTAINERS does not apply."""
    return [value for _, _, value in _items(bytes(data)) if isinstance(value, Cid)]


def decode(data: Buffer) -> Any:
    """Text that is not UTF-8 comes with surrogate escapes."""
    top: list[Any] = []
    parents: list[Any] = [top]
    containers = 0
    for depth, key, value in _items(bytes(data)):
        if key is None:
            parents[depth].append(value)
        else:
            parents[depth][key] = value
        if isinstance(value, list | dict):
            parents[depth + 1 :] = [value]
            containers += 1
            if containers > MAX_CONTAINERS:
                raise FormatError(f"the value has more than {MAX_CONTAINERS} lists and maps")
    return top[0]


def _items(data: bytes) -> Iterator[tuple[int, str | None, Any]]:
    """Each value with its depth and its key. A list or map comes empty, ahead of its items."""
    stack, offset = [_Container(1, None)], 0
    while stack:
        parent, key = stack[-1], None
        if not parent.items_left:
            stack.pop()
            continue
        parent.items_left -= 1
        if parent.keys is not None:
            key, _, offset = _read_item(data, offset)
            if not isinstance(key, str) or key in parent.keys:
                raise _invalid("a key of a map is repeated, or is not text")
            parent.keys.add(key)
        value, length, offset = _read_item(data, offset)
        yield len(stack) - 1, key, value
        if length:
            if len(stack) > MAX_NESTING:
                raise _invalid(f"it nests deeper than {MAX_NESTING} levels")
            stack.append(_Container(length, set() if isinstance(value, dict) else None))
    if offset != len(data):
        raise _invalid("it has trailing bytes")


def _read_item(data: bytes, start: int, tag: int | None = None) -> tuple[Any, int, int]:
    """A value, the number of items that follow as its content, and the offset after it."""
    major, number, end = _read_head(data, start)
    if major == _UNSIGNED:
        return number, 0, end
    if major == _NEGATIVE:
        return -1 - number, 0, end
    if major in (_LIST, _MAP):
        return ([] if major == _LIST else {}), number, end
    if major == _TEXT:
        return _slice(data, end, number).decode(errors="surrogateescape"), 0, end + number
    if major == _BYTES:
        if tag not in (None, CID_TAG):
            raise _invalid(f"tag {tag} is not allowed")
        content = _slice(data, end, number)
        return (content if tag is None else cid_in_tag(content)), 0, end + number
    if major == _TAG and tag is None:
        return _read_item(data, end, number)
    return _simple_value(data[start:end]), 0, end


def _read_head(data: bytes, offset: int) -> tuple[int, int, int]:
    """The major type, its argument, and the offset after them (RFC 8949, section 3)."""
    if offset >= len(data):
        raise _invalid("it is cut short")
    major, short = data[offset] >> 5, data[offset] & 0x1F
    if short < 24:
        return major, short, offset + 1
    if short > 27:
        raise _invalid("it has an indefinite or a reserved length")
    width = 1 << (short - 24)
    return major, int.from_bytes(_slice(data, offset + 1, width)), offset + 1 + width


def _simple_value(item: bytes) -> bool | float | None:
    if item[0] in _SIMPLE_VALUES:
        return _SIMPLE_VALUES[item[0]]
    if item[0] not in _FLOAT_FORMATS:
        raise _invalid("it has a value outside the IPLD data model")
    number: float = struct.unpack(_FLOAT_FORMATS[item[0]], item[1:])[0]
    if not math.isfinite(number):
        raise _invalid("it has a float that is not finite")
    return number


def _slice(data: bytes, start: int, size: int) -> bytes:
    if start + size > len(data):
        raise _invalid("it is cut short")
    return data[start : start + size]


def _invalid(reason: str) -> FormatError:
    return FormatError(f"not valid DAG-CBOR: {reason}")
