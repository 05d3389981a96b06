"""Paths, symlinks and listings. Symlinks are followed as far as they stay under their root."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from shoal._files.block_places import MAX_WANTED, WantedBlock
from shoal._files.entry import EntryKind
from shoal._files.failures import dag_error
from shoal._files.unpack_checks import unsafe_name
from shoal._paths import shown, to_text
from shoal._reader.blocks import BlockSource, Neighbours, alone
from shoal._reader.decoded import DecodedBlock, FolderLink, FolderLinks
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import DAG_PB, RAW, Cid, manifest, unixfs
from shoal_protocol.formats.directory import ShardPosition
from shoal_protocol.formats.path_cursor import MAX_DEPTH, Cursor, Missing, check_depth

MAX_HOPS = 40
"""As on Linux."""

_WHOLE_FOLDER = "whole"
"""In the cache's key for the entries of all the shards of a folder together."""


class Unfollowable(InvalidInput):
    """A symlink leads out of its tree, or round in a circle."""


class WouldWait(Exception):
    """A tree that may not wait has come to a block that it cannot read without the node."""

    def __init__(self, wanted: WantedBlock, roots: Sequence[Cid]) -> None:
        self.wanted, self.roots = wanted, roots


class TreeEntry(NamedTuple):
    cid: Cid
    kind: EntryKind
    size: int
    """A file's bytes. If the file is one raw block, its folder's word is taken for that."""
    decoded: DecodedBlock | None
    """None unless it is dag-pb."""
    root: Cid
    trail: tuple[tuple[Cid, bytes, int], ...] = ()
    """For each step from the root: a folder, the name taken in it, and that link's size."""
    neighbours: Neighbours = alone

    @property
    def roots(self) -> list[Cid]:
        """A peer may provide any of these, and not the others."""
        return [self.root, *(folder for folder, _, _ in self.trail), self.cid]

    @property
    def path(self) -> str:
        """From the root's CID, with no symlink in it."""
        return "/".join([str(self.root), *(to_text(name) for _, name, _ in self.trail)])


class Tree:
    def __init__(self, blocks: BlockSource, *, may_wait: bool = True) -> None:
        self._blocks, self._cache, self._may_wait = blocks, blocks.cache, may_wait

    def top(self, root: Cid) -> TreeEntry:
        return self._describe(TreeEntry(root, "other", 0, None, root), None)

    def child(self, folder: TreeEntry, name: bytes) -> TreeEntry:
        """Raises NoSuchPath. A symlink is not followed."""
        try:
            if not (folder.decoded and (links := folder.decoded.folder) is not None):
                raise Missing(f"{folder.cid} is a {folder.kind}, so it has no {shown(name)} in it")
            if links.shards and (whole := self.known_links(folder.cid)) is not None:
                links = whole
            while (position := links.position_of(name)) is None:
                if not (shard := links.shard_for(name)):
                    raise Missing(f"there is no link named {shown(name)} under {folder.cid}")
                links = self._shard(*shard, links, folder)
        except FormatError as error:
            raise dag_error(folder.root, error) from None
        return self._linked(folder, links, links[position])

    def find(self, root: Cid, names: Sequence[bytes], *, follow: bool = True) -> TreeEntry:
        """Without `follow`, a symlink at the end of the path is given as itself."""
        if not names:
            return self.top(root)
        key = (root, *names[:-1])
        # A cached path holds no decoded block, which would then outlive its eviction.
        known = self._cache.folders.get(key)
        if known and (decoded := self._cache.decoded.get(known.cid)):
            folder = TreeEntry(known.cid, "directory", 0, decoded, root, known.trail)
        else:
            folder = self._walk(self.top(root), names[:-1])
            if folder.kind == "directory":
                self._cache.folders.put(key, TreeEntry(*folder[:3], None, root, folder.trail))
        if folder.kind == "other":
            return self._walk(self.top(root), names, follow)
        entry = self.child(folder, names[-1])
        return self.followed(entry) if follow and entry.kind == "symlink" else entry

    def followed(self, link: TreeEntry) -> TreeEntry:
        """What a symlink leads to. Raises Unfollowable or NoSuchPath."""
        if not link.trail:
            raise _unfollowable(link)
        return self._walk(self.top(link.root), [name for _, name, _ in link.trail])

    def links(self, folder: TreeEntry) -> FolderLinks:
        """All of a folder's links. The entries' own blocks are not read."""
        assert folder.decoded and folder.decoded.folder is not None
        try:
            links = self.known_links(folder.cid)
            if links is None:
                links = folder.decoded.folder
            if links.shards:
                links = FolderLinks.merged(list(self._all_shards(folder, links)))
                self._cache.decoded.put((folder.cid, _WHOLE_FOLDER), links)
            if links.unsafe_name is not None:
                raise unsafe_name(links.unsafe_name)
        except FormatError as error:
            raise dag_error(folder.root, error) from None
        return links

    def known_links(self, folder: Cid) -> FolderLinks | None:
        """As `links`, if they are in memory."""
        decoded = self._cache.decoded.get(folder)
        if decoded and decoded.folder is not None and not decoded.folder.shards:
            return decoded.folder  # type: ignore[no-any-return]
        return self._cache.decoded.get((folder, _WHOLE_FOLDER))

    def children(self, folder: TreeEntry) -> Iterator[TreeEntry]:
        """In name order. The first block of each entry that is not a raw block is fetched."""
        links = self.links(folder)
        self._blocks.prefetch(self._undescribed(links, 0), folder.roots)
        for link in links:
            if link.position % MAX_WANTED == 0:
                next_page = self._undescribed(links, link.position + MAX_WANTED)
                self._blocks.prefetch(next_page, folder.roots)
            yield self._linked(folder, links, link)

    def subfolders(self, folder: TreeEntry) -> Iterator[TreeEntry]:
        if self.links(folder).is_all_raw:
            return iter(())
        return (entry for entry in self.children(folder) if entry.kind == "directory")

    def undescribed(
        self, folder: TreeEntry, start: int = 0, count: int = MAX_WANTED
    ) -> list[WantedBlock]:
        """The blocks that are needed to tell the kinds and sizes of a page of entries."""
        return self._undescribed(self.links(folder), start, min(count, MAX_WANTED))

    def _undescribed(
        self, links: FolderLinks, start: int, count: int = MAX_WANTED
    ) -> list[WantedBlock]:
        page = () if links.is_all_raw else range(start, min(len(links), start + count))
        return [
            WantedBlock(cid, size)
            for _, cid, size, _ in map(links.__getitem__, page)
            if (cid.codec != RAW or size is None) and not self._cache.decoded.get(cid)
        ]

    def block(
        self, wanted: WantedBlock, neighbours: Neighbours, owner: TreeEntry, keep: bool = False
    ) -> bytes:
        """A block of `owner`'s DAG."""
        if (block := self._blocks.held(wanted.cid.multihash, keep)) is not None:
            return block
        if not self._may_wait and wanted.cid.inline is None:
            raise WouldWait(wanted, owner.roots)
        return self._blocks.obtain(wanted, neighbours, owner.roots, keep)

    def decode(self, wanted: WantedBlock, neighbours: Neighbours, owner: TreeEntry) -> DecodedBlock:
        """Raises FormatError."""
        cid = wanted.cid
        if (decoded := self._cache.decoded.get(cid)) is None:
            block = self.block(wanted, neighbours, owner)
            decoded = DecodedBlock(node := unixfs.decode(cid, block))
            self._cache.decoded.put(cid, decoded)
            if decoded.file is not None and node.data:  # Its bytes are likely to be read next.
                self._cache.blocks.put(cid.multihash, block)
        return decoded

    def _linked(self, folder: TreeEntry, links: FolderLinks, link: FolderLink) -> TreeEntry:
        name, cid, size, position = link
        trail = (*folder.trail, (folder.cid, name, size or 0))
        if len(trail) > MAX_DEPTH:
            raise dag_error(folder.root, FormatError(f"it nests more than {MAX_DEPTH} folders"))
        neighbours = partial(links.around, position)
        entry = TreeEntry(cid, "file", size or 0, None, folder.root, trail, neighbours)
        return entry if size and cid.codec == RAW else self._describe(entry, size)

    def _describe(self, entry: TreeEntry, declared: int | None) -> TreeEntry:
        """Fill in its kind and size from its block. A manifest stands for its content."""
        try:
            for depth in range(1, 1 << 16):
                check_depth(depth)
                wanted = WantedBlock(entry.cid, declared)
                if entry.cid.codec == DAG_PB:
                    with suppress(unixfs.NotUnixFS):
                        return _described(entry, self.decode(wanted, entry.neighbours, entry))
                block = self.block(wanted, entry.neighbours, entry, keep=True)
                if not (found := manifest.decode(entry.cid, block)):
                    break
                entry, declared = entry._replace(cid=found.content), None
        except FormatError as error:
            raise dag_error(entry.root, error) from None
        return entry._replace(kind="file" if entry.cid.codec == RAW else "other", size=len(block))

    def _walk(self, top: TreeEntry, names: Sequence[bytes], follow: bool = True) -> TreeEntry:
        stack, pending, hops = [top], list(reversed(names)), 0
        link = top
        while pending:
            if stack[-1].kind == "other":
                stack.append(self._inside_document(stack[-1], pending))
            elif (name := pending.pop()) == b"..":
                stack.pop()
            elif name not in (b"", b"."):
                stack.append(self.child(stack[-1], name))
            if stack and stack[-1].kind == "symlink" and (pending or follow):
                link, hops = stack.pop(), hops + 1
                assert link.decoded and link.decoded.target is not None
                pending += reversed(link.decoded.target.split(b"/"))
                if link.decoded.target.startswith(b"/") or hops > MAX_HOPS:
                    stack.clear()
            if not stack:
                raise _unfollowable(link)
        if stack[-1].kind == "symlink" and follow:
            raise _unfollowable(stack[-1])
        return stack[-1]

    def _inside_document(self, entry: TreeEntry, pending: list[bytes]) -> TreeEntry:
        """Take names off `pending` up to the next link of a block that is not UnixFS."""
        cursor = Cursor(entry.cid, pending[::-1], follow_manifests=False)
        try:
            is_last = cursor.feed(self.block(WantedBlock(entry.cid, None), entry.neighbours, entry))
        except FormatError as error:
            raise dag_error(entry.root, error) from None
        left = 0 if is_last else len(cursor.remainder)
        steps = ((entry.cid, name, 0) for name in reversed(pending[left:]))
        reached = TreeEntry(cursor.cid, "other", 0, None, entry.root, (*entry.trail, *steps))
        del pending[left:]
        return self._describe(reached, None)

    def _shard(
        self, wanted: WantedBlock, position: ShardPosition, parent: FolderLinks, folder: TreeEntry
    ) -> FolderLinks:
        if (links := self._cache.decoded.get((wanted.cid, position))) is None:
            block = self.block(wanted, parent.some_shards, folder)
            links = FolderLinks.of(unixfs.decode(wanted.cid, block), position)
            self._cache.decoded.put((wanted.cid, position), links)
        return links

    def _all_shards(self, folder: TreeEntry, top: FolderLinks) -> Iterator[FolderLinks]:
        level, seen = [top], set[Cid]()
        while level:
            yield from level
            below = [(*shard, parent) for parent in level for shard in parent.shards.values()]
            level = []
            for number, (wanted, position, parent) in enumerate(below):
                if wanted.cid in seen:  # A few blocks could otherwise make a listing endless.
                    raise FormatError(f"the directory shard {wanted.cid} is linked twice")
                seen.add(wanted.cid)
                if number % MAX_WANTED == 0:
                    soon = below[number : number + 4 * MAX_WANTED]
                    self._blocks.prefetch((each for each, _, _ in soon), folder.roots)
                level.append(self._shard(wanted, position, parent, folder))


def _described(entry: TreeEntry, decoded: DecodedBlock) -> TreeEntry:
    kind: EntryKind = "symlink" if decoded.file is None else "file"
    if decoded.folder is not None:
        kind = "directory"
    size = 0 if kind == "directory" else decoded.size
    return TreeEntry(entry.cid, kind, size, decoded, entry.root, entry.trail, entry.neighbours)


def _unfollowable(link: TreeEntry) -> Unfollowable:
    return Unfollowable(
        f"cannot read {link.path}: a symlink leads out of the content, or back to itself. "
        "Whoever added it can store what links lead to, with -L (follow_symlinks=True)."
    )
