"""What differs between two UnixFS trees, from only the blocks that differ.

Both trees are walked together. Where two links are equal, nothing below them is read; that holds
for the shards of a large folder too. A file is never read beyond its first block, and one that is
a single raw block is not read at all.

The walk is depth first, and holds undecoded blocks for the work that is waiting. So its memory
depends on the depth of the trees, and not on their size.
"""

from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing
from typing import NamedTuple

from shoal._exchange.session import Session
from shoal._files import unpack_checks
from shoal._files.download.retention import pointer_to
from shoal._files.entry import DagEntry
from shoal._files.tree_walk import USUAL_LISTING_BYTES
from shoal._store.checkouts.checkout import FOLDER, Kind, TreeItem
from shoal_protocol import Buffer
from shoal_protocol.formats import RAW, Block, Cid, directory, unixfs
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.directory import HASH_BITS, TOP, ShardPosition, name_hash
from shoal_protocol.formats.path_cursor import check_depth
from shoal_protocol.formats.unixfs import DataType, FsNode

BATCH_PAIRS = 2048
BATCH_BYTES = 16 * 1024 * 1024

_Entries = dict[bytes, Link]
_Side = Link | _Entries | None
"""A block to read. Or, where the other side is a shard: the entries that would belong in it."""


class OldTreeMissing(Exception):
    """This node lacks a block of the old tree."""


class Difference(NamedTuple):
    """A folder comes before what is in it. Two folders at one path make no difference."""

    path: bytes
    old: TreeItem | None
    new: TreeItem | None
    is_empty_folder: bool = False


class _Pair(NamedTuple):
    path: bytes
    old: _Side
    new: _Side
    depth: int
    position: ShardPosition | None = None
    """Set if the sides are parts of the folder at `path`."""


class _Members(NamedTuple):
    entries: _Entries
    shards: dict[ShardPosition, Link]


def item_of(cid: Cid, node: FsNode) -> TreeItem:
    if node.is_directory:
        return FOLDER
    if node.kind is DataType.SYMLINK:
        unpack_checks.symlink_target(node)
        return TreeItem(Kind.SYMLINK, cid.v1(), 0)
    return TreeItem(Kind.EXECUTABLE if (node.mode or 0) & 0o111 else Kind.FILE, cid.v1(), node.size)


async def read_blocks(session: Session, cids: Iterable[Cid]) -> dict[Cid, Buffer]:
    found: dict[Cid, Buffer] = {}
    with session.fetch(ordered=False) as fetch:
        for cid in dict.fromkeys(cids):
            fetch.add(cid)
        while len(fetch):
            found.update({cid: bytes(block or b"") for _, cid, block in await fetch.take()})
    return found


class TreeDiff:
    def __init__(
        self,
        session: Session,
        old: DagEntry | None,
        new: DagEntry,
        may_matter: Callable[[bytes], bool] = lambda path: True,
        *,
        fetch_old: bool = True,
    ) -> None:
        """Nothing is read at or below a path for which `may_matter` is false."""
        self._session, self._may_matter, self._fetch_old = session, may_matter, fetch_old
        self._old_limit = unpack_checks.ExpansionLimit(old or new)
        self._new_limit = unpack_checks.ExpansionLimit(new)
        top = _Pair(b"", Link(old.cid) if old else None, Link(new.cid), 0)
        self._waiting: list[Iterator[_Pair]] = [iter([top])]
        self._structure: list[Block] = []

    def take_structure(self) -> list[Block]:
        """The blocks of the new tree, of those read so far, that hold no file's bytes."""
        blocks, self._structure = self._structure, []
        return blocks

    async def batches(self) -> AsyncGenerator[list[Difference], None]:
        """Raises FormatError, and without `fetch_old`, OldTreeMissing."""
        while pairs := self._next_pairs():
            if not self._fetch_old:
                old = [link.cid for pair in pairs for link in _to_read(pair._replace(new=None))]
                if old and None in await self._session.exchange.store.sizes(old):
                    raise OldTreeMissing
            links = (side for pair in pairs for side in _to_read(pair))
            blocks = await read_blocks(self._session, (link.cid for link in links))
            found = [await self._compare(pair, blocks) for pair in pairs]
            yield [difference for difference in found if difference]

    def _next_pairs(self) -> list[_Pair]:
        pairs: list[_Pair] = []
        size = 0
        while self._waiting and len(pairs) < BATCH_PAIRS and size < BATCH_BYTES:
            if (pair := next(self._waiting[-1], None)) is None:
                self._waiting.pop()
                continue
            pairs.append(pair)
            for link in _to_read(pair):
                size += min(link.tsize or USUAL_LISTING_BYTES, USUAL_LISTING_BYTES)
        return pairs

    async def _compare(self, pair: _Pair, blocks: dict[Cid, Buffer]) -> Difference | None:
        check_depth(pair.depth)
        old, old_node = _describe(pair.old, blocks, self._old_limit)
        new, new_node = _describe(pair.new, blocks, self._new_limit)
        if isinstance(pair.new, Link) and new_node and pair.new.cid.codec != RAW:
            block = Block(pair.new.cid, blocks[pair.new.cid])
            self._structure += [] if pointer_to(block.data, new_node, b"", 0) else [block]
        if pair.position is not None or FOLDER in (old, new):
            is_part = pair.position is not None
            below = pair._replace(
                old=pair.old if is_part or old == FOLDER else None,
                new=pair.new if is_part or new == FOLDER else None,
            )
            widths = {node.fanout for node in (old_node, new_node) if node and node.fanout}
            if len(widths) > 1:
                below = below._replace(old=await self._all_entries(below, blocks))
            own = {link.cid: blocks[link.cid] for link in _to_read(below)}
            self._waiting.append(self._pairs_below(below, own))
        if pair.position is not None or old == new:
            return None
        is_empty = any(
            node.is_directory and not node.links for node in (old_node, new_node) if node
        )
        return Difference(pair.path, old, new, is_empty)

    def _pairs_below(self, pair: _Pair, blocks: dict[Cid, Buffer]) -> Iterator[_Pair]:
        old, new = (_members(side, pair.position or TOP, blocks) for side in (pair.old, pair.new))
        depth = pair.depth + 1
        if positions := sorted(old.shards.keys() | new.shards.keys()):
            old_parts, new_parts = _split(old, positions), _split(new, positions)
            for position in positions:
                if not _is_same(old_parts[position], new_parts[position]):
                    yield _Pair(
                        pair.path, old_parts[position], new_parts[position], depth, position
                    )
        prefix = pair.path + b"/" if pair.path else b""
        for name in sorted(old.entries.keys() | new.entries.keys()):
            before, after = old.entries.get(name), new.entries.get(name)
            if not _is_same(before, after):
                if not unpack_checks.is_plain_name(name):
                    raise unpack_checks.unsafe_name(name)
                if self._may_matter(prefix + name):
                    yield _Pair(prefix + name, before, after, depth)

    async def _all_entries(self, pair: _Pair, blocks: dict[Cid, Buffer]) -> _Entries:
        """For shards of different widths, whose slots do not line up: all of the old side."""
        entries, shards = _members(pair.old, pair.position or TOP, blocks)
        while shards:
            position, link = shards.popitem()
            below = _members(link, position, await read_blocks(self._session, [link.cid]))
            entries |= below.entries
            shards |= below.shards
        return entries


async def changed_paths(
    session: Session, old: DagEntry, new: DagEntry
) -> tuple[list[bytes], list[bytes], list[bytes]]:
    """Those added, changed and removed. A folder is listed only if it is empty."""
    diff = TreeDiff(session, old, new)
    added, changed, removed = list[bytes](), list[bytes](), list[bytes]()
    async with aclosing(diff.batches()) as batches:
        async for batch in batches:
            diff.take_structure()
            for path, before, after, is_empty_folder in batch:
                path = path or b"."
                if before and after and FOLDER not in (before, after):
                    changed.append(path)
                    continue
                for item, paths in ((before, removed), (after, added)):
                    if item and (item != FOLDER or is_empty_folder):
                        paths.append(path + b"/" if item == FOLDER else path)
    return sorted(added), sorted(changed), sorted(removed)


def _describe(
    side: _Side, blocks: dict[Cid, Buffer], limit: unpack_checks.ExpansionLimit
) -> tuple[TreeItem | None, FsNode | None]:
    if not isinstance(side, Link):
        return None, None
    if side.cid.codec == RAW and side.tsize:
        return TreeItem(Kind.FILE, side.cid, side.tsize), None
    node = unixfs.decode(side.cid, blocks[side.cid])
    limit.count_node(side.cid, blocks[side.cid], node)
    return item_of(side.cid, node), node


def _to_read(pair: _Pair) -> Iterator[Link]:
    """A link to a raw block says all that is needed, if it gives the size."""
    for side in (pair.old, pair.new):
        if isinstance(side, Link) and (side.cid.codec != RAW or not side.tsize or pair.position):
            yield side


def _is_same(old: _Side, new: _Side) -> bool:
    return isinstance(old, Link) and isinstance(new, Link) and old.cid.v1() == new.cid.v1()


def _members(side: _Side, position: ShardPosition, blocks: dict[Cid, Buffer]) -> _Members:
    if not isinstance(side, Link):
        return _Members(side or {}, {})
    found, node = _Members({}, {}), unixfs.decode(side.cid, blocks[side.cid])
    unpack_checks.check_entries(node)
    for link, below in directory.members(node, position):
        if below:
            found.shards[below] = link
        else:
            found.entries[link.name or b""] = link
    return found


def _split(members: _Members, positions: list[ShardPosition]) -> dict[ShardPosition, _Side]:
    """What a side has at each position. Entries that belong there are taken out of `members`."""
    bits = positions[0].bits
    grouped: dict[ShardPosition, _Entries] = {position: {} for position in positions}
    for name in list(members.entries):
        if (position := ShardPosition(name_hash(name) >> (HASH_BITS - bits), bits)) in grouped:
            grouped[position][name] = members.entries.pop(name)
    return {**grouped, **members.shards}
