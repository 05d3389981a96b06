"""The bytes of a file, or a range of them, from only the blocks that hold them.

Each generator deletes its reference to a chunk before it waits for the next one. Otherwise every
download would keep two chunks in memory.
"""

import json
from collections.abc import AsyncGenerator, Iterable
from contextlib import aclosing
from typing import NamedTuple

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.prefetch import InOrder, Step
from shoal._files.unpack_checks import ExpansionLimit
from shoal.errors import InvalidInput
from shoal_protocol import Buffer
from shoal_protocol.formats import RAW, Cid, multihash, unixfs
from shoal_protocol.formats.path_cursor import check_depth
from shoal_protocol.formats.unixfs import Span

_RUN_SPANS = 128
_LISTED_PER_PIECE = 256


class Chunk(NamedTuple):
    cid: Cid
    offset: int
    size: int
    data: Buffer


async def read(
    session: Session, entry: DagEntry, offset: int = 0, length: int | None = None
) -> AsyncGenerator[Buffer, None]:
    """A range that runs past the end is cut short there."""
    node = entry.require("file")
    if offset < 0 or (length or 0) < 0:
        raise InvalidInput("an offset or a length cannot be negative.")
    end = node.size if length is None else min(node.size, offset + length)
    session.progress.total_bytes = max(0, end - offset)
    with dag_errors(entry.cid):
        async with aclosing(Chunks(session, offset, end).of(entry.cid, node)) as chunks:
            async for chunk in chunks:
                first, last = max(0, offset - chunk.offset), min(chunk.size, end - chunk.offset)
                if first < last:
                    session.progress.done_bytes += last - first
                    whole = last - first == chunk.size
                    yield chunk.data if whole else memoryview(chunk.data)[first:last]
                del chunk


async def chunk_list(session: Session, entry: DagEntry) -> AsyncGenerator[bytes, None]:
    """The flat list of a file's chunks, as one JSON document. No raw leaf is fetched for it."""
    node = entry.require("file")
    head = {
        "version": 1,
        "cid": str(entry.cid),
        "hash_algo": entry.hash_name,
        "total_size": node.size,
        "filename": entry.name,
    }
    parts, index, largest = [json.dumps(head)[:-1] + ', "chunks": ['], 0, 0
    with dag_errors(entry.cid):
        async with aclosing(Chunks(session, read_raw=False).of(entry.cid, node)) as chunks:
            async for chunk in chunks:
                listed = {"index": index, "size": chunk.size, "hash": _digest(chunk).hex()}
                parts.append((", " if index else "") + json.dumps(listed))
                index, largest = index + 1, max(largest, chunk.size)
                if len(parts) == _LISTED_PER_PIECE:
                    yield "".join(parts).encode()
                    parts.clear()
    yield "".join([*parts, f'], "chunk_size": {largest}}}']).encode()


def _digest(chunk: Chunk) -> bytes:
    """The hash of the chunk's own bytes, even if its block wraps them in dag-pb."""
    code, digest = multihash.split(chunk.cid.multihash)
    if chunk.cid.codec == RAW:
        return digest
    return multihash.split(multihash.of(chunk.data, code, len(digest)))[1]


class Chunks:
    """A file's chunks in order. Raises FormatError.

    The children of neighbouring nodes are fetched as one run, so that even a binary tree costs
    a few round trips per level rather than one per node.
    """

    def __init__(
        self,
        session: Session,
        start: int = 0,
        end: int = unixfs.MAX_FILE_BYTES,
        *,
        read_raw: bool = True,
        expansion: ExpansionLimit | None = None,
    ) -> None:
        self._session = session
        self._start, self._end = start, end
        self._read_raw = read_raw
        self._expansion = expansion

    async def of(self, cid: Cid, node: unixfs.FsNode) -> AsyncGenerator[Chunk, None]:
        if node.data:
            yield Chunk(cid, 0, len(node.data), node.data)
        levels = [self._level(node.spans(0, self._start, self._end))] if node.links else []
        try:
            while levels:
                found = await anext(levels[-1], None)
                if found is None:
                    levels.pop()
                elif isinstance(found, Chunk):
                    yield found
                    del found
                elif found:
                    levels.append(self._level(found))
                    check_depth(len(levels))
        finally:
            for level in reversed(levels):
                await level.aclose()

    async def _level(self, spans: Iterable[Span]) -> AsyncGenerator[Chunk | list[Span], None]:
        """Yield the chunks of one level, and between them lists of the spans one level down."""
        spans = list(spans)
        steps = (Step(span.cid, span, span.size) for span in spans if self._must_fetch(span))
        run: list[Span] = []
        with InOrder(self._session, steps) as blocks:
            for span in spans:
                if self._must_fetch(span):
                    node = self._decode(span, (await anext(blocks))[1])
                    chunk = Chunk(span.cid, span.offset, len(node.data), node.data)
                else:
                    node, chunk = None, Chunk(*span, b"")
                if run and (chunk.size or len(run) >= _RUN_SPANS):
                    yield run
                    run = []
                if chunk.size:
                    yield chunk
                if node and node.links:
                    run += node.spans(span.offset, self._start, self._end)
                del node, chunk
        yield run

    def _decode(self, span: Span, block: Buffer) -> unixfs.FsNode:
        node = unixfs.decode_span(span, block)
        if self._expansion:
            self._expansion.count_node(span.cid, block, node)
        return node

    def _must_fetch(self, span: Span) -> bool:
        return self._read_raw or span.cid.codec != RAW
