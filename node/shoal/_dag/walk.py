"""Walks the part of a DAG that is stored locally. It fetches nothing."""

from collections.abc import AsyncGenerator, Callable, Iterable, Iterator, Sequence
from typing import Protocol

from shoal._dag.links import children
from shoal._runtime import Environment
from shoal.errors import CorruptData
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.links import LINKING_CODECS

BATCH_BLOCKS = 32


class BlockReader(Protocol):
    async def read(self, cids: Sequence[Cid]) -> list[Buffer | None]:
        """Each block, verified; None if it is missing."""


def batched_by_size(
    blocks: Iterable[tuple[Cid, int]], limit: int
) -> Iterator[tuple[list[Cid], int]]:
    """Yields batches with their total sizes. Each ends at the block that reaches `limit`."""
    batch, total = [], 0
    for cid, size in blocks:
        batch.append(cid)
        if (total := total + size) >= limit:
            yield batch, total
            batch, total = [], 0
    if batch:
        yield batch, total


async def walk(
    reader: BlockReader,
    roots: Iterable[Cid],
    env: Environment,
    links_in: Callable[[Cid, Buffer], list[Cid]] = children,
) -> AsyncGenerator[list[Cid] | None, None]:
    """Yields the links of each block under the roots, or None for one that is missing or corrupt.

    Each block is read once, and only if its codec can hold links. A block is read only after
    the caller has been given a link to it, so the caller can protect it from gc first.
    `links_in` chooses the links to follow. It runs on a thread, and may raise either
    CorruptData or FormatError.
    """

    def decode(cid: Cid, block: Buffer | None) -> list[Cid] | None:
        try:
            return None if block is None else links_in(cid, block)
        except (CorruptData, FormatError):
            return None

    pending = [root for root in roots if root.codec in LINKING_CODECS]
    seen = set(pending)
    while pending:
        batch = pending[-BATCH_BLOCKS:]
        del pending[-BATCH_BLOCKS:]
        # `map` is lazy, so the decoding happens on the thread that builds the list.
        decoding = map(decode, batch, await reader.read(batch))
        for links in await env.offload(list[list[Cid] | None], decoding):
            yield links
            for link in links or ():
                if link.codec in LINKING_CODECS and link not in seen:
                    seen.add(link)
                    pending.append(link)
