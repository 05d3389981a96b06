"""DAGs into and out of CAR files, as streams."""

import os
from collections.abc import AsyncGenerator, Sequence
from contextlib import ExitStack, aclosing
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from shoal._dag.links import UnreadableLinks
from shoal._files.entry import DagEntry, resolve
from shoal._files.failures import file_error, refusing
from shoal._files.importing.importer import all_or_nothing
from shoal._files.pinning import complete, keep, sized_links
from shoal._files.prefetch import DepthFirst, Step
from shoal._files.safety import ExpansionLimit, advance
from shoal._files.streams import BATCH_BYTES, Input, InputStream, Pipeline, pieces_of
from shoal._runtime.progress import ProgressState
from shoal._store.interface import Lease
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import car, directory, unixfs
from shoal_protocol.formats.cid import Block, Cid

if TYPE_CHECKING:
    from shoal._exchange.session import Session
    from shoal._node import Core

DagScope = Literal["block", "entity", "all"]


class ImportedCar(NamedTuple):
    roots: list[Cid]
    """Now pinned."""
    incomplete: list[Cid]
    """Roots not known to have all their blocks. They are not pinned; the blocks stay as cache."""
    blocks: int
    size: int
    unreadable: dict[Cid, str]
    """Those of the incomplete roots under which some links cannot be read, with the reason."""


async def export_car(
    session: "Session",
    entry: DagEntry,
    *,
    scope: DagScope = "all",
    entity_bytes: tuple[int, int | None] | None = None,
    dups: bool = False,
    identity_blocks: bool = False,
) -> AsyncGenerator[Buffer, None]:
    """The blocks along the path, then those in scope, depth first: a trustless gateway's CAR.

    `entity_bytes` gives the first and last byte of a file; negative ones count from its end.
    With `identity_blocks`, an identity CID gets a section too. Kubo's `dag export` writes those,
    and a gateway must not.

    A CAR has no end mark, so one that stops between two sections looks whole. The last byte of each
    section is therefore held back until the next is ready, and a failure always stops within one.
    """
    selection = _select(entry, "entity" if entity_bytes else scope, entity_bytes)
    allowance, sent = ExpansionLimit(max(entry.dag_size, entry.size)), set()
    session.progress.total_bytes = entry.dag_size if scope == "all" else None

    header = car.header([entry.cid])
    held_back = header[-1:]

    def sections(block: Block) -> tuple[Buffer, ...]:
        nonlocal held_back
        if block.cid in sent or (block.cid.inline is not None and not identity_blocks):
            return ()
        if not dups:
            sent.add(block.cid)
        advance(session.progress, len(block.data))
        prefix, data = held_back + car.section_prefix(block), memoryview(block.data)
        held_back = bytes(data[-1:]) or prefix[-1:]
        return (prefix, data[:-1]) if data else (prefix[:-1],)

    yield header[:-1]
    for part in (part for block in entry.trail for part in sections(block)):
        yield part
    with refusing(entry.cid), DepthFirst(session, selection.top, entry.block) as walk:
        async for step, data in walk:
            if step.cid in sent and selection.is_whole(step):
                continue
            children = selection.below(step, data)
            if dups and entry.node:  # Only UnixFS declares a size.
                allowance.spend(step.cid, data, len(children))
            for part in sections(Block(step.cid, data)):
                yield part
            walk.descend(
                child for child in children if not (child.cid in sent and selection.is_whole(child))
            )
    yield held_back


class _OneBlock:
    def __init__(self, top: Step[Any]) -> None:
        self.top = top

    def below(self, step: Step[Any], block: Buffer) -> Sequence[Step[Any]]:
        return ()

    def is_whole(self, step: Step[Any]) -> bool:
        """Whether, its block having been sent, all that is in scope under it has been too."""
        return True


class _Everything(_OneBlock):
    def below(self, step: Step[None], block: Buffer) -> Sequence[Step[None]]:
        return [Step(cid, None, size) for cid, size in sized_links(step.cid, block)]


class _Shards(_OneBlock):
    def below(self, step: Step[directory.ShardPosition], block: Buffer) -> Sequence[Step[Any]]:
        members = directory.members(unixfs.decode(step.cid, block), step.about)
        return [Step(link.cid, position) for link, position in members if position]


class _ByteRange(_OneBlock):
    def __init__(self, entry: DagEntry, start: int, end: int) -> None:
        super().__init__(Step(entry.cid, unixfs.Span(entry.cid, 0, entry.size)))
        self._start, self._end = start, end
        self._cut: set[Cid] = set()  # Sent with only some of their children.

    def below(self, step: Step[unixfs.Span], block: Buffer) -> Sequence[Step[unixfs.Span]]:
        span, node = step.about, unixfs.decode_span(step.about, block)
        if self._start <= span.offset and span.offset + span.size <= self._end:
            self._cut.discard(span.cid)
        elif node.links:
            self._cut.add(span.cid)
        spans = node.spans(span.offset, self._start, self._end)
        return [Step(child.cid, child, child.size) for child in spans]

    def is_whole(self, step: Step[unixfs.Span]) -> bool:
        return step.cid not in self._cut


def _select(
    entry: DagEntry, scope: DagScope, entity_bytes: tuple[int, int | None] | None
) -> _OneBlock:
    if scope == "entity" and entry.kind == "file":
        first, last = entity_bytes or (0, None)
        start = max(0, entry.size + first) if first < 0 else first
        end = entry.size if last is None else (entry.size + last if last < 0 else last) + 1
        return _ByteRange(entry, start, end)
    if scope == "entity" and entry.kind == "directory":
        return _Shards(Step(entry.cid, directory.TOP))
    return (_Everything if scope == "all" else _OneBlock)(Step(entry.cid, None))


async def import_car(
    core: "Core", source: Input, *, progress: ProgressState | None = None
) -> ImportedCar:
    """An archive that is altered or cut short pins nothing, and leaves no block behind."""
    progress = progress or ProgressState()
    async with all_or_nothing(core.store) as lease:
        with ExitStack() as files:
            if isinstance(source, str | os.PathLike):
                path = os.fsencode(source)
                try:
                    source = files.enter_context(open(path, "rb", buffering=0))
                except OSError as error:
                    raise file_error("read", path, error) from None
                progress.total_bytes = os.fstat(source.fileno()).st_size or None
            roots, blocks, size = await _unpack(core, lease, source, progress)
        whole, unreadable = {}, {}
        for root in roots:
            try:
                if entry := await _whole(core, lease, root):
                    whole[root] = entry
            except UnreadableLinks as error:
                unreadable[root] = error.reason
        for entry in whole.values():
            await keep(core, lease, entry)
    incomplete = [root for root in dict.fromkeys(roots) if root not in whole]
    return ImportedCar(list(whole), incomplete, blocks, size, unreadable)


async def _unpack(
    core: "Core", lease: Lease, source: InputStream, progress: ProgressState
) -> tuple[list[Cid], int, int]:
    reader, count, size = car.CarReader(), 0, 0
    try:
        async with (
            Pipeline() as writes,
            aclosing(pieces_of(core.env, source, BATCH_BYTES)) as parts,
        ):
            async for piece in parts:
                blocks = await core.env.offload(reader.feed, piece)
                await writes.start(lease.put, blocks)
                count, size = count + len(blocks), size + sum(len(block.data) for block in blocks)
                progress.done_bytes += len(piece)
        return reader.finish(), count, size
    except FormatError as error:
        kind = CorruptData if isinstance(error, car.Altered) else InvalidInput
        raise kind(f"not a sound CAR file: {error}. Nothing was pinned; get it again.") from None


async def _whole(core: "Core", lease: Lease, root: Cid) -> DagEntry | None:
    try:
        async with core.session(local=True, lease=lease) as session:
            entry = await resolve(session, root)
            await complete(session, entry)
    except NotFound:
        return None
    return entry
