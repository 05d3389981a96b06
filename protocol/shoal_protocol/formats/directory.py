"""Reading directories, plain or sharded as a hash array mapped trie (HAMT).

Each level of a HAMT takes the next bits of a name's hash as a slot. A link's name is that slot
in hex, followed by the entry's name, or by nothing where the link leads to a further shard.
"""

from collections.abc import Iterator
from typing import NamedTuple

import mmh3

from shoal_protocol import FormatError
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.unixfs import DataType, FsNode

HASH_BITS = 64

_FANOUTS = [1 << bits for bits in range(3, 11)]


class ShardPosition(NamedTuple):
    """Where a shard sits: every name under it has a hash that starts with these bits."""

    prefix: int = 0
    bits: int = 0


TOP = ShardPosition()

Child = tuple[Link, ShardPosition | None]
"""Either (a directory entry, None), or (a link to a deeper shard, that shard's position)."""


def name_hash(name: bytes) -> int:
    return mmh3.mmh3_x64_128_utupledigest(name)[0]


def members(node: FsNode, position: ShardPosition = TOP) -> Iterator[Child]:
    """What one block of a directory lists.

    An entry is accepted only where a lookup would find it. So a listing and a lookup always
    agree, and no shard can be linked twice to make a listing endless.
    """
    if node.kind is DataType.DIRECTORY and position == TOP:
        yield from ((link, None) for link in node.links)
        return
    bits, width = _geometry(node, position)
    previous = -1
    for link in node.links:
        label = link.name or b""
        slot, name = _slot(label[:width], width), label[width:]
        if not previous < slot < node.fanout:
            raise FormatError("a directory shard repeats a slot, or has one out of order or range")
        previous, below = slot, ShardPosition(position.prefix << bits | slot, position.bits + bits)
        if not name:
            yield link, below
        elif name_hash(name) >> (HASH_BITS - below.bits) == below.prefix:
            yield Link(link.cid, name, link.tsize), None
        else:
            raise FormatError(f"a directory shard holds {name!r} in the wrong slot")


def find(node: FsNode, name: bytes, position: ShardPosition = TOP) -> Child | None:
    """The entry called `name`, or the shard to look in next."""
    hashed = name_hash(name)
    for link, below in members(node, position):
        if below is None and link.name == name:
            return link, None
        if below is not None and below.prefix == hashed >> (HASH_BITS - below.bits):
            return link, below
    return None


def _geometry(node: FsNode, position: ShardPosition) -> tuple[int, int]:
    """How many bits of the hash, and how many characters of a name, a slot takes."""
    if node.kind is not DataType.SHARD or not (node.links or position == TOP):
        raise FormatError("a directory shard links to something empty, or to no shard at all")
    if node.fanout not in _FANOUTS:
        raise FormatError(f"a directory shard has a fanout of {node.fanout}")
    bits = node.fanout.bit_length() - 1
    if position.bits + bits > HASH_BITS:
        raise FormatError("directory shards nest deeper than their hash allows")
    return bits, (bits + 3) // 4


def _slot(text: bytes, width: int) -> int:
    if len(text) != width or text.strip(b"0123456789ABCDEF"):
        raise FormatError(f"a directory shard has {text!r} where a slot should be")
    return int(text, 16)
