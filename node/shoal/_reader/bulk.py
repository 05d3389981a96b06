"""Fetches for many reads at once, so that they do not each wait for a round trip of their own.

The caller still does the reads one by one, and gets each one's error from that. Here they are only
rehearsed, on what is in reach without the node. Where a rehearsal lacks a block, that block joins
one request for all of them.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from shoal._files.block_places import MAX_WANTED, WantedBlock
from shoal._reader.blocks import alone
from shoal._reader.reader import Reader
from shoal._reader.tree import Tree, TreeEntry, WouldWait
from shoal.errors import CorruptData, InvalidInput, NoSuchPath
from shoal_protocol.formats import Cid

T = TypeVar("T")

BATCHES_AHEAD = 3
MAX_SEPARATE_ROOTS = 3
"""More roots than this share one request, as when each file is named by a CID of its own."""
MAX_PRELOADED_FOLDERS = 65536


class PlannedRead(NamedTuple):
    find: Callable[[Tree], TreeEntry]
    start: int | None = None
    end: int | None = None
    """As in a slice."""


def fetching_ahead(
    reader: Reader, items: Sequence[T], plan: Callable[[T], PlannedRead]
) -> Iterator[T]:
    """Yield the items in order. The blocks for each have been asked for well before its turn."""
    done = 0
    while done < len(items):
        generation = reader.blocks.cache.generation
        for item in _after_lead(_start_batches(reader, items[done:], plan)):
            yield item
            done += 1
            if generation != reader.blocks.cache.generation:
                break  # Blocks that seemed to be held have not been asked for. Plan anew.


def _after_lead(batches: Iterator[list[T]]) -> Iterator[T]:
    """The items of each batch, once BATCHES_AHEAD later ones have been started."""
    started: deque[list[T]] = deque()
    for batch in batches:
        started.append(batch)
        if len(started) > BATCHES_AHEAD:
            yield from started.popleft()
    for batch in started:
        yield from batch


def preload_folders(reader: Reader, top: TreeEntry, depth: int | None) -> None:
    """Get what a walk of so many levels needs, with a few requests for each level."""
    level, left = [top], MAX_PRELOADED_FOLDERS
    while level and left > 0 and depth != 0:
        left, depth = left - len(level), depth and depth - 1
        below: list[TreeEntry] = []
        for start in range(0, len(level), MAX_WANTED):
            folders = level[start : start + MAX_WANTED]
            if len(folders) > 1:
                wanted = (each for folder in folders for each in reader.tree.undescribed(folder))
                reader.blocks.prefetch(wanted, top.roots)
            for folder in folders:
                below += [entry for entry in reader.tree.subfolders(folder) if len(below) < left]
        level = below


def _start_batches(
    reader: Reader, items: Sequence[T], plan: Callable[[T], PlannedRead]
) -> Iterator[list[T]]:
    batch_bytes = reader.max_ahead_bytes // (BATCHES_AHEAD + 1)
    for first in range(0, len(items), MAX_WANTED):
        page = items[first : first + MAX_WANTED]
        reads = list(map(plan, page))
        batch: list[T] = []
        wanted, size = _Requests(), 0
        for item, read, file in zip(page, reads, _find_all(reader, reads), strict=True):
            batch.append(item)
            if file and file.kind == "file":
                start, end, _ = slice(read.start, read.end).indices(file.size)
                end = min(end, start + batch_bytes)  # A large file's own read-ahead does the rest.
                if start < end:
                    wanted.add(reader.blocks_of(file, start, end)[0], file.roots)
                    size += end - start
            if size >= batch_bytes:
                wanted.send(reader)
                yield batch
                batch, wanted, size = [], _Requests(), 0
        wanted.send(reader)
        yield batch


def _find_all(reader: Reader, reads: list[PlannedRead]) -> list[TreeEntry | None]:
    """Each path gets one level deeper in each round. None for a path that has an error."""
    found: list[TreeEntry | None] = [None] * len(reads)
    waiting, obtained = list(range(len(reads))), set[Cid]()
    while waiting:
        lacking: dict[int, WouldWait] = {}
        for number in waiting:
            try:
                with suppress(NoSuchPath, InvalidInput, CorruptData):
                    found[number] = reads[number].find(reader.held_tree)
            except WouldWait as error:
                # A cache that is too small may have lost the block again. Then leave it at that.
                if error.wanted.cid not in obtained:
                    lacking[number] = error
        wanted = _Requests()
        for lack in lacking.values():
            wanted.add([lack.wanted], lack.roots)
        wanted.send(reader)
        distinct = {lack.wanted.cid: lack for lack in lacking.values()}
        for cid, lack in distinct.items():
            if reader.blocks.held(cid.multihash) is None:
                reader.blocks.obtain(lack.wanted, alone, lack.roots, keep=True)
        obtained.update(distinct)
        waiting = list(lacking)
    return found


class _Requests:
    """Wanted blocks, to be asked for with one request for each root."""

    def __init__(self) -> None:
        self._by_root: dict[Cid, tuple[list[WantedBlock], Sequence[Cid]]] = {}

    def add(self, wanted: Iterable[WantedBlock], roots: Sequence[Cid]) -> None:
        self._by_root.setdefault(roots[0], ([], roots))[0].extend(wanted)

    def send(self, reader: Reader) -> None:
        groups = list(self._by_root.values())
        if len(groups) > MAX_SEPARATE_ROOTS:
            wanted = [each for group, _ in groups for each in group]
            groups = [(wanted, list(self._by_root))]
        for wanted, roots in groups:
            reader.blocks.prefetch(wanted, roots)
