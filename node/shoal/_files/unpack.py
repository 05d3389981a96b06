"""Turning blocks, as they come from all branches at once, into writes."""

from collections.abc import Iterable, Iterator
from contextlib import aclosing
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

from shoal._files import tree
from shoal._files.entry import Entry
from shoal._files.failures import refusing, shown
from shoal._files.staging import Make, Staging, Write
from shoal._files.streams import BATCH_BLOCKS, Overlap
from shoal._files.walk import Step, Wide
from shoal._runtime.environment import Environment
from shoal._store.interface import Extent, Lease
from shoal.errors import CorruptData, InvalidInput, ShoalError
from shoal_protocol.buffers import Buffer
from shoal_protocol.formats import directory, unixfs
from shoal_protocol.formats.cid import RAW, Block, Cid
from shoal_protocol.formats.unixfs import Kind, Span

if TYPE_CHECKING:
    from shoal._exchange.session import Session

_RECOVERED_AT_ONCE = 16


class _Place(NamedTuple):
    path: bytes
    within: Span | directory.Position | None = None
    """For a block below an entry's first: which part of the file or directory it is."""


class Unpacking:
    """With a lease, it sees to it that the store has every block that the session did not put
    there: those recovered from an earlier run and, in place, all of them."""

    def __init__(
        self,
        env: Environment,
        session: "Session",
        staging: Staging,
        entry: Entry,
        lease: Lease | None,
        in_place: bool,
    ) -> None:
        self._env, self._staging, self._lease, self._in_place = env, staging, lease, in_place
        self._entry, self._progress = entry, session.progress
        self._allowance = tree.Allowance(max(entry.dag_size, entry.size))
        self._walk: Wide[_Place] = Wide(session)
        self._changes: list[Make | Write] = []
        self._blocks: list[Block] = []
        self._extents: list[Extent] = []
        self._size = 0

    async def run(self) -> int:
        """Gives the size of the files. What an interruption leaves, the next run builds on."""
        entry, staging, settled = self._entry, self._staging, False
        self._progress.total_bytes = entry.size
        try:
            # A tree's declared size includes its directory blocks, and need not be exact.
            least = entry.size if entry.kind == "file" else entry.size // 2
            await self._env.offload(staging.open, least)
            with refusing(entry.cid):
                await self._unpack(entry)
            await self._commit()
            settled = True
        except (CorruptData, InvalidInput):
            settled = True
            raise
        except ShoalError as error:
            if self._size:
                error.args = (
                    f"{str(error).rstrip('.')}. What came is in {shown(staging.folder)}; "
                    "run this again to go on from there.",
                )
            raise
        finally:
            resumable = not settled and (self._size > 0 or staging.resumed)
            await self._env.offload(staging.close, resumable)
        self._progress.total_bytes = self._size
        return self._size

    async def _unpack(self, entry: Entry) -> None:
        async with Overlap() as writes, aclosing(self._walk.batches()) as batches:
            batch: list[tuple[Step[_Place], int, Buffer]] | None
            batch = [(Step(entry.cid, _Place(b"")), 0, entry.block)]
            while batch is not None:
                for step, depth, block in batch:
                    if below := self._take(step, block):
                        missing = await self._recover(below) if self._staging.resumed else below
                        self._walk.add(missing, depth + 1)
                changes, self._changes = self._changes, []
                await writes.start(self._env.offload, self._staging.apply, changes)
                await self._store_blocks()
                batch = await anext(batches, None)

    def _take(self, step: Step[_Place], block: Buffer) -> Iterable[Step[_Place]] | None:
        """Queue what the block writes, and give the steps below it."""
        path, within = step.about
        if isinstance(within, Span):
            node, offset = unixfs.decode_span(within, block), within.offset
            if node.data:
                self._changes.append(Write(path, offset, node.data))
        else:
            node, offset = unixfs.decode(step.cid, block), 0
            if within is None:
                self._changes.append(Make(path, node))
        self._allowance.spend_node(step.cid, block, node)
        if self._in_place and step.cid.codec != RAW:
            self._blocks.append(Block(step.cid, block))
        if isinstance(within, directory.Position):
            return _members(path, node, within)
        if node.is_directory:
            tree.check_entries(node)
            return _members(path, node, directory.TOP)
        if node.kind is Kind.SYMLINK:
            tree.symlink_target(node)
            return None
        self._count(step.cid, path, offset, len(node.data))
        if not node.links:
            return None
        return (Step(span.cid, _Place(path, span), span.size) for span in node.spans(offset))

    def _count(self, cid: Cid, path: bytes, offset: int, size: int) -> None:
        self._size += size
        tree.advance(self._progress, size)
        if self._in_place and cid.codec == RAW and size:
            self._extents.append(Extent(cid, self._staging.destination + path, offset, size))

    async def _recover(self, steps: Iterable[Step[_Place]]) -> list[Step[_Place]]:
        """Take the leaves that an earlier run wrote, and give the steps that remain."""
        remaining, steps = [], iter(steps)
        while run := list(islice(steps, _RECOVERED_AT_ONCE)):
            for step, block in zip(run, await self._env.offload(self._look_for, run), strict=True):
                if block is None:
                    remaining.append(step)
                    continue
                self._take(step, block)
                self._changes.pop()  # Its bytes are there already.
                if self._lease and not self._in_place:
                    self._blocks.append(Block(step.cid, block))
            await self._store_blocks()
        return remaining

    def _look_for(self, steps: list[Step[_Place]]) -> list[Buffer | None]:
        found: list[Buffer | None] = []
        for cid, (path, within), size, _ in steps:
            offset = within.offset if isinstance(within, Span) else 0
            is_shard = isinstance(within, directory.Position)
            found.append(None if is_shard else self._staging.recover(cid, path, offset, size or 0))
        return found

    async def _store_blocks(self) -> None:
        if self._lease and self._blocks:
            await self._lease.put(self._blocks)
            self._blocks = []

    async def _commit(self) -> None:
        # A pin is about to rest on these files, so they must outlast a power cut.
        skip = len(self._staging.destination)
        files = list(dict.fromkeys(extent.path[skip:] for extent in self._extents))
        await self._env.offload(self._staging.sync, files)
        await self._env.offload(self._staging.commit)
        if self._lease:
            for start in range(0, len(self._extents), BATCH_BLOCKS):
                await self._lease.put_extents(self._extents[start : start + BATCH_BLOCKS])


def _members(
    path: bytes, node: unixfs.Node, position: directory.Position
) -> Iterator[Step[_Place]]:
    for (cid, name, size), shard in directory.members(node, position):
        if shard:
            yield Step(cid, _Place(path, shard))
        elif name and tree.is_plain_name(name):
            yield Step(cid, _Place(path + b"/" + name), size)
        else:
            raise tree.unsafe_name(name or b"")
