"""Proof that a chunk lies at an offset of a file: the blocks from a root down to that chunk.

Making a proof and checking one are the same descent, with blocks from different places.
"""

from collections.abc import Sequence
from typing import NamedTuple

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagcbor, unixfs
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.path_cursor import Cursor, check_depth

_TYPE = "shoal/proof/1"


class NoChunk(FormatError):
    """The path leads to no file, or the offset is not in it."""


class Proven(NamedTuple):
    path: tuple[bytes, ...]
    """The path from the root to the file."""
    file_size: int
    offset: int
    """Where the chunk starts in the file."""
    data: bytes
    cid: Cid
    """The CID of the block that holds the chunk."""


class Descent:
    """Give `feed` the block of `cid` until it returns what those blocks prove."""

    def __init__(self, root: Cid, path: Sequence[bytes], offset: int) -> None:
        self.cid = root
        self._blocks: list[bytes] = []
        self._path, self._offset = tuple(path), offset
        self._cursor = Cursor(root, path, follow_manifests=True)
        self._span: unixfs.Span | None = None
        self._file_size = 0

    def feed(self, block: Buffer) -> Proven | None:
        check_depth(len(self._blocks))
        self._blocks.append(bytes(block))
        if self._span:
            node, start = unixfs.decode_span(self._span, block), self._span.offset
        elif self._cursor.feed(block):
            node, start = self._open_file(block), 0
        else:
            self.cid = self._cursor.cid
            return None
        self._span = next(node.spans(start, self._offset, self._offset + 1), None)
        if self._span is None:
            return Proven(self._path, self._file_size, start, bytes(node.data), self.cid)
        self.cid = self._span.cid
        return None

    def encode(self, proven: Proven) -> bytes:
        return dagcbor.encode(
            {"type": _TYPE, "path": proven.path, "offset": proven.offset, "blocks": self._blocks}
        )

    def _open_file(self, block: Buffer) -> unixfs.FsNode:
        node = unixfs.decode(self.cid, block)
        if node.kind is not unixfs.DataType.FILE:
            raise NoChunk(f"{self.cid} is not a file; name a file in it, as CID/path")
        if not 0 <= self._offset < max(1, node.size):
            raise NoChunk(f"offset {self._offset} is outside the file's {node.size} bytes")
        self._file_size = node.size
        return node


def verify(proof: Buffer, root: Cid) -> Proven:
    path, offset, blocks = _decode(proof)
    descent, proven = Descent(root, path, offset), None
    for number, block in enumerate(blocks, 1):
        if proven:
            raise FormatError("it has blocks to spare")
        if not descent.cid.matches(block):
            raise FormatError(f"its block {number} of {len(blocks)} does not match {descent.cid}")
        proven = descent.feed(block)
    if proven is None:
        raise FormatError("it ends before it reaches a chunk")
    if proven.offset != offset:
        raise FormatError(f"its chunk starts at offset {proven.offset}, not {offset}")
    return proven


def _decode(proof: Buffer) -> tuple[list[bytes], int, list[bytes]]:
    match dagcbor.decode(proof):
        case {"type": kind, "path": [*path], "offset": int(offset), "blocks": [*blocks], **rest}:
            if kind == _TYPE and not rest and all(type(item) is bytes for item in path + blocks):
                return path, offset, blocks
    raise FormatError("it is not a proof")
