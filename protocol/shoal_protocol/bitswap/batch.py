"""Blocks as Shoal's frames carry them: a table that describes them, and a body of their bytes.

    table = encoding: 1 byte (0 plain, 1 zstd)
            the total size of the blocks: 4 bytes
            the number of CID prefixes: 2 bytes
            each prefix, as in Bitswap, after its length in 1 byte
            for each block, 4 bytes: the index of its prefix in 10 bits, then its size in 22

As in Bitswap, no digest is sent. The receiver computes each CID from the bytes.
"""

import struct
from collections.abc import Iterator, Sequence

from shoal_protocol import Buffer, ProtocolError
from shoal_protocol.bitswap import compression
from shoal_protocol.bitswap.message import cid_maker, cid_prefix
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block

MAX_BLOCKS = 1024
GROUP_BYTES = 1024 * 1024
"""Smaller blocks share a batch, up to this size in all."""

_PLAIN, _ZSTD = 0, 1
_HEAD = struct.Struct(">BIH")
_SIZE_BITS = 22
_SIZE_MASK = (1 << _SIZE_BITS) - 1


def groups(blocks: Sequence[Block], max_bytes: int = GROUP_BYTES) -> Iterator[Sequence[Block]]:
    """Runs of blocks that have at most `max_bytes` together, or are one block."""
    start = size = 0
    for end, (_, data) in enumerate(blocks):
        if end > start and (size + len(data) > max_bytes or end - start == MAX_BLOCKS):
            yield blocks[start:end]
            start, size = end, 0
        size += len(data)
    if blocks:
        yield blocks[start:]


def pack(blocks: Sequence[Block], level: int = 0) -> tuple[bytes, Buffer]:
    """The table and the body of one of the `groups`. A lone block is not copied."""
    prefixes: dict[bytes, int] = {}
    entries = [
        prefixes.setdefault(cid_prefix(cid), len(prefixes)) << _SIZE_BITS | len(data)
        for cid, data in blocks
    ]
    body = blocks[0].data if len(blocks) == 1 else b"".join([data for _, data in blocks])
    packed = compression.compress(body, level) if level else None
    head = _HEAD.pack(_ZSTD if packed else _PLAIN, len(body), len(prefixes))
    listed = b"".join([bytes([len(prefix)]) + prefix for prefix in prefixes])
    return head + listed + struct.pack(f">{len(entries)}I", *entries), packed or body


def total_size(table: bytes) -> int:
    """How many bytes of blocks `unpack` will give, if it gives any. Raises ProtocolError."""
    if len(table) < _HEAD.size:
        raise ProtocolError("it sent a batch whose table is cut short")
    size: int = _HEAD.unpack_from(table)[1]
    if size > MAX_BLOCK_BYTES:
        raise ProtocolError(f"it sent a batch of {size} bytes; the limit is {MAX_BLOCK_BYTES}")
    return size


def unpack(table: bytes, body: bytes, *, may_be_compressed: bool) -> list[Block]:
    """Raises FormatError. Blocks are copied out of a shared body, so none keeps it alive."""
    size = total_size(table)
    encoding, _, prefix_count = _HEAD.unpack_from(table)
    prefixes, entries = _read_table(table, prefix_count)
    if encoding == _ZSTD and may_be_compressed:
        body = compression.expand(body, size)
    elif encoding != _PLAIN:
        raise ProtocolError(f"it sent a batch in encoding {encoding}, which was not agreed")
    if not size == len(body) == sum([entry & _SIZE_MASK for entry in entries]):
        raise ProtocolError("it sent a batch whose sizes do not add up")
    makers = [cid_maker(prefix) for prefix in prefixes]
    blocks, end = [], 0
    for entry in entries:
        start, end = end, end + (entry & _SIZE_MASK)
        data = body[start:end]
        blocks.append(Block(makers[entry >> _SIZE_BITS](data), data))
    return blocks


def _read_table(table: bytes, prefix_count: int) -> tuple[list[bytes], tuple[int, ...]]:
    prefixes: list[bytes] = []
    offset = _HEAD.size
    while len(prefixes) < min(prefix_count, MAX_BLOCKS) and offset < len(table):
        start, offset = offset + 1, offset + 1 + table[offset]
        prefixes.append(table[start:offset])
    count, spare = divmod(len(table) - offset, 4)
    if spare or not 0 < prefix_count <= count <= MAX_BLOCKS:
        raise ProtocolError("it sent a batch whose table has a wrong length")
    entries = struct.unpack_from(f">{count}I", table, offset)
    if max(entries) >> _SIZE_BITS >= prefix_count:
        raise ProtocolError("it sent a batch whose table lacks a prefix")
    return prefixes, entries
