"""Protecting a download from gc.

A download holds nothing, so that it costs no write and can stream through a small cache. A gc
holds its content for it instead, for as long as the gc runs.
"""

from collections.abc import Iterable
from contextlib import suppress

from shoal._dag import links as dag
from shoal._runtime.environment import Environment
from shoal._store.interface import Lease, Store
from shoal.errors import CorruptData
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.links import LINKING_CODECS


async def hold_stored(store: Store, lease: Lease, roots: Iterable[Cid], env: Environment) -> None:
    """Hold as much of each DAG as is stored, unless a pin keeps it."""
    pending = [[root] for root in dict.fromkeys(roots) if not await store.find_pin(root)]
    seen: set[Cid] = set()
    while pending:
        cids = pending.pop()
        await lease.hold(cids)
        for cid in cids:
            if cid.codec in LINKING_CODECS and cid not in seen:
                seen.add(cid)
                [data] = await store.read([cid])
                with suppress(CorruptData):
                    if data and (links := await env.offload(dag.children, cid, data)):
                        pending.append(links)
