"""A download's output as the event loop sees it. `outputs/` has the rest."""

import asyncio
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from shoal._store.outputs.reader import OutputState
from shoal._store.pointer import Pointer
from shoal._store.repo.threads import Threads
from shoal._store.repo.writer import StoreWriter
from shoal.errors import NoSpace
from shoal_protocol.formats import Block

MIN_UNSAVED_POINTERS = 2048
MAX_UNSAVED_POINTERS = 32768
"""A batch rewrites most pages of the pointers' index, so batches grow with that index. While it is
small they are small too, which leaves little to save at the end of a download."""
MAX_UNSAVED_PATH_BYTES = 4 * 1024 * 1024
MAX_UNCACHED_BYTES = 256 * 1024
"""Blocks for the cache are gathered up to this size, since each write has a fixed cost."""

log = logging.getLogger("shoal.store")


class DiskOutput:
    def __init__(
        self,
        state: OutputState,
        writer: StoreWriter,
        threads: Threads,
        on_close: Callable[[], None],
    ) -> None:
        self._state, self._writer, self._threads, self._on_close = state, writer, threads, on_close
        self._uncached: list[Block] = []
        self._path_bytes = self._uncached_bytes = 0
        self._saving: asyncio.Future[None] | None = None

    def receive(self, blocks: Sequence[Block]) -> None:
        self._state.received.update({cid.multihash: data for cid, data in blocks})

    async def cache(self, blocks: Sequence[Block]) -> None:
        received = self._state.received
        for cid, data in blocks:
            if cid.multihash in received:
                # A view would keep alive the much larger buffer that the block arrived in.
                received[cid.multihash] = data = bytes(data)
                self._uncached.append(Block(cid, data))
                self._uncached_bytes += len(data)
        if self._uncached_bytes >= MAX_UNCACHED_BYTES:
            await asyncio.wait([self._write_uncached()])

    def _write_uncached(self) -> asyncio.Future[None]:
        blocks, self._uncached, self._uncached_bytes = self._uncached, [], 0

        def write() -> None:
            try:
                self._writer.ingest.cache(blocks)
            finally:
                for block in blocks:
                    self._state.received.pop(block.cid.multihash, None)

        return self._submit(write)

    async def point(self, pointers: Mapping[bytes, Pointer]) -> None:
        state = self._state
        state.unsaved.update(pointers)
        for key, pointer in pointers.items():
            state.received.pop(key, None)
            self._path_bytes += len(pointer.path)
        batch = max(MIN_UNSAVED_POINTERS, self._writer.output_reader.count() // 4)
        is_due = len(state.unsaved) >= min(batch, MAX_UNSAVED_POINTERS)
        if is_due or self._path_bytes >= MAX_UNSAVED_PATH_BYTES:
            if self._saving:
                await asyncio.wait([self._saving])
            state.saving = state.unsaved
            state.unsaved, self._path_bytes = {}, 0
            self._saving = self._submit(partial(self._writer.save_pointers, state))

    async def close(self, root: bytes | None, changed_ns: int) -> None:
        if self._uncached:
            self._write_uncached()
        end = partial(self._writer.end_output, self._state, root, changed_ns)
        await asyncio.wait([self._submit(end)])
        self._on_close()

    def _submit(self, work: Callable[[], None]) -> asyncio.Future[None]:
        """Wait for the job with `asyncio.wait`, so that it runs even if the caller is cancelled."""
        job = self._threads.write(work)
        job.add_done_callback(_log_failure)
        return job


def _log_failure(job: asyncio.Future[None]) -> None:
    """A download does not fail because the cache could not be written."""
    if not job.cancelled() and (error := job.exception()):
        log.log(logging.DEBUG if isinstance(error, NoSpace) else logging.WARNING, "%s", error)
