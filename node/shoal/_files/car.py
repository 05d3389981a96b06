"""A DAG, or a part of one, as a CAR stream."""

from collections.abc import AsyncGenerator, Sequence
from typing import Any, Literal

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry
from shoal._files.failures import refusing
from shoal._files.pinning import sized_links
from shoal._files.prefetch import DepthFirst, Step
from shoal._files.safety import ExpansionLimit, advance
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
