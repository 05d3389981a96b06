"""Protecting a download from gc.

A download holds nothing, so that it costs no write and can stream through a small cache. A gc
holds its content for it instead, for as long as the gc runs.
"""

from collections.abc import Iterable

from shoal._dag.walk import walk
from shoal._runtime.environment import Environment
from shoal._store.interface import Lease, Store
from shoal_protocol.formats.cid import Cid


async def hold_stored(store: Store, lease: Lease, roots: Iterable[Cid], env: Environment) -> None:
    """Hold as much of each DAG as is stored, unless a pin keeps it."""
    unpinned = [root for root in dict.fromkeys(roots) if not await store.find_pin(root)]
    if unpinned:
        await lease.hold(unpinned)
    async for links in walk(store, unpinned, env):
        if links:
            await lease.hold(links)
