"""The bytes of a file, or of a range of it, with the blocks that come next fetched ahead."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial

from shoal._files.block_places import MAX_WANTED, WantedBlock
from shoal._files.failures import dag_error
from shoal._files.paths import ContentPath, root_target
from shoal._operations.blocks import ResolveRoot
from shoal._paths import to_bytes
from shoal._reader.blocks import BlockSource, Neighbours, alone
from shoal._reader.decoded import DecodedBlock, FileLinks, FolderLinks
from shoal._reader.loader import BlockLoader
from shoal._reader.read_ahead import MAX_AHEAD_BYTES, FileStream, FolderOrder, stream_for
from shoal._reader.tree import Tree, TreeEntry, WouldWait
from shoal.errors import ShoalError, ShoalWarning
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import MAX_BLOCK_BYTES, RAW, Cid, unixfs
from shoal_protocol.formats.path_cursor import MAX_DEPTH, check_depth
from shoal_protocol.formats.unixfs import Span

MAX_AHEAD_BLOCKS = 4 * MAX_WANTED
KERNEL_SLACK_BYTES = 512 * 1024
"""The kernel has several reads of one stream under way, and they may come in any order."""
WATCHED_READS = 8192
"""The order of reads in a folder is watched for so many reads after one has needed the network."""

_reads_are_planned = ContextVar("reads_are_planned", default=False)


@contextmanager
def planned_reads() -> Iterator[None]:
    """For a caller that fetches ahead by its own list, so that no guesses are added to that."""
    token = _reads_are_planned.set(True)
    try:
        yield
    finally:
        _reads_are_planned.reset(token)


class Reader:
    def __init__(self, blocks: BlockSource) -> None:
        self.blocks, self.tree = blocks, Tree(blocks)
        self._cache = blocks.cache
        self.held_tree = Tree(blocks, may_wait=False)
        """Raises WouldWait where `tree` would ask the node."""
        self._slack = KERNEL_SLACK_BYTES if blocks.options.for_kernel else 0
        self._loader = BlockLoader(blocks) if blocks.options.for_kernel else None
        self._fetches_seen = self._reads_to_watch = 0

    @property
    def max_ahead_bytes(self) -> int:
        """If the node has no room for the blocks that are fetched ahead, they wait in memory."""
        return min(MAX_AHEAD_BYTES, max(MAX_BLOCK_BYTES, self._cache.blocks.limit // 2))

    def resolve(self, name: str) -> ContentPath:
        """What a name stands for now. Its root is a CID."""
        peers, timeout, _ = self.blocks.options
        found = self.blocks.call(ResolveRoot(root_target(name), peers=peers, timeout=timeout))
        for warning in found.get("warnings", ()):
            warnings.warn(warning, ShoalWarning, stacklevel=1)
        return ContentPath(Cid.parse(found["root"]), tuple(map(to_bytes, found["segments"])))

    def whole_block(self, file: TreeEntry, keep: bool = False) -> bytes:
        """All of a file that is one raw block, whatever size its folder declares."""
        self._note_read(file, file.size)
        return self.tree.block(WantedBlock(file.cid, file.size), file.neighbours, file, keep)

    def read(self, file: TreeEntry, start: int, end: int) -> bytes:
        """A range that runs past the end is cut short there."""
        if min(end, file.size) - start <= MAX_AHEAD_BYTES:
            return b"".join(self.pieces(file, start, end))
        whole = io.BytesIO()  # It grows in place, where a join would need the memory twice.
        for piece in self.pieces(file, start, end):
            whole.write(piece)
        return whole.getvalue()

    def pieces(
        self, file: TreeEntry, start: int, end: int, one_block: bool = False
    ) -> Iterator[Buffer]:
        """As `read`, with a piece from each block. With `one_block`, only the first piece."""
        if start >= (end := min(end, file.size)):
            return
        if one_block:
            end = min(end, self._end_of_block(file, start))
        self._note_read(file, end - start)
        whole = Span(file.cid, 0, file.size)
        stream = None
        if file.decoded and file.decoded.file:  # It has parts.
            if (streams := self._cache.patterns.get(file.cid)) is None:
                self._cache.patterns.put(file.cid, streams := [])
            stream = stream_for(streams, start, end, self._slack)
        try:
            yield from self._pieces(file, whole, file.neighbours, start, end, stream, 0)
        except FormatError as error:
            raise dag_error(file.root, error) from None

    def _pieces(
        self,
        file: TreeEntry,
        span: Span,
        neighbours: Neighbours,
        start: int,
        end: int,
        stream: FileStream | None,
        depth: int,
    ) -> Iterator[Buffer]:
        """`span`, `start` and `end` all count from the start of the file."""
        check_depth(depth)
        cid, offset, size = span
        wanted = WantedBlock(cid, size)
        links = None
        if cid.codec != RAW:
            decoded = file.decoded if not depth else self.tree.decode(wanted, neighbours, file)
            links = _checked(span, decoded)
        own_bytes = size if links is None else links.own_bytes
        first, last = max(0, start - offset), min(own_bytes, end - offset)
        if first < last:
            # A block that is read to its end is unlikely to be needed again.
            block = self.tree.block(wanted, neighbours, file, keep=last < own_bytes)
            is_plain = links is None and len(block) == size
            data = block if is_plain else unixfs.decode_span(span, block).data
            yield data if last - first == own_bytes else memoryview(data)[first:last]
        if links:
            for position in links.positions(start - offset, end - offset):
                child_cid, child_offset, child_size = links[position]
                child = Span(child_cid, offset + child_offset, child_size)
                if stream:
                    self._fetch_ahead(file, stream, child, end)
                    if self._loader and stream.ahead and stream.loaded_from != child.offset:
                        stream.loaded_from = child.offset
                        self._loader.load(links, position + 1)
                around = partial(links.around, position)
                yield from self._pieces(file, child, around, start, end, stream, depth + 1)

    def _end_of_block(self, file: TreeEntry, start: int) -> int:
        """Where the block that holds this byte ends, or the smallest branch that is in memory."""
        base, end, decoded = 0, file.size, file.decoded
        for _ in range(MAX_DEPTH):
            if not (decoded and (links := decoded.file)):
                break
            if not (positions := links.positions(start - base, start - base + 1)):
                return max(start + 1, min(end, base + links.own_bytes))
            cid, offset, size = links[positions[0]]
            base, end = base + offset, base + offset + size
            decoded = None if cid.codec == RAW else self._cache.decoded.get(cid)
        return end

    def _fetch_ahead(self, file: TreeEntry, stream: FileStream, current: Span, end: int) -> None:
        """Keep the blocks after `current` asked for: the rest of this read, and the read-ahead."""
        if stream.generation != self._cache.generation:
            stream.generation = self._cache.generation
            stream.requested = min(stream.requested, current.offset)
        start = max(current.offset, stream.requested)
        goal = min(file.size, end + stream.ahead, current.offset + self.max_ahead_bytes)
        if goal <= max(start, current.offset + current.size) or not self.blocks.can_prefetch:
            return
        if current.size > MAX_BLOCK_BYTES:  # A branch. Its first part will come here next.
            return
        if stream.requested - current.offset > (goal - current.offset) // 2:
            return  # Wait until there is enough for a large request.
        wanted, stream.requested = self.blocks_of(file, start, goal)
        self.blocks.prefetch(wanted, file.roots)

    def blocks_of(self, file: TreeEntry, start: int, end: int) -> tuple[list[WantedBlock], int]:
        """The blocks that a range needs, as far as is known without waiting.

        Also gives the offset up to which that list is complete.
        """
        wanted: list[WantedBlock] = []
        spans = [Span(file.cid, 0, file.size)]
        reached, is_complete = start, True
        for step in range(MAX_AHEAD_BLOCKS):
            if not spans:
                break
            cid, offset, size = span = spans.pop()
            is_inside = start <= offset and offset + size <= end
            if cid.codec == RAW or (step and is_inside and size <= MAX_BLOCK_BYTES):
                wanted.append(WantedBlock(cid, size, deep=True))
                reached = offset + size if is_complete else reached
                continue
            node = WantedBlock(cid, size)
            try:
                decoded = self.held_tree.decode(node, alone, file) if step else file.decoded
                links = _checked(span, decoded)
            except WouldWait:
                wanted.append(node)
                is_complete = False
                continue
            except FormatError:  # It is reported if the reader gets that far.
                break
            if start < offset + links.own_bytes:
                wanted.append(node)
                reached = offset + links.own_bytes if is_complete else reached
            positions = links.positions(start - offset, end - offset)[:MAX_AHEAD_BLOCKS]
            children = (links[position] for position in reversed(positions))
            spans += (Span(child, offset + at, length) for child, at, length in children)
        return wanted, reached

    def _note_read(self, file: TreeEntry, size: int) -> None:
        """Fetch ahead in each folder on the file's path that is being read in order."""
        if self._fetches_seen != self._cache.fetches:
            self._fetches_seen, self._reads_to_watch = self._cache.fetches, WATCHED_READS
        if self._reads_to_watch <= 0 or _reads_are_planned.get():
            return
        self._reads_to_watch -= 1
        for depth, (folder, name, declared) in enumerate(file.trail):
            if (order := self._cache.patterns.get((folder,))) is None:
                self._cache.patterns.put((folder,), order := FolderOrder())
            links = self.tree.known_links(folder)
            with order.lock:
                if not (order.note(name, declared, size, links) and self.blocks.can_prefetch):
                    continue
                if links is None and order.is_worth_listing(self._cache.decoded.get(folder)):
                    links = self._links_if_held(file, depth)
                wanted = [] if links is None else order.ahead(name, links)
            self.blocks.prefetch(wanted, file.roots[: depth + 2])

    def _links_if_held(self, file: TreeEntry, depth: int) -> FolderLinks | None:
        """Of the sharded folder at this depth of the file's path. Missing shards are asked for."""
        cid = file.trail[depth][0]
        if decoded := self._cache.decoded.get(cid):
            folder = TreeEntry(cid, "directory", 0, decoded, file.root, file.trail[:depth])
            with suppress(WouldWait, ShoalError):
                return self.held_tree.links(folder)
        return None


def _checked(span: Span, decoded: DecodedBlock | None) -> FileLinks:
    if not decoded or decoded.file is None:
        raise FormatError(f"{span.cid} is in the middle of a file, but is no part of one")
    if decoded.size != span.size:
        raise FormatError(f"{span.cid} has {decoded.size} bytes, but its parent says {span.size}")
    return decoded.file
