"""UnixFS: files, directories and symlinks as DAG-PB nodes and raw leaves.

A file node states the size of each child. Every child is checked against that statement as it
is read, so a file has exactly the size that its root declares, or it is refused.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

from shoal_protocol import Buffer, FormatError, schema, varint
from shoal_protocol.formats import dagpb
from shoal_protocol.formats.cid import DAG_PB, RAW, Cid
from shoal_protocol.formats.dagpb import Link

MAX_FILE_BYTES = (1 << 63) - 1

_MURMUR3 = 0x22
_LEAF_STARTS = (b"\x08\x02\x12", b"\x08\x00\x12")
"""The type field of a file or a trickle leaf, and the tag of the data field."""
_FILESIZE_TAG = b"\x18"
_MAX_LEAF_TAIL_BYTES = 48
"""Enough for the fields that follow a leaf's data: its size, mode and time."""
_NANOSECONDS = 10**9

_Time = schema.define("UnixTime", seconds=(1, "int64"), nanos=(2, "fixed32"))
_Data = schema.define(
    "UnixFS",
    type=(1, "int32"),
    data=(2, "bytes"),
    filesize=(3, "uint64"),
    blocksizes=(4, schema.Repeated("uint64")),
    hash_type=(5, "uint64"),
    fanout=(6, "uint64"),
    mode=(7, "uint32"),
    mtime=(8, _Time),
)


class NotUnixFS(FormatError):
    """The block may be sound, but it is not a file, directory or symlink."""


class DataType(IntEnum):
    DIRECTORY = 1
    FILE = 2
    SYMLINK = 4
    SHARD = 5


# Type 0, "Raw", is what the trickle layout calls its leaves.
_KINDS = {0: DataType.FILE} | {kind.value: kind for kind in DataType}


class Metadata(NamedTuple):
    mode: int | None = None
    mtime_ns: int | None = None


NO_METADATA = Metadata()


class Span(NamedTuple):
    """A child of a file node, and the bytes of the whole file that lie under it."""

    cid: Cid
    offset: int
    size: int


@dataclass(slots=True)
class FsNode:
    kind: DataType
    data: Buffer
    """A file's bytes ahead of its children's, a symlink's target, or a shard's bitfield."""
    size: int
    """The size of the file, or of the symlink's target."""
    links: Sequence[Link] = ()
    blocksizes: Sequence[int] = ()
    fanout: int = 0
    mode: int | None = None
    mtime_ns: int | None = None
    data_offset: int | None = None
    """For a leaf that is little more than its data: where in the block that data starts."""

    @property
    def is_directory(self) -> bool:
        return self.kind in (DataType.DIRECTORY, DataType.SHARD)

    def spans(self, offset: int, start: int = 0, end: int = MAX_FILE_BYTES) -> Iterator[Span]:
        """The children that hold any of the file's bytes `start` to `end`, if this node
        begins at `offset`. Empty ones are left out, since a DAG can hold any number of them."""
        offset += len(self.data)
        for link, size in zip(self.links, self.blocksizes, strict=True):
            if max(offset, start) < min(offset + size, end):
                yield Span(link.cid, offset, size)
            offset += size


def decode(cid: Cid, block: Buffer) -> FsNode:
    if cid.codec == RAW:
        return FsNode(DataType.FILE, block, len(block), data_offset=0)
    if cid.codec != DAG_PB:
        raise NotUnixFS(f"{cid} is neither raw nor dag-pb")
    if leaf := _decode_leaf(cid, block):
        return leaf
    links, payload = dagpb.decode(block)
    try:
        message = schema.parse(_Data, payload or b"")
        kind = _KINDS[message.type if message.HasField("type") else -1]
    except (FormatError, KeyError):
        raise NotUnixFS(f"{cid} is dag-pb, but no file, directory or symlink") from None
    data = message.data
    return _with_fields(cid, FsNode(kind, data, len(data), links), message)


def _decode_leaf(cid: Cid, block: Buffer) -> FsNode | None:
    """Decode a dag-pb leaf of the usual layout without copying its data. None for other blocks."""
    if block[:1] != b"\x0a":
        return None
    with suppress(FormatError):
        length, start = varint.decode(block, 1)
        if start + length == len(block) and block[start : start + 3] in _LEAF_STARTS:
            size, start = varint.decode(block, start + 3)
            if 0 <= len(block) - start - size <= _MAX_LEAF_TAIL_BYTES:
                message = schema.parse(_Data, bytes(block[start + size :]))
                if not message.HasField("type") and not message.HasField("data"):
                    data = memoryview(block)[start : start + size]
                    leaf = FsNode(DataType.FILE, data, size, [], data_offset=start)
                    return _with_fields(cid, leaf, message)
    return None


def _with_fields(cid: Cid, node: FsNode, message: Any) -> FsNode:
    kind, node.fanout = node.kind, message.fanout
    if message.HasField("mode"):
        node.mode = message.mode & 0o7777
    if message.HasField("mtime"):
        node.mtime_ns = message.mtime.seconds * _NANOSECONDS + message.mtime.nanos
    if kind is DataType.FILE:
        _read_sizes(cid, node, message)
    elif kind is DataType.SHARD and message.hash_type != _MURMUR3:
        raise FormatError(f"{cid} is sharded by hash {message.hash_type:#x}, not murmur3")
    return node


def _read_sizes(cid: Cid, node: FsNode, message: Any) -> None:
    node.blocksizes = list(message.blocksizes)
    node.size += sum(node.blocksizes)
    if len(node.blocksizes) != len(node.links):
        raise FormatError(f"{cid} has {len(node.links)} parts but {len(node.blocksizes)} sizes")
    if message.HasField("filesize") and message.filesize != node.size:
        raise FormatError(f"{cid} declares {message.filesize} bytes, but its parts {node.size}")
    if node.size > MAX_FILE_BYTES:
        raise FormatError(f"{cid} declares {node.size} bytes, more than a file can have")


def decode_span(span: Span, block: Buffer) -> FsNode:
    """Decode a file's child, and check it against what its parent said."""
    node = decode(span.cid, block)
    if node.kind is not DataType.FILE:
        raise FormatError(f"{span.cid} is a {node.kind.name.lower()} in the middle of a file")
    if node.size != span.size:
        raise FormatError(f"{span.cid} has {node.size} bytes, but its parent declares {span.size}")
    return node


def encode_leaf(data: Buffer, metadata: Metadata = NO_METADATA) -> bytes:
    if metadata != NO_METADATA or not data:
        return _encode(DataType.FILE, (), metadata, data=bytes(data) or None, filesize=len(data))
    # The same bytes as `_encode` gives, which would copy the data four times.
    size = varint.encode(len(data))
    head, tail = _LEAF_STARTS[0] + size, _FILESIZE_TAG + size
    return b"".join((b"\x0a", varint.encode(len(head) + len(data) + len(tail)), head, data, tail))


def encode_file(links: Sequence[Link], sizes: Sequence[int], metadata: Metadata) -> bytes:
    return _encode(DataType.FILE, links, metadata, filesize=sum(sizes), blocksizes=sizes)


def encode_directory(links: Sequence[Link], metadata: Metadata) -> bytes:
    return _encode(DataType.DIRECTORY, links, metadata)


def encode_shard(links: Sequence[Link], bitfield: bytes, fanout: int, metadata: Metadata) -> bytes:
    return _encode(
        DataType.SHARD, links, metadata, data=bitfield, hash_type=_MURMUR3, fanout=fanout
    )


def encode_symlink(target: bytes, mtime_ns: int | None) -> bytes:
    return _encode(DataType.SYMLINK, (), Metadata(None, mtime_ns), data=target)


def _encode(kind: DataType, links: Sequence[Link], metadata: Metadata, **fields: Any) -> bytes:
    if metadata.mtime_ns is not None:
        seconds, nanos = divmod(metadata.mtime_ns, _NANOSECONDS)
        fields["mtime"] = _Time(seconds=seconds, nanos=nanos or None)
    message = _Data(type=kind.value, mode=metadata.mode, **fields)
    return dagpb.encode(links, schema.serialize(message))
