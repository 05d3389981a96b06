"""Reading a DAG in the store, to see whether it is whole and how large it is."""

from collections.abc import Awaitable, Callable, Container, Sequence
from typing import NamedTuple

from shoal._dag import links as dag
from shoal._dag.walk import batched_by_size
from shoal._exchange.session import Session
from shoal._files.prefetch import InOrder, Step
from shoal._runtime import Environment
from shoal._store.interface import Store
from shoal_protocol import Buffer
from shoal_protocol.formats import Cid
from shoal_protocol.formats.links import LINKING_CODECS

LOOKUP_BLOCKS = 512
READ_BYTES = 4 * 1024 * 1024
MAX_REMEMBERED_BLOCKS = 100_000
"""Beyond this, a leaf that repeats or is shared is counted again. So a size is never too low."""


class DagReading(NamedTuple):
    size: int
    missing: Cid | None
    """One of the blocks that are not stored, or that failed their hash."""


async def read_dag(
    store: Store,
    env: Environment,
    root: Cid,
    *,
    every_block: bool,
    on_read: Callable[[int], Awaitable[None]],
    skip: Container[Cid] = (),
) -> DagReading:
    """Without `every_block`, a block that can have no links is only looked up.

    It goes on past a damaged block, since each read has the store drop what is damaged.
    """
    pending, seen = dag.blocks_to_store([root]), set[Cid]()
    total, missing = 0, None
    while pending:
        batch = [it for it in dict.fromkeys(pending[-LOOKUP_BLOCKS:]) if it not in seen]
        batch = [it for it in batch if it not in skip]
        del pending[-LOOKUP_BLOCKS:]
        if len(seen) < MAX_REMEMBERED_BLOCKS:
            seen.update(batch)
        if batch and not every_block:
            missing = await store.find_gone(batch) or missing
        to_read = []
        for cid, size in zip(batch, await store.sizes(batch) if batch else [], strict=True):
            total, missing = total + (size or 0), cid if size is None else missing
            if size and (every_block or cid.codec in LINKING_CODECS):
                to_read.append((cid, size))
        for cids, size in batched_by_size(to_read, READ_BYTES):
            blocks = await store.read(cids)
            missing = next((c for c, b in zip(cids, blocks, strict=True) if b is None), missing)
            if any(cid.codec in LINKING_CODECS for cid in cids):
                for parent, children in await env.offload(_links, cids, blocks):
                    seen.add(parent)
                    pending += children
            await on_read(size)
    return DagReading(total, missing)


def _links(cids: Sequence[Cid], blocks: Sequence[Buffer | None]) -> list[tuple[Cid, list[Cid]]]:
    pairs = zip(cids, blocks, strict=True)
    found = ((c, dag.children(c, b)) for c, b in pairs if b and c.codec in LINKING_CODECS)
    return [(cid, children) for cid, children in found if children]


async def shared_parts(session: Session, store: Store, new: Cid, old: Cid) -> set[Cid]:
    """Blocks of the stored DAG `old`, among them the tops of the parts that `new` shares with it.

    Both are descended level by level, and only where they differ. So the cost follows the change.
    """
    known: set[Cid] = set()
    old_level, new_level = dag.blocks_to_store([old]), dag.blocks_to_store([new])
    while old_level and new_level and len(known) + len(new_level) < MAX_REMEMBERED_BLOCKS:
        known.update(old_level)
        unchanged = set(new_level)
        old_parents = [it for it in old_level if it not in unchanged and it.codec in LINKING_CODECS]
        new_parents = [it for it in new_level if it not in known and it.codec in LINKING_CODECS]
        old_level, new_level = [], []
        for cid in old_parents if new_parents else ():
            [block] = await store.read([cid])
            if block and len(old_level) < MAX_REMEMBERED_BLOCKS:
                old_level += dag.children(cid, block)
        if old_level:
            with InOrder(session, (Step(cid, None) for cid in new_parents)) as blocks:
                async for step, data in blocks:
                    new_level += dag.children(step.cid, data)
                    if len(new_level) >= MAX_REMEMBERED_BLOCKS:
                        break
    return known.union(old_level)
