"""A DAG, or a part of one, as a CAR stream."""

from collections.abc import AsyncGenerator, Sequence
from typing import Any, Literal

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.pinning import sized_links
from shoal._files.prefetch import DepthFirst, Step
from shoal._files.unpack_checks import ExpansionLimit, count_progress
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid, car, directory, unixfs

DagScope = Literal["block", "entity", "all"]


async def export_car(
    session: Session,
    entry: DagEntry,
    *,
    scope: DagScope = "all",
    entity_bytes: tuple[int, int | None] | None = None,
    dups: bool = False,
    identity_blocks: bool = False,
) -> AsyncGenerator[Buffer, None]:
    """Yield a CAR as a trustless gateway sends it: the path's blocks, then those in scope.

    The order is depth first. `entity_bytes` gives the first and last byte of a file; negative ones
    count from its end. With `identity_blocks`, an identity CID gets a section too. Kubo's `dag
    export` writes those, and a gateway must not.

    A CAR has no end mark, so one that stops between two sections looks complete. The last byte of
    each section is therefore held back until the next section is ready. After a failure the stream
    always ends inside a section, where the reader notices it.
    """
    selection = _select(entry, "entity" if entity_bytes else scope, entity_bytes)
    expansion, sent = ExpansionLimit(entry), set()
    session.progress.total_bytes = entry.dag_size if scope == "all" else None

    header = car.header([entry.cid])
    held_back = header[-1:]

    def sections(block: Block) -> tuple[Buffer, ...]:
        nonlocal held_back
        if block.cid in sent or (block.cid.inline is not None and not identity_blocks):
            return ()
        if not dups:
            sent.add(block.cid)
        count_progress(session.progress, len(block.data))
        prefix, data = held_back + car.section_prefix(block), memoryview(block.data)
        held_back = bytes(data[-1:]) or prefix[-1:]
        return (prefix, data[:-1]) if data else (prefix[:-1],)

    def already_sent(step: Step[Any]) -> bool:
        return step.cid in sent and selection.is_whole(step)

    yield header[:-1]
    for block in entry.path_blocks:
        for part in sections(block):
            yield part
    with dag_errors(entry.cid), DepthFirst(session, selection.top, entry.block) as walk:
        async for step, data in walk:
            if already_sent(step):
                continue
            children = selection.below(step, data)
            if dups and entry.node:  # Only UnixFS declares a size.
                expansion.count_block(step.cid, data, len(children))
            for part in sections(Block(step.cid, data)):
                yield part
            walk.descend(child for child in children if not already_sent(child))
    yield held_back


class _OneBlock:
    """Selects the blocks of a CAR. This one selects the top block; subclasses add more."""

    def __init__(self, top: Step[Any]) -> None:
        self.top = top

    def below(self, step: Step[Any], block: Buffer) -> Sequence[Step[Any]]:
        return ()

    def is_whole(self, step: Step[Any]) -> bool:
        """For a block that has been sent: whether everything in scope below it was sent too."""
        return True


class _Everything(_OneBlock):
    def below(self, step: Step[None], block: Buffer) -> Sequence[Step[None]]:
        return [Step(cid, None, size) for cid, size in sized_links(step.cid, block)]


class _Shards(_OneBlock):
    def below(self, step: Step[directory.ShardPosition], block: Buffer) -> Sequence[Step[Any]]:
        members = directory.members(unixfs.decode(step.cid, block), step.context)
        return [Step(link.cid, position) for link, position in members if position]


class _ByteRange(_OneBlock):
    def __init__(self, entry: DagEntry, start: int, end: int) -> None:
        super().__init__(Step(entry.cid, unixfs.Span(entry.cid, 0, entry.size)))
        self._start, self._end = start, end
        self._partly_sent: set[Cid] = set()  # Blocks sent with only some of their children.

    def below(self, step: Step[unixfs.Span], block: Buffer) -> Sequence[Step[unixfs.Span]]:
        span, node = step.context, unixfs.decode_span(step.context, block)
        if self._start <= span.offset and span.offset + span.size <= self._end:
            self._partly_sent.discard(span.cid)
        elif node.links:
            self._partly_sent.add(span.cid)
        spans = node.spans(span.offset, self._start, self._end)
        return [Step(child.cid, child, child.size) for child in spans]

    def is_whole(self, step: Step[unixfs.Span]) -> bool:
        return step.cid not in self._partly_sent


def _select(
    entry: DagEntry, scope: DagScope, entity_bytes: tuple[int, int | None] | None
) -> _OneBlock:
    if scope == "entity" and entry.kind == "file":
        first, last = entity_bytes or (0, None)
        start = max(0, entry.size + first) if first < 0 else first
        if last is not None and last < 0:
            last += entry.size
        return _ByteRange(entry, start, entry.size if last is None else last + 1)
    if scope == "entity" and entry.kind == "directory":
        return _Shards(Step(entry.cid, directory.TOP))
    top = Step(entry.cid, None)
    return _Everything(top) if scope == "all" else _OneBlock(top)
