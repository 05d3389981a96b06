"""Whether this node has the whole of a file or folder, pinned or merely cached."""

from collections.abc import Sequence
from contextlib import aclosing

from shoal._dag.links import implicit
from shoal._dag.walk import walk
from shoal._runtime.environment import Environment
from shoal._runtime.waiting import now
from shoal._store.interface import Store
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque

TRUSTED_SECONDS = 30.0
"""For which a walk that found every block is believed, so that peers cannot keep us walking."""


class CompleteDags:
    def __init__(self, store: Store, env: Environment) -> None:
        self._store, self._env = store, env
        self._walked: dict[Cid, float] = {}

    async def among(self, roots: Sequence[Cid]) -> set[Cid]:
        """Those of the roots that are whole."""
        roots = list(dict.fromkeys(roots))
        since = now() - TRUSTED_SECONDS
        self._walked = {cid: at for cid, at in self._walked.items() if at > since}
        sizes = zip(roots, await self._store.sizes(roots), strict=True)
        return {root for root, size in sizes if size is not None and await self._is_whole(root)}

    async def _is_whole(self, root: Cid) -> bool:
        if implicit(root) is not None:  # Every node has these, so only a pin makes it a holder.
            return await self._store.find_pin(root) is not None
        if root.codec not in LINKING_CODECS or root in self._walked:
            return not is_opaque(root)
        if not await self._store.find_pin(root) and not await self._has_every_block(root):
            return False
        self._walked[root] = now()
        return True

    async def _has_every_block(self, root: Cid) -> bool:
        async with aclosing(walk(self._store, [root], self._env)) as blocks:
            async for links in blocks:
                if links is None or any(map(is_opaque, links)):
                    return False
                leaves = [link for link in links if link.codec not in LINKING_CODECS]
                if leaves and None in await self._store.sizes(leaves):
                    return False
        return True
