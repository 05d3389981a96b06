"""Fetching a whole DAG into the store, and keeping it."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import aclosing, asynccontextmanager
from typing import TYPE_CHECKING

from shoal._dag import links as dag
from shoal._files.entry import DagEntry, resolve
from shoal._files.failures import refusing
from shoal._files.paths import Target, locate
from shoal._files.prefetch import AnyOrder, Step
from shoal._files.safety import advance
from shoal._runtime.progress import ProgressState
from shoal._store.interface import Lease, PinRecord, Store
from shoal_protocol.buffers import Buffer
from shoal_protocol.formats import dagpb
from shoal_protocol.formats.cid import DAG_PB, Cid
from shoal_protocol.formats.links import LEAF_CODECS, links_of
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._exchange.session import Session
    from shoal._node import Core


async def pin(
    core: "Core",
    target: Target,
    *,
    name: str = "",
    ttl: float | None = None,
    timeout: float = 30.0,
    peers: Sequence[Multiaddr] = (),
    progress: ProgressState | None = None,
) -> PinRecord:
    """Fetches what is missing, and returns once all of it is durable."""
    root, segments = await locate(core, target, timeout)
    renewing = not segments and await core.store.find_pin(root)
    async with _fetching(core, timeout, peers, progress, not renewing) as (lease, session):
        entry = await resolve(session, root, segments)
        await complete(session, entry)
        return await keep(core, lease, entry, name=name, ttl=ttl)


async def restore(
    core: "Core",
    damaged: PinRecord,
    *,
    timeout: float = 30.0,
    peers: Sequence[Multiaddr] = (),
    progress: ProgressState | None = None,
) -> PinRecord:
    """Fetch again what a pin has lost. It keeps its name, its manifests and its expiry."""
    async with _fetching(core, timeout, peers, progress, False) as (lease, session):
        await complete(session, await resolve(session, damaged.cid, follow_manifests=False))
        for manifest in damaged.manifests:
            session.anchor(manifest)
            await session.get(manifest)
        ttl = None if damaged.expires is None else max(0, damaged.expires - core.env.wall_time())
        return await lease.pin(
            damaged.cid, name=damaged.name, size=damaged.size, ttl=ttl, manifests=damaged.manifests
        )


@asynccontextmanager
async def leased(store: Store, copying: bool) -> AsyncIterator[Lease]:
    """A lease whose blocks stay as cache if the work fails, so that a second try resumes."""
    lease = store.lease(copying=copying)
    try:
        yield lease
    finally:
        await lease.release()


@asynccontextmanager
async def _fetching(
    core: "Core",
    timeout: float,
    peers: Sequence[Multiaddr],
    progress: ProgressState | None,
    copying: bool,
) -> AsyncIterator[tuple[Lease, "Session"]]:
    async with (
        leased(core.store, copying) as lease,
        core.session(timeout=timeout, peers=peers, lease=lease, progress=progress) as session,
    ):
        yield lease, session


async def keep(
    core: "Core", lease: Lease, entry: DagEntry, *, name: str = "", ttl: float | None = None
) -> PinRecord:
    """One pin, on the content. It also keeps the manifest that led there."""
    manifests = [entry.manifest] if entry.manifest else []
    made = await lease.pin(
        entry.cid, name=name or entry.name, size=entry.size, ttl=ttl, manifests=manifests
    )
    for root in (entry.cid, *manifests):
        core.stored(root)
    return made


async def complete(session: "Session", entry: DagEntry) -> None:
    """Make sure of every block under the entry. Only those that can hold links are read.

    Raises dag.UnreadableLinks where it cannot tell which blocks those are.
    """
    progress, visited = session.progress, {entry.cid}
    progress.total_bytes, progress.done_bytes = entry.dag_size, len(entry.block)

    def steps(cid: Cid, block: bytes) -> Iterator[Step[None]]:
        # A whole level of branches may wait here, and decoded links take many times the room.
        for child, size in sized_links(cid, block):
            if child.codec in LEAF_CODECS:
                yield Step(child, None, size, read=False)
            elif child not in visited:
                visited.add(child)
                yield Step(child, None, size)

    walk: AnyOrder[None] = AnyOrder(session)
    with refusing(entry.cid):
        walk.add(steps(entry.cid, bytes(entry.block)), 1)
        async with aclosing(walk.batches()) as batches:
            async for batch in batches:
                for step, depth, block in batch:
                    advance(progress, len(block) or step.block_size or 0)
                    if sized_links(step.cid, block):
                        walk.add(steps(step.cid, bytes(block)), depth + 1)
    progress.total_bytes = progress.done_bytes  # Less than declared where blocks repeat.


def sized_links(cid: Cid, block: Buffer) -> list[tuple[Cid, int | None]]:
    if cid.codec == DAG_PB:
        return [(link.cid, link.tsize or None) for link in dagpb.decode(block).links]
    with dag.refusing_opaque():
        return [(child, None) for child in links_of(cid, block)]
