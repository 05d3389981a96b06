"""Content archives. Writes CAR v1; reads v1 and v2 as a stream, verifying every block."""

import struct

from shoal_protocol import Buffer, FormatError, varint
from shoal_protocol.formats import dagcbor, lenient_cbor
from shoal_protocol.formats.cid import MAX_BLOCK_BYTES, Block, Cid

MAX_SECTION_BYTES = MAX_BLOCK_BYTES + 256
"""A section is a block with its CID, or the header."""

_V2_HEADER = struct.Struct("<16xQQ8x")  # Where the inner v1 archive starts, and its size.


class Altered(FormatError):
    """A block does not match its CID."""


def header(roots: list[Cid]) -> bytes:
    return varint.prefixed(dagcbor.encode({"roots": roots, "version": 1}))


def section_prefix(block: Block) -> bytes:
    """What goes before the block's bytes."""
    cid = bytes(block.cid)
    return varint.encode(len(cid) + len(block.data)) + cid


class CarReader:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._offset = 0  # Where the buffer starts within the archive.
        self._roots: list[Cid] | None = None
        self._is_v2 = False
        self._payload: range | None = None  # Where the v1 archive lies inside a v2 archive.

    def feed(self, data: Buffer) -> list[Block]:
        """The blocks that `data` completes."""
        self._buffer += data
        blocks = []
        while (section := self._next_section()) is not None:
            if self._roots is None:
                self._read_header(section)
            else:
                blocks.append(self._read_block(section))
        return blocks

    def finish(self) -> list[Cid]:
        """Return the roots. Raises FormatError if the archive is cut short."""
        unread = self._payload is not None and self._offset < self._payload.stop
        if self._roots is None or self._buffer or unread:
            raise FormatError(f"it is cut short at byte {self._offset + len(self._buffer)}")
        return self._roots

    def _next_section(self) -> bytes | None:
        if self._is_v2 and not self._skip_to_payload():
            return None
        try:
            size, start = varint.decode(self._buffer)
        except varint.Truncated:
            return None
        if not 0 < size <= MAX_SECTION_BYTES:
            raise FormatError(
                f"the section at byte {self._offset} has {size} bytes; "
                f"a block may have {MAX_BLOCK_BYTES}"
            )
        if self._payload is not None and self._offset + start + size > self._payload.stop:
            raise FormatError("a section runs past the end that the header gives")
        if start + size > len(self._buffer):
            return None
        section = bytes(memoryview(self._buffer)[start : start + size])
        self._consume(start + size)
        return section

    def _skip_to_payload(self) -> bool:
        if self._payload is None:
            if len(self._buffer) < _V2_HEADER.size:
                return False
            start, size = _V2_HEADER.unpack_from(self._buffer)
            self._consume(_V2_HEADER.size)
            if start < self._offset:
                raise FormatError("its version 2 header points into itself")
            self._payload = range(start, start + size)
        if self._offset < self._payload.start:
            self._consume(min(len(self._buffer), self._payload.start - self._offset))
        if self._offset >= self._payload.stop:
            self._consume(len(self._buffer))
        return self._offset in self._payload

    def _consume(self, size: int) -> None:
        del self._buffer[:size]
        self._offset += size

    def _read_header(self, section: bytes) -> None:
        match lenient_cbor.decode(section):
            case {"version": 2} if not self._is_v2:
                self._is_v2 = True
            case {"version": 1, "roots": [*roots]} if all(isinstance(r, Cid) for r in roots):
                self._roots = roots
            case {"version": 1, **others} if others.get("roots") is None:
                self._roots = []  # Go writes an empty list as null.
            case _:
                raise FormatError("it does not start with a CAR header of version 1 or 2")

    def _read_block(self, section: bytes) -> Block:
        cid, start = Cid.read(section)
        data = memoryview(section)[start:]
        if len(data) > MAX_BLOCK_BYTES:
            raise FormatError(f"{cid} has {len(data)} bytes; a block may have {MAX_BLOCK_BYTES}")
        if not cid.matches(data):
            raise Altered(f"the block that ends at byte {self._offset} does not match {cid}")
        return Block(cid, data)
