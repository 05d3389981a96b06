"""Fetching a whole DAG from all its branches at once, in bounded memory.

The caller decodes each block and hands back the steps below it. The newest steps are requested
first, so the walk finishes the branches that it has opened before it opens others.

That alone would not bound a wide tree: a folder of a thousand folders would have them all
requested at once, and the million links in them would then wait in memory. So the blocks that may
list entries are also limited by their size, as far as their parents declare it.
"""

from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from typing import Generic, TypeVar

from shoal._exchange.fetch import Fetch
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
FIRST_LISTING_BYTES = 8 * 1024


class TreeWalk(Generic[T]):
    def __init__(self, session: Session, may_list: Callable[[T], bool]) -> None:
        """`may_list` says, from a step's context, whether its block could be a folder's."""
        self._session, self._may_list = session, may_list
        self._waiting: list[tuple[Iterator[Step[T]], int]] = []
        self._listing_bytes = 0
        self._mean_listing_bytes = FIRST_LISTING_BYTES

    def add(self, steps: Iterable[Step[T]], depth: int) -> None:
        self._waiting.append((iter(steps), depth))

    async def batches(self) -> AsyncGenerator[list[tuple[Step[T], int, Buffer]], None]:
        """Each step with its depth and its block, until no step is left."""
        with self._session.fetch(ordered=False) as fetch:
            while True:
                while self._waiting and self._has_room(fetch):
                    self._request_newest(fetch)
                if not len(fetch):
                    return
                batch = []
                for (step, depth, cost), _, block in await fetch.take():
                    batch.append((step, depth, block := block or b""))
                    if cost:
                        self._listing_bytes -= cost
                        self._mean_listing_bytes += (len(block) - self._mean_listing_bytes) // 8
                yield batch

    def _has_room(self, fetch: Fetch) -> bool:
        return len(fetch) < AHEAD_BLOCKS and self._listing_bytes < AHEAD_LISTING_BYTES

    def _request_newest(self, fetch: Fetch) -> None:
        steps, depth = self._waiting[-1]
        room = AHEAD_BLOCKS - len(fetch)
        for step in steps:
            check_depth(depth)
            cid, context, size, read = step
            cost, hint = 0, size if size and size <= MAX_BLOCK_BYTES else None
            if cid.codec != RAW and self._may_list(context):
                cost = min(size or USUAL_LISTING_BYTES, USUAL_LISTING_BYTES)
                self._listing_bytes += cost
                # A folder's declared size includes all that is in it. As a hint, that would fill a
                # peer's window with a few small blocks.
                hint = min(size or MAX_BLOCK_BYTES, 4 * self._mean_listing_bytes + 1)
            fetch.add(cid, (step, depth, cost), hint, read)
            room -= 1
            if not room or self._listing_bytes >= AHEAD_LISTING_BYTES:
                return
        self._waiting.pop()
