"""The links of any block, by name, as `ipfs ls` and `ipfs refs` list them."""

import sys
from collections.abc import AsyncGenerator
from contextlib import aclosing
from typing import NamedTuple

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.listing import entries
from shoal._files.prefetch import DepthFirst, InOrder, Step
from shoal_protocol import Buffer
from shoal_protocol.formats import DAG_PB, Cid, dagpb, unixfs
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.links import LEAF_CODECS, links_of


class Ref(NamedTuple):
    parent: Cid
    link: Link
    depth: int


def named_links(cid: Cid, block: Buffer) -> list[Link]:
    if cid.codec == DAG_PB:
        return dagpb.decode(block).links
    return [Link(child) for child in links_of(cid, block)]


async def children(
    session: Session, entry: DagEntry, *, details: bool
) -> AsyncGenerator[tuple[Link, unixfs.FsNode | None], None]:
    """A directory's entries in name order, or the links of any other block.

    With `details`, each dag-pb child is fetched, and comes with its node.
    """
    with dag_errors(entry.cid):
        if entry.kind == "directory":
            async with aclosing(entries(session, entry, sort_up_to=sys.maxsize)) as listed:
                links = [link async for link in listed]
        else:
            links = named_links(entry.cid, entry.block)
        wanted = (link for link in links if details and link.cid.codec == DAG_PB)
        with InOrder(session, (Step(link.cid, None, link.tsize) for link in wanted)) as blocks:
            for link in links:
                if details and link.cid.codec == DAG_PB:
                    yield link, DagEntry.of(link.cid, (await anext(blocks))[1]).node
                else:
                    yield link, None


class RefWalk:
    """Gives links depth first, each once its block is here. One walk can cover several roots."""

    def __init__(self, max_depth: int | None, unique: bool) -> None:
        self._max_depth, self._unique = max_depth, unique
        self._seen_at: dict[Cid, int] = {}
        """If unique: the least depth at which each block was met."""

    async def under(self, session: Session, root: Cid) -> AsyncGenerator[Ref, None]:
        top = Step(root, Ref(root, Link(root), 0))
        with dag_errors(root), DepthFirst(session, top, await session.get(root)) as walk:
            async for step, block in walk:
                ref = step.context
                if ref.depth:
                    if self._is_covered(ref):
                        continue
                    if step.cid not in self._seen_at:
                        yield ref
                    if self._unique:
                        self._seen_at[step.cid] = ref.depth
                if step.read and ref.depth != self._max_depth:
                    links = named_links(step.cid, block)
                    below = (Ref(step.cid, link, ref.depth + 1) for link in links)
                    walk.descend(self._step(ref) for ref in below if not self._is_covered(ref))

    def _step(self, ref: Ref) -> Step[Ref]:
        cid = ref.link.cid
        read = cid.codec not in LEAF_CODECS and ref.depth != self._max_depth
        return Step(cid, ref, ref.link.tsize, read)

    def _is_covered(self, ref: Ref) -> bool:
        """Whether all that lies under it, within the depth, has been given."""
        if (depth := self._seen_at.get(ref.link.cid)) is None:
            return False
        return self._max_depth is None or depth <= ref.depth
