"""Notices reads that go through a file or a folder in order, and says what to fetch ahead.

Both kinds fetch ahead in proportion to what has been read in order so far. So scattered reads
fetch nothing extra, and a reader that stops has wasted no more than it had used, or twice that.
"""

import re
import threading
from array import array
from collections.abc import Callable

from shoal._files.block_places import WantedBlock
from shoal._reader.decoded import DecodedBlock, FolderLinks
from shoal._runtime.bounded_dict import put_bounded

MAX_AHEAD_BYTES = 32 * 1024 * 1024
MAX_AHEAD_ENTRIES = 1024
MAX_STREAMS = 8
"""How many readers can go through one file at different offsets, and each be noticed."""

RECENT_NAMES = 16
"""Threads that share a list of files take them a little out of order."""
MIN_SCORE, MAX_SCORE = 3, 8
MIN_SHARE_READ = 0.6
"""A reader that takes less of each entry, such as one column, gets nothing fetched ahead."""
LISTED_PER_READ = 1024
MAX_LISTED_ENTRIES = 250_000

_LINK_BYTES = 48
"""What a link takes in its block, besides its name."""
_LAST_NUMBER = re.compile(rb"(.*?)(\d{1,18})(\D*)", re.DOTALL)
_NUMBER = re.compile(rb"\d+")


class FileStream:
    """A run of reads in one file, each of which began where the last one ended.

    Threads share it without a lock. A race can only make one fetch too many or too few.
    """

    __slots__ = (
        "ahead",
        "end",
        "generation",
        "last_size",
        "loaded_from",
        "read_bytes",
        "requested",
    )

    def __init__(self, start: int, end: int) -> None:
        self.end, self.requested = end, start
        """Where the last read ended, and up to where blocks have been asked for."""
        self.generation = 0
        """That of the cache's places, when `requested` was set."""
        self.ahead = 0
        """How far past `end` to fetch."""
        self.loaded_from = -1
        """The offset of the last block whose successors were given to a `BlockLoader`."""
        self.read_bytes = self.last_size = 0

    def extend(self, start: int, end: int) -> None:
        # `read_bytes` leaves out the stream's first read and this one. A buffered file turns one
        # read into two in a row, and those alone must not start a read-ahead.
        self.read_bytes += self.last_size
        self.last_size, self.end = end - start, max(self.end, end)
        self.ahead = min(MAX_AHEAD_BYTES, self.read_bytes)


def stream_for(streams: list[FileStream], start: int, end: int, slack: int) -> FileStream:
    """The stream that a read continues, or else a new one. `slack` is the gap that it may leave."""
    for stream in streams:
        if abs(start - stream.end) <= slack:
            stream.extend(start, end)
            return stream
    streams.insert(0, stream := FileStream(start, end))
    del streams[MAX_STREAMS:]
    return stream


class FolderOrder:
    """How the entries of one folder are being read.

    An entry is *in order* if the one before it was read lately. There are two orders: by name, and
    by the numbers in the names, where `9` comes before `10` as it does among a zarr array's chunks.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        """Hold this around every call."""
        self._recent: dict[bytes, None] = {}
        self._score = 0
        """Up by one for each entry that is in order, and down by one for each that is not."""
        self._by_number = False
        self._numbered: tuple[array[int], array[int]] | None = None
        """The positions in numeric order, and the rank of each position in that order."""
        self._restart()

    def _restart(self) -> None:
        self._count = self._read_bytes = self._declared_bytes = self._newest_bytes = 0
        self._requested = 0
        """The rank of the first entry that has not been asked for."""

    def note(self, name: bytes, declared: int, read: int, links: FolderLinks | None) -> bool:
        """`read` bytes were read in or under an entry. Returns whether to fetch ahead now."""
        if name in self._recent:
            self._read_bytes += read
            return False
        position = links.position_of(name) if links is not None else None
        by_name = links is not None and position and links.name_at(position - 1) in self._recent
        by_number = not self._recent.keys().isdisjoint(_previous_by_number(name))
        put_bounded(self._recent, name, None, RECENT_NAMES)
        if by_name or by_number:
            self._score = min(MAX_SCORE, self._score + 1)
            if by_number and not by_name and links is not None and not self._by_number:
                self._by_number, self._requested = True, 0
        else:
            self._score = max(0, self._score - 1)
        if not self._score:
            self._restart()
        self._declared_bytes += self._newest_bytes
        is_thorough = self._read_bytes >= MIN_SHARE_READ * self._declared_bytes
        self._count, self._newest_bytes = self._count + 1, declared
        self._read_bytes += read
        return self._score >= MIN_SCORE and is_thorough and bool(by_name or by_number)

    def is_worth_listing(self, sharded: DecodedBlock | None) -> bool:
        """A sharded folder's order is known only from all of its shards. They are fetched once
        the reads in order make up a fair share of the folder. This says so only now and then."""
        if self._count % RECENT_NAMES or not sharded or sharded.folder is None:
            return False
        size = sum(shard.size or 0 for shard, _ in sharded.folder.shards.values())
        link_bytes = _LINK_BYTES + len(list(self._recent)[-1])
        entries = size // (link_bytes + self._declared_bytes // self._count)
        return entries <= min(MAX_LISTED_ENTRIES, LISTED_PER_READ * self._count)

    def ahead(self, name: bytes, links: FolderLinks) -> list[WantedBlock]:
        """The entries to ask for now that `name` is being read. Mostly none, then many at once."""
        position_at: Callable[[int], int] = int
        if (rank := links.position_of(name)) is None:
            return []
        if self._by_number:
            positions, ranks = self._numbered = self._numbered or _numeric_order(links)
            rank, position_at = ranks[rank], positions.__getitem__
        budget = min(MAX_AHEAD_BYTES, 2 * self._read_bytes)
        usual_size = 1 + self._declared_bytes // max(1, self._count - 1)
        window = min(MAX_AHEAD_ENTRIES, 2 * self._count, max(1, budget // usual_size))
        if not rank < self._requested <= rank + 1 + MAX_AHEAD_ENTRIES:
            self._requested = rank + 1
        if self._requested - rank - 1 > window // 2:
            return []
        wanted = []
        for ahead in range(self._requested, min(len(links), rank + 1 + window)):
            _, cid, size, _ = links[position_at(ahead)]
            self._requested = ahead + 1
            if size and size <= budget:
                wanted.append(WantedBlock(cid, size, True))
                budget -= size
        return wanted


def _previous_by_number(name: bytes) -> tuple[bytes, ...]:
    """The name with its last number one lower, with and without leading zeros."""
    if len(name) > 255 or not (parts := _LAST_NUMBER.fullmatch(name)) or not int(parts[2]):
        return ()
    head, digits, tail = parts.groups()
    lower = b"%d" % (int(digits) - 1)
    return head + lower + tail, head + lower.zfill(len(digits)) + tail


def _numeric_order(links: FolderLinks) -> "tuple[array[int], array[int]]":
    def padded(position: int) -> bytes:
        return _NUMBER.sub(lambda digits: digits[0].zfill(20), links.name_at(position))

    positions = array("I", sorted(range(len(links)), key=padded))
    return positions, array("I", sorted(range(len(links)), key=positions.__getitem__))
