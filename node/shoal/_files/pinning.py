"""Fetching a whole DAG into the store, and keeping it."""

from collections.abc import AsyncIterator, Container, Iterator
from contextlib import aclosing, asynccontextmanager
from typing import Unpack

from shoal._dag.links import is_dag_pb_leaf
from shoal._exchange.session import Session
from shoal._exchange.session_state import FetchOptions
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.paths import Target
from shoal._files.prefetch import Step
from shoal._files.resolver import PathResolver, resolve
from shoal._files.tree_walk import TreeWalk
from shoal._files.unpack_checks import count_progress
from shoal._runtime import Emitter, Environment
from shoal._store.interface import Lease, PinRecord, Store
from shoal_protocol import Buffer
from shoal_protocol.formats import DAG_PB, Cid, dagpb
from shoal_protocol.formats.links import LEAF_CODECS, links_of

_SMALL_LEAF_BYTES = 16 * 1024
"""A tree may have millions of these. Reading one twice costs less than remembering them all."""


class Pinner:
    def __init__(
        self, store: Store, resolver: PathResolver, env: Environment, on_stored: Emitter[Cid]
    ) -> None:
        self._store, self._resolver, self._env, self._on_stored = store, resolver, env, on_stored

    async def pin(
        self,
        target: Target,
        *,
        name: str = "",
        ttl: float | None = None,
        exact: bool = False,
        **fetch: Unpack[FetchOptions],
    ) -> PinRecord:
        """Fetches what is missing, and returns once all of it is durable.

        If `exact`, no manifest is followed, and the pin is not named after the path.
        """
        root, segments, _ = await self._resolver.locate(target, fetch)
        renewing = not segments and await self._store.find_pin(root)
        async with (
            leased(self._store, copying=not renewing) as lease,
            self._resolver.sessions.open(lease=lease, **fetch) as session,
        ):
            entry = await resolve(session, root, segments, follow_manifests=not exact)
            entry.name = "" if exact else entry.name
            await fetch_whole(session, entry)
            return await self.keep(lease, entry, name=name, ttl=ttl)

    async def restore(self, pin: PinRecord, **fetch: Unpack[FetchOptions]) -> PinRecord:
        """Fetch again what a pin has lost. It keeps its name, its manifests and its expiry."""
        async with (
            leased(self._store, copying=False) as lease,
            self._resolver.sessions.open(lease=lease, **fetch) as session,
        ):
            await fetch_whole(session, await resolve(session, pin.cid, follow_manifests=False))
            for manifest in pin.manifests:
                session.add_root(manifest)
                await session.get(manifest)
            ttl = None if pin.expires is None else max(0, pin.expires - self._env.wall_time())
            return await lease.pin(
                pin.cid,
                name=pin.name,
                size=pin.size,
                ttl=ttl,
                manifests=pin.manifests,
                automatic=pin.automatic,
            )

    async def keep(
        self, lease: Lease, entry: DagEntry, *, name: str = "", ttl: float | None = None
    ) -> PinRecord:
        """Pin content that the lease holds, along with any manifest that led to it."""
        manifests = [entry.manifest] if entry.manifest else []
        made = await lease.pin(
            entry.cid, name=name or entry.name, size=entry.size, ttl=ttl, manifests=manifests
        )
        for root in (entry.cid, *manifests):
            self._on_stored.emit(root)
        return made


@asynccontextmanager
async def leased(
    store: Store, *, copying: bool = True, all_or_nothing: bool = False
) -> AsyncIterator[Lease]:
    """Hold a lease on the store for the duration of the `with` block.

    If the block fails, what was stored stays as cache, so that a second try can resume. With
    `all_or_nothing` it is removed instead.
    """
    lease, failed = store.lease(copying=copying), True
    try:
        yield lease
        failed = False
    finally:
        await lease.release(discard=failed and all_or_nothing)


async def fetch_whole(session: Session, entry: DagEntry, skip: Container[Cid] = ()) -> None:
    """Fetch every missing block under the entry. Only blocks that can hold links are read.
    The DAGs in `skip`, which are of version 1, are known to be here.

    Raises UnreadableLinks if a block has a codec whose links Shoal cannot read.
    """
    progress, visited = session.progress, {entry.cid}
    progress.total_bytes, progress.done_bytes = entry.dag_size, len(entry.block)
    progress.done_blocks += 1

    def steps(cid: Cid, block: bytes) -> Iterator[Step[bool]]:
        # This generator decodes the block only when the walk reaches it. A whole level of the
        # DAG may be waiting, and decoded links take many times the memory of their block.
        for child, size, named in _links(cid, block):
            if skip and child.v1() in skip:
                continue
            if child.codec in LEAF_CODECS:
                yield Step(child, False, size, read=False)
            elif child not in visited:
                visited.add(child)
                yield Step(child, named, size)

    walk = TreeWalk[bool](session, may_list=bool)
    with dag_errors(entry.cid):
        walk.add(steps(entry.cid, bytes(entry.block)), 1)
        async with aclosing(walk.batches()) as batches:
            async for batch in batches:
                progress.done_blocks += len(batch)
                for step, depth, block in batch:
                    count_progress(progress, len(block) or step.block_size or 0)
                    if step.read and not is_dag_pb_leaf(step.cid, block):
                        walk.add(steps(step.cid, bytes(block)), depth + 1)
                    elif step.read and len(block) <= _SMALL_LEAF_BYTES:
                        visited.discard(step.cid)
    progress.total_bytes = progress.done_bytes  # Less than declared where blocks repeat.


def sized_links(cid: Cid, block: Buffer) -> list[tuple[Cid, int | None]]:
    return [(child, size) for child, size, _ in _links(cid, block)]


def _links(cid: Cid, block: Buffer) -> list[tuple[Cid, int | None, bool]]:
    """Each link, its declared size, and whether it has a name, as the links of a folder do."""
    if cid.codec == DAG_PB:
        links = dagpb.decode(block).links
        return [(link.cid, link.tsize or None, bool(link.name)) for link in links]
    return [(child, None, False) for child in links_of(cid, block)]
