"""Decoded directory blocks, so that many paths through one directory decode it only once.

A CID names its content for ever, so nothing here can go out of date.
"""

from collections.abc import Iterable

from shoal_protocol import FormatError
from shoal_protocol.formats import directory
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.directory import HASH_BITS, Child, ShardPosition
from shoal_protocol.formats.unixfs import FsNode

MAX_BYTES = 12 * 1024 * 1024
LINK_BYTES = 400
"""About what a decoded link takes in memory, besides its name and its digest."""


class DirectoryIndex:
    """One block of a directory. Raises FormatError if any link of it is malformed."""

    def __init__(self, node: FsNode, position: ShardPosition) -> None:
        self.cost = LINK_BYTES
        self._entries: dict[bytes | None, Child] = {}
        self._shards: dict[int, Child] = {}
        self._shard_bits = 0
        for child in directory.members(node, position):
            link, below = child
            self.cost += LINK_BYTES + len(link.name or b"") + len(link.cid.multihash)
            if below is None:
                self._entries.setdefault(link.name, child)
            else:
                self._shards[below.prefix], self._shard_bits = child, below.bits

    def find(self, name: bytes) -> Child | None:
        """As `directory.find`."""
        if (entry := self._entries.get(name)) or not self._shards:
            return entry
        return self._shards.get(directory.name_hash(name) >> (HASH_BITS - self._shard_bits))


class DirectoryCache:
    """Holds up to MAX_BYTES, and drops the least recently used."""

    def __init__(self) -> None:
        self._indexes: dict[tuple[Cid, ShardPosition], DirectoryIndex] = {}
        self._cost = 0

    def get(self, cid: Cid, position: ShardPosition) -> DirectoryIndex | None:
        if index := self._indexes.pop((cid, position), None):
            self._indexes[cid, position] = index
        return index

    def add(self, cid: Cid, position: ShardPosition, node: FsNode) -> DirectoryIndex | None:
        """For a block that `get` lacks. None if it is malformed, though a part may be usable."""
        try:
            index = self._indexes[cid, position] = DirectoryIndex(node, position)
        except FormatError:
            return None
        self._cost += index.cost
        while self._cost > MAX_BYTES:
            self._cost -= self._indexes.pop(next(iter(self._indexes))).cost
        return index

    def follow(self, root: Cid, names: Iterable[bytes]) -> list[Cid] | None:
        """The root and the CID that each name leads to, if the blocks on the way are all here."""
        reached = [root]
        for name in names:
            cid, position = reached[-1], directory.TOP
            while True:
                index = self.get(cid, position)
                if index is None or (found := index.find(name)) is None:
                    return None
                cid = found[0].cid
                if found[1] is None:
                    break
                position = found[1]
            reached.append(cid)
        return reached
