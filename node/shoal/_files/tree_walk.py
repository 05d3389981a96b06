"""Fetching a whole DAG from all its branches at once, in bounded memory.

The caller decodes each block and hands back the steps below it. The newest steps are requested
first, so the walk finishes the branches that it has opened before it opens others.

That alone would not bound a wide tree: a folder of a thousand folders would have them all
requested at once, and the million links in them would then wait in memory. So the blocks that may
list entries are also limited by their size, as far as their parents declare it.
"""

from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from typing import Generic, TypeVar

from shoal._exchange.session import Session
from shoal._files.prefetch import Step
from shoal_protocol import Buffer
from shoal_protocol.formats import MAX_BLOCK_BYTES, RAW
from shoal_protocol.formats.path_cursor import check_depth

T = TypeVar("T")

AHEAD_BLOCKS = 8192
"""How many blocks are queued at once. The fetch requests the rarest of them first."""
AHEAD_LISTING_BYTES = 8 * 1024 * 1024
USUAL_LISTING_BYTES = 256 * 1024
"""A folder with a larger block than this is usually sharded."""


class TreeWalk(Generic[T]):
    def __init__(self, session: Session, may_list: Callable[[T], bool]) -> None:
        """`may_list` says, from a step's context, whether its block could be a folder's."""
        self._session, self._may_list = session, may_list
        self._waiting: list[tuple[Iterator[Step[T]], int]] = []

    def add(self, steps: Iterable[Step[T]], depth: int) -> None:
        self._waiting.append((iter(steps), depth))

    async def batches(self) -> AsyncGenerator[list[tuple[Step[T], int, Buffer]], None]:
        """Each step with its depth and its block, until no step is left."""
        listing_bytes = 0
        with self._session.fetch(ordered=False) as fetch:
            while True:
                room = AHEAD_BLOCKS - len(fetch)
                while self._waiting and room and listing_bytes < AHEAD_LISTING_BYTES:
                    steps, depth = self._waiting[-1]
                    for step in steps:
                        check_depth(depth)
                        cid, context, size, read = step
                        cost = 0
                        if cid.codec != RAW and self._may_list(context):
                            cost = min(size or USUAL_LISTING_BYTES, USUAL_LISTING_BYTES)
                        hint = size if size and size <= MAX_BLOCK_BYTES else None
                        fetch.add(cid, (step, depth, cost), hint, read)
                        room, listing_bytes = room - 1, listing_bytes + cost
                        if not room or listing_bytes >= AHEAD_LISTING_BYTES:
                            break
                    else:
                        self._waiting.pop()
                if not len(fetch):
                    return
                batch = []
                for (step, depth, cost), _, block in await fetch.take():
                    batch.append((step, depth, block or b""))
                    listing_bytes -= cost
                yield batch
