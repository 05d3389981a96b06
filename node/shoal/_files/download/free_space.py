"""Refusing a download that cannot fit, before it fills the disk.

Runs of zeros become holes, so a download can take less space than its size. If the size exceeds
the free space, a few blocks from all over the content are sampled to estimate how much is data.
"""

import asyncio

from shoal._exchange.session import Session
from shoal._files.download.writer import data_runs
from shoal._files.entry import DagEntry
from shoal._paths import shown
from shoal._units import format_size
from shoal.errors import NoSpace
from shoal_protocol.formats import unixfs
from shoal_protocol.formats.path_cursor import MAX_DEPTH

SAMPLES = 32
MAX_SPARSENESS = 1024
"""Content counts as at least 1/MAX_SPARSENESS of its size: holes need no space, but take time."""


async def require_space(session: Session, entry: DagEntry, path: bytes, free: int | None) -> None:
    # A tree's declared size includes its directory blocks, and need not be exact.
    least = entry.size if entry.kind == "file" else entry.size // 2
    if free is None or least <= free:
        return
    needed = least // MAX_SPARSENESS
    if needed <= free:
        needed = max(needed, int(least * await _data_fraction(session, entry)))
    if needed > free:
        raise NoSpace(
            f"{shown(path)} needs at least {format_size(needed)}, and its disk has "
            f"{format_size(free)} free. Free some, or save it elsewhere."
        )


async def _data_fraction(session: Session, entry: DagEntry) -> float:
    """Estimate the fraction of the content that is not holes.

    The estimate errs on the low side. That is safe: a download that turns out not to fit still
    ends with a clear error.
    """
    node = entry.require("file", "directory", "symlink")
    tasks = [
        asyncio.create_task(_sample(session, node, (index + 0.5) / SAMPLES))
        for index in range(SAMPLES)
    ]
    try:
        fraction = sum(await asyncio.gather(*tasks)) / SAMPLES
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    return fraction if fraction == 1 else max(0, fraction - 0.25)


async def _sample(session: Session, node: unixfs.FsNode, position: float) -> float:
    """The fraction of data in the leaf at `position`, which runs from 0 (start) to 1 (end)."""
    for _ in range(MAX_DEPTH):
        sizes = node.blocksizes or [link.tsize or 0 for link in node.links]
        rest = position * sum(sizes)
        for link, size in zip(node.links, sizes, strict=True):
            if rest < size:
                node, position = unixfs.decode(link.cid, await session.get(link.cid)), rest / size
                break
            rest -= size
        else:
            break
    view = memoryview(node.data)
    return sum(end - start for start, end in data_runs(view)) / len(view) if view else 1.0
