"""How much a plan would fetch. Only the blocks that list the parts of files are fetched for it."""

from collections.abc import Iterable

from shoal._exchange.session import Session
from shoal._store.checkouts.checkout import TreeItem
from shoal._versions.tree_diff import read_blocks
from shoal_protocol.formats import MAX_BLOCK_BYTES, RAW, Cid, unixfs
from shoal_protocol.formats.unixfs import Span

_BATCH_SPANS = 512


class FetchEstimate:
    def __init__(self, session: Session) -> None:
        self.size = 0
        self._session = session
        self._seen: set[int] = set()

    async def add(self, files: Iterable[TreeItem]) -> None:
        pending = [Span(item.cid, 0, item.size) for item in files if item.cid]
        while pending:
            batch = [span for span in pending[-_BATCH_SPANS:] if self._is_new(span.cid)]
            del pending[-_BATCH_SPANS:]
            sizes = await self._session.exchange.store.sizes([span.cid for span in batch])
            for span, stored in zip(batch, sizes, strict=True):
                if stored is None and (span.cid.codec == RAW or span.size <= MAX_BLOCK_BYTES):
                    self.size += span.size
                elif span.cid.codec != RAW and (stored is None or stored < span.size):
                    block = (await read_blocks(self._session, [span.cid]))[span.cid]
                    pending += unixfs.decode(span.cid, block).spans(0)

    def _is_new(self, cid: Cid) -> bool:
        is_new = (key := hash(cid)) not in self._seen
        self._seen.add(key)
        return is_new
