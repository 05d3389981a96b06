"""Whether this node has the whole of a file or folder, pinned or merely cached."""

from collections.abc import Sequence

from shoal._dag.links import children, implicit
from shoal._runtime.waiting import now
from shoal._store.interface import Store
from shoal.errors import CorruptData
from shoal_protocol.formats.cid import Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque

TRUSTED_SECONDS = 30.0
"""For which a walk that found every block is believed, so that peers cannot keep us walking."""

_BATCH_BLOCKS = 32


class CompleteDags:
    def __init__(self, store: Store) -> None:
        self._store = store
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
        try:
            if not await self._store.find_pin(root) and not await self._walk(root):
                return False
        except CorruptData:
            return False
        self._walked[root] = now()
        return True

    async def _walk(self, root: Cid) -> bool:
        pending, seen = [root], {root}
        while pending:
            batch, pending[-_BATCH_BLOCKS:] = pending[-_BATCH_BLOCKS:], []
            leaves = []
            for cid, data in zip(batch, await self._store.read(batch), strict=True):
                if data is None:
                    return False
                for child in children(cid, data):
                    if child.codec not in LINKING_CODECS:
                        leaves.append(child)
                    elif child not in seen:
                        seen.add(child)
                        pending.append(child)
            if any(map(is_opaque, leaves)) or None in await self._store.sizes(leaves):
                return False
        return True
