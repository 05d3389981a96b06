"""Protecting running downloads from gc.

A download takes no holds. That way it needs no job on the writer thread to protect its blocks, and
they can be evicted behind it, so a large file can stream through a small cache.

But gc would delete blocks that the download is about to read. So gc is given the roots of the
running downloads. Before it deletes anything, it takes a lease of its own and holds every block
that is stored under those roots. It releases the lease when it ends. It also spares the outputs of
earlier downloads that have any of those blocks.
"""

from collections.abc import Awaitable, Callable, Iterable

from shoal._dag.walk import walk
from shoal._runtime import Environment
from shoal._store.interface import Store
from shoal_protocol.formats import Cid


async def hold_stored(
    store: Store,
    hold: Callable[[list[Cid]], Awaitable[None]],
    roots: Iterable[Cid],
    env: Environment,
) -> None:
    """Hold as much of each DAG as is stored, unless a pin keeps it."""
    unpinned = [root for root in dict.fromkeys(roots) if not await store.find_pin(root)]
    if unpinned:
        await hold(unpinned)
    async for links in walk(store, unpinned, env):
        if links:
            await hold(links)
