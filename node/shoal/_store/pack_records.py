"""The records that pack files consist of. docs/store.md gives the layout; it may never change.

A record holds a block, or points to where the block lies in the user's own files.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from shoal._dag import links as dag
from shoal_protocol import Buffer, FormatError, varint
from shoal_protocol.formats import Cid

MAGIC = b"\x89SHL"
_DATA, _POINTER = 1, 2
_FIELDS = struct.Struct("<4sBBI")
_HEADER_BYTES = _FIELDS.size + 4


class PackRecord(NamedTuple):
    key: bytes
    """The block's multihash."""
    parts: tuple[Buffer, ...]
    length: int
    """The length of the whole record, header included."""
    size: int
    """The size of the block alone."""
    pointer: bool
    leaf: bool
    """True if the block is known to have no links when it is read as dag-pb."""


class FileRef(NamedTuple):
    """Where a block lies in a user's file, and that file's size and mtime when it was added."""

    path: bytes
    offset: int
    file_size: int
    modified_ns: int


def _header(kind: int, cid: Cid, payload: Buffer) -> bytes:
    name = bytes(cid)
    fields = _FIELDS.pack(MAGIC, kind, len(name), len(payload))
    return fields + _checksum(kind, fields + name, payload) + name


def _checksum(kind: int, header: bytes, payload: Buffer) -> bytes:
    """The checksum covers a pointer's payload, but not a block: its CID verifies that."""
    covered = header + payload if kind == _POINTER else header
    return zlib.crc32(covered).to_bytes(4, "little")


def of_block(cid: Cid, data: Buffer) -> PackRecord:
    header, leaf = _header(_DATA, cid, data), dag.is_dag_pb_leaf(cid, data)
    length = len(header) + len(data)
    return PackRecord(cid.multihash, (header, data), length, len(data), pointer=False, leaf=leaf)


def of_pointer(cid: Cid, size: int, file_refs: list[FileRef]) -> PackRecord:
    payload = varint.encode(size)
    for path, *numbers in file_refs:
        payload += varint.prefixed(path) + b"".join(map(varint.encode, numbers))
    whole = _header(_POINTER, cid, payload) + payload
    return PackRecord(cid.multihash, (whole,), len(whole), size, pointer=True, leaf=False)


def _split(pack: bytes, offset: int) -> tuple[int, Cid, memoryview, int]:
    """The kind, CID, payload and end of the record at `offset`."""
    fields = pack[offset : offset + _FIELDS.size]
    if len(fields) < _FIELDS.size:
        raise FormatError("a record is cut short")
    magic, kind, name_length, payload_length = _FIELDS.unpack(fields)
    start = offset + _HEADER_BYTES + name_length
    end = start + payload_length
    if magic != MAGIC or kind not in (_DATA, _POINTER) or end > len(pack):
        raise FormatError("a record is damaged or cut short")
    name, payload = pack[offset + _HEADER_BYTES : start], memoryview(pack)[start:end]
    checksum = _checksum(kind, fields + name, payload)
    if checksum != pack[offset + _FIELDS.size : offset + _HEADER_BYTES]:
        raise FormatError("a record fails its checksum")
    return kind, Cid.from_bytes(name), payload, end


def _decode_pointer(payload: Buffer) -> tuple[int, list[FileRef]]:
    size, at = varint.decode(payload)
    file_refs = []
    while at < len(payload):
        path_length, start = varint.decode(payload, at)
        offset, at = varint.decode(payload, start + path_length)
        file_size, at = varint.decode(payload, at)
        modified_ns, at = varint.decode(payload, at)
        path = bytes(payload[start : start + path_length])
        file_refs.append(FileRef(path, offset, file_size, modified_ns))
    return size, file_refs


def file_refs_of(record: Buffer) -> list[FileRef]:
    """The files that a pointer record refers to. Empty if the record is damaged."""
    try:
        kind, _, payload, _ = _split(bytes(record), 0)
        return _decode_pointer(payload)[1] if kind == _POINTER else []
    except FormatError:
        return []


def scan(pack: bytes) -> Iterator[tuple[int, PackRecord]]:
    """Yield every valid record with its offset, and skip any damage between them.

    After a damaged header, the scan searches for the next magic number. What it finds may be a
    forged record inside a block that a stranger sent. A block is safe, because its hash verifies
    it. But a forged pointer could name any path on this machine. So once the scan has lost its
    alignment, it accepts only blocks that match their hash, and no pointers.
    """
    offset, aligned = 0, True
    while 0 <= offset < len(pack):
        try:
            kind, cid, payload, end = _split(pack, offset)
            if kind == _DATA and cid.matches(payload):
                yield offset, of_block(cid, payload)
            elif not aligned:
                raise FormatError("a record cannot be verified")
            elif kind == _POINTER:
                yield offset, of_pointer(cid, *_decode_pointer(payload))
            offset = end
        except FormatError:
            offset, aligned = pack.find(MAGIC, offset + 1), False
