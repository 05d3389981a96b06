"""Making UnixFS DAGs, block for block as Kubo makes them."""

from collections.abc import Container, Sequence
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import multihash, unixfs
from shoal_protocol.formats.cid import DAG_PB, RAW, Block, Cid
from shoal_protocol.formats.dagpb import Link, decode
from shoal_protocol.formats.directory import HASH_BITS, name_hash
from shoal_protocol.formats.profile import Profile
from shoal_protocol.formats.unixfs import NO_METADATA, Metadata

SHARD_ABOVE_BYTES = 256 * 1024
SHARD_BITS = 8

_FANOUT = 1 << SHARD_BITS
_TOP_SHIFT = HASH_BITS - SHARD_BITS
_MIN_LINK_BYTES = 35
"""A CID and a name."""
MAX_UNSHARDED_ENTRIES = SHARD_ABOVE_BYTES // _MIN_LINK_BYTES
"""A directory with more entries is sharded, however short their names."""


class Built(NamedTuple):
    cid: Cid
    tsize: int
    """The total size of this block and every block under it, repeats included."""
    size: int
    """The total size of the file content under it."""


class DagBuilder:
    """Blocks pile up here, children before parents, until they are taken."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.blocks: list[Block] = []
        self.pending_bytes = 0

    def take(self) -> list[Block]:
        blocks, self.blocks, self.pending_bytes = self.blocks, [], 0
        return blocks

    def leaf(self, chunk: Buffer, metadata: Metadata = NO_METADATA) -> Built:
        if self.profile.raw_leaves:
            return Built(self._emit(chunk, RAW), len(chunk), len(chunk))
        return self._node(unixfs.encode_leaf(chunk, metadata), (), len(chunk))

    def branch(self, children: Sequence[Built], metadata: Metadata = NO_METADATA) -> Built:
        links = [Link(child.cid, b"", child.tsize) for child in children]
        sizes = [child.size for child in children]
        return self._node(unixfs.encode_file(links, sizes, metadata), links, sum(sizes))

    def symlink(self, target: bytes, mtime_ns: int | None = None) -> Built:
        return self._node(unixfs.encode_symlink(target, mtime_ns), (), 0)

    def directory(self, entries: dict[bytes, Built], metadata: Metadata = NO_METADATA) -> Built:
        links = _named_links(entries)
        size = sum(entry.size for entry in entries.values())
        block = unixfs.encode_directory(links, metadata)
        if self._measure(links, block) <= SHARD_ABOVE_BYTES:
            return self._node(block, links, size)
        return self._shard(self._slots(_by_hash(links), _TOP_SHIFT), metadata)._replace(size=size)

    def _measure(self, links: list[Link], block: bytes) -> int:
        if self.profile.shard_by_block_size:
            return len(block)
        return sum(len(bytes(link.cid)) + len(link.name or b"") for link in links)

    def _slots(self, hashed: list[tuple[int, Link]], shift: int) -> dict[int, Link]:
        """The links of a shard, by slot. This builds the shards below it."""
        if shift < 0:
            names = " and ".join(repr(link.name) for _, link in hashed[:2])
            raise FormatError(f"{names} have the same murmur3 hash; rename one of them")
        links = {}
        for slot, grouped in groupby(hashed, lambda item: (item[0] >> shift) % _FANOUT):
            group, label = list(grouped), b"%02X" % slot
            if len(group) == 1:
                cid, name, tsize = group[0][1]
                links[slot] = Link(cid, label + (name or b""), tsize)
            else:
                below = self._shard(self._slots(group, shift - SHARD_BITS), NO_METADATA)
                links[slot] = Link(below.cid, label, below.tsize)
        return links

    def _shard(self, slots: dict[int, Link], metadata: Metadata) -> Built:
        bitfield, links = sum(1 << slot for slot in slots), list(slots.values())
        packed = bitfield.to_bytes((bitfield.bit_length() + 7) // 8)
        return self._node(unixfs.encode_shard(links, packed, _FANOUT, metadata), links, 0)

    def _node(self, block: bytes, links: Sequence[Link], size: int) -> Built:
        tsize = len(block) + sum(link.tsize or 0 for link in links)
        return Built(self._emit(block, DAG_PB), tsize, size)

    def _emit(self, block: Buffer, codec: int) -> Cid:
        version = self.profile.cid_version if codec == DAG_PB else 1  # Version 0 is dag-pb only.
        cid = Cid(version, codec, multihash.of(block, self.profile.hash_code))
        self.blocks.append(Block(cid, block))
        self.pending_bytes += len(block)
        return cid


def _named_links(entries: dict[bytes, Built]) -> list[Link]:
    return [Link(entries[name].cid, name, entries[name].tsize) for name in sorted(entries)]


def _by_hash(links: list[Link]) -> list[tuple[int, Link]]:
    return sorted(((name_hash(link.name or b""), link) for link in links), key=itemgetter(0))


def top_slot(name: bytes) -> int:
    """Where a name belongs in the root of a sharded directory."""
    return name_hash(name) >> _TOP_SHIFT


class DirectoryBuilder:
    """Builds what `DagBuilder.directory` would, without holding all the entries of a large one."""

    def __init__(self, dag: DagBuilder) -> None:
        self._dag = dag
        self._entries: dict[bytes, Built] = {}
        self._slots: dict[int, Link] = {}
        self._size = 0

    def reuse(self, earlier_root: bytes, slots: Container[int], size: int) -> None:
        """Take these top slots, with `size` bytes of files, from an earlier root of a directory
        that is still sharded. Call this before `add`."""
        links = {int((link.name or b"")[:2], 16): link for link in decode(earlier_root).links}
        self._slots = {slot: link for slot, link in links.items() if slot in slots}
        self._size = size

    def add(self, entries: dict[bytes, Built]) -> None:
        """All entries with the same `top_slot` must come in one call, and slots in rising order."""
        if self._slots or len(self._entries) > MAX_UNSHARDED_ENTRIES:
            self._fill_slots()
        self._entries |= entries

    def finish(self, metadata: Metadata = NO_METADATA) -> Built:
        if not self._slots:
            return self._dag.directory(self._entries, metadata)
        self._fill_slots()
        slots = dict(sorted(self._slots.items()))
        return self._dag._shard(slots, metadata)._replace(size=self._size)

    def _fill_slots(self) -> None:
        self._slots |= self._dag._slots(_by_hash(_named_links(self._entries)), _TOP_SHIFT)
        self._size += sum(entry.size for entry in self._entries.values())
        self._entries = {}


class FileBuilder:
    """The balanced layout: all leaves at one depth, and each node full before the next begins.

    Only the unfinished node of each level is held, so memory does not grow with the file.
    """

    def __init__(self, dag: DagBuilder) -> None:
        self._dag = dag
        self._chunker = dag.profile.chunker
        self._uncut = b""
        self._levels: list[list[Built]] = [[]]

    def write(self, data: Buffer) -> None:
        self.write_chunks(self._cut(data, final=False))

    def write_chunks(self, chunks: Sequence[Buffer]) -> None:
        """Instead of `write`, for a caller that has cut the file with the profile's chunker."""
        for chunk in chunks:
            self._append(self._dag.leaf(chunk))

    def finish(self, data: Buffer, metadata: Metadata = NO_METADATA) -> Built:
        """`data` is the file's end. A one-chunk file with metadata must be passed whole here."""
        dag, levels = self._dag, self._levels
        chunks = self._cut(data, final=True)
        if len(chunks) + len(levels[0]) <= 1 and len(levels) == 1:
            # A lone chunk is its own root, unless it is raw and so has no place for metadata.
            lone = levels[0][0] if levels[0] else dag.leaf(chunks[0] if chunks else b"", metadata)
            bare = metadata == NO_METADATA or lone.cid.codec != RAW
            return lone if bare else dag.branch([lone], metadata)
        for chunk in chunks:
            self._append(dag.leaf(chunk))
        depth = 1
        while depth < len(levels):
            self._append(dag.branch(levels[depth - 1]), depth)
            depth += 1
        return dag.branch(levels[-1], metadata)

    def _cut(self, data: Buffer, final: bool) -> list[memoryview]:
        view = memoryview(self._uncut + data if self._uncut else data)
        chunks, self._chunker = self._chunker.cut(view, final)
        self._uncut = bytes(view[sum(map(len, chunks)) :])
        return chunks

    def _append(self, child: Built, depth: int = 0) -> None:
        if depth == len(self._levels):
            self._levels.append([])
        level = self._levels[depth]
        if len(level) == self._dag.profile.max_links:
            self._append(self._dag.branch(level), depth + 1)
            level.clear()
        level.append(child)
