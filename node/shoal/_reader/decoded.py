"""UnixFS blocks in the form in which they are cached.

A folder of a million files must fit in a worker's memory, so a link is one bytes object here, at
about a quarter of the size of a decoded `Link`. All of this raises FormatError.
"""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

from shoal._files.block_places import WantedBlock
from shoal._files.unpack_checks import is_plain_name
from shoal_protocol.formats import RAW, Cid, directory
from shoal_protocol.formats.directory import HASH_BITS, ShardPosition
from shoal_protocol.formats.unixfs import FsNode, Span

_OBJECT_BYTES = 48
"""A bytes object's header, and its slot in a list."""
_FIXED_BYTES = 400
_SIZE_BYTES = 8
_RAW_CID_START = bytes([1, RAW])


class FolderLink(NamedTuple):
    name: bytes
    cid: Cid
    size: int | None
    """Of the entry's whole DAG, if it is declared."""
    position: int
    """In name order."""


class FolderLinks:
    """The entries of a folder, or of one of its shards, in name order."""

    def __init__(self) -> None:
        self.cost = _FIXED_BYTES
        self.shards: dict[int, tuple[WantedBlock, ShardPosition]] = {}
        """The shards below this one, by the hash prefix of the names in each."""
        self.unsafe_name: bytes | None = None
        """A name that no file system can have, if there is one. Its entry is left out."""
        self.is_all_raw = True
        """Whether every entry is a raw block of a declared size, which says all about it."""
        self._shard_bits = 0
        self._records: list[bytes] = []
        """Each is a name, a NUL, a size and a CID, so that they sort by name."""

    @classmethod
    def of(cls, node: FsNode, position: ShardPosition) -> "FolderLinks":
        links, records = cls(), dict[bytes, bytes]()
        for (cid, name, size), below in directory.members(node, position):
            if below is not None:
                links.shards[below.prefix] = WantedBlock(cid, size), below
                links._shard_bits = below.bits
            elif not name or not is_plain_name(name):
                links.unsafe_name = name or b""
            elif name not in records:
                if cid.codec != RAW or not size:
                    links.is_all_raw = False
                records[name] = b"%b\0%b%b" % (name, (size or 0).to_bytes(_SIZE_BYTES), bytes(cid))
        links._hold(sorted(records.values()))
        return links

    @classmethod
    def merged(cls, shards: Sequence["FolderLinks"]) -> "FolderLinks":
        links = cls()
        unsafe = (shard.unsafe_name for shard in shards if shard.unsafe_name is not None)
        links.is_all_raw = all(shard.is_all_raw for shard in shards)
        links.unsafe_name = next(unsafe, None)
        links._hold(sorted(record for shard in shards for record in shard._records))
        return links

    def _hold(self, records: list[bytes]) -> None:
        self._records = records
        self.cost += sum(map(len, records)) + _OBJECT_BYTES * len(records)
        self.cost += _FIXED_BYTES * len(self.shards)

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, position: int) -> FolderLink:
        name, _, rest = self._records[position].partition(b"\0")
        size = int.from_bytes(rest[:_SIZE_BYTES]) or None  # Some software writes 0 for "unknown".
        return FolderLink(name, Cid.from_bytes(rest[_SIZE_BYTES:]), size, position)

    def __iter__(self) -> Iterator[FolderLink]:
        return map(self.__getitem__, range(len(self._records)))

    def names(self) -> Iterator[tuple[bytes, bool]]:
        """Each with whether it is one raw block, and so a file. Faster than iterating the links."""
        for record in self._records:
            name, _, rest = record.partition(b"\0")
            yield name, rest.startswith(_RAW_CID_START, _SIZE_BYTES)

    def name_at(self, position: int) -> bytes:
        return self._records[position].partition(b"\0")[0]

    def position_of(self, name: bytes) -> int | None:
        position = bisect_left(self._records, prefix := name + b"\0")
        is_there = position < len(self._records) and self._records[position].startswith(prefix)
        return position if is_there and 0 not in name else None

    def shard_for(self, name: bytes) -> tuple[WantedBlock, ShardPosition] | None:
        if not self.shards:
            return None
        return self.shards.get(directory.name_hash(name) >> (HASH_BITS - self._shard_bits))

    def around(self, position: int, count: int) -> Iterator[WantedBlock]:
        for _, cid, size, _ in map(self.__getitem__, _page(position, count, len(self))):
            yield WantedBlock(cid, size, True)

    def some_shards(self, count: int) -> Iterator[WantedBlock]:
        return (shard._replace(deep=True) for shard, _ in list(self.shards.values())[:count])


class FileLinks:
    """The parts of a file, or of one branch of it. Offsets count from the start of this node."""

    def __init__(self, node: FsNode) -> None:
        self.own_bytes = len(node.data)
        """How many of the file's bytes are in the node itself. They come before its parts."""
        parts = [pair for pair in zip(node.links, node.blocksizes, strict=True) if pair[1]]
        self._cids = [bytes(link.cid) for link, _ in parts]
        sizes = (size for _, size in parts)
        self._offsets = array("Q", accumulate(sizes, initial=self.own_bytes))
        self.cost = _FIXED_BYTES + sum(len(cid) + _OBJECT_BYTES + 8 for cid in self._cids)

    def __len__(self) -> int:
        return len(self._cids)

    def positions(self, start: int, end: int) -> range:
        """Of the parts that hold any of these bytes."""
        first = max(0, bisect_right(self._offsets, start) - 1)
        return range(first, min(len(self._cids), bisect_left(self._offsets, end)))

    def __getitem__(self, position: int) -> Span:
        offset = self._offsets[position]
        size = self._offsets[position + 1] - offset
        return Span(Cid.from_bytes(self._cids[position]), offset, size)

    def around(self, position: int, count: int) -> Iterator[WantedBlock]:
        for cid, _, size in map(self.__getitem__, _page(position, count, len(self._cids))):
            yield WantedBlock(cid, size, True)


class DecodedBlock:
    """What a dag-pb block says of itself. A file's bytes are not kept here."""

    __slots__ = ("cost", "file", "folder", "mode", "mtime_ns", "size", "target")

    def __init__(self, node: FsNode) -> None:
        self.size, self.mode, self.mtime_ns = node.size, node.mode, node.mtime_ns
        self.folder: FolderLinks | None = None
        self.file: FileLinks | None = None
        self.target: bytes | None = None
        if node.is_directory:
            self.folder = FolderLinks.of(node, directory.TOP)
            self.cost = self.folder.cost
        elif node.kind is node.kind.FILE:
            self.file = FileLinks(node)
            self.cost = self.file.cost
        else:
            self.target = bytes(node.data)
            self.cost = _FIXED_BYTES + len(self.target)


def _page(position: int, count: int, total: int) -> range:
    """`count` neighbouring positions, with `position` among them."""
    start = position - position % count
    return range(start, min(total, start + count))
