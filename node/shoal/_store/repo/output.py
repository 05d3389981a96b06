"""A download's output as the event loop sees it. `outputs/` has the rest."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress

from shoal._store.interface import Pointer
from shoal._store.outputs.reader import OutputState
from shoal._store.repo.threads import Threads
from shoal._store.repo.writer import StoreWriter
from shoal.errors import NoSpace, ShoalError
from shoal_protocol.formats import Block

MAX_UNSAVED_POINTERS = 32768
"""Pointers are saved in large batches, since a batch rewrites most pages of their index whatever
its size."""
MAX_UNSAVED_PATH_BYTES = 4 * 1024 * 1024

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
        self._path_bytes = 0

    def receive(self, blocks: Sequence[Block]) -> None:
        self._state.received.update({cid.multihash: data for cid, data in blocks})

    async def cache(self, blocks: Sequence[Block]) -> None:
        received = self._state.received
        if blocks := [block for block in blocks if block.cid.multihash in received]:
            with suppress(NoSpace):
                await self._threads.write(self._writer.ingest.cache, blocks)
            for block in blocks:
                received.pop(block.cid.multihash, None)

    async def point(self, pointers: Mapping[bytes, Pointer]) -> None:
        state = self._state
        state.unsaved.update(pointers)
        for key, pointer in pointers.items():
            state.received.pop(key, None)
            self._path_bytes += len(pointer.path)
        if len(state.unsaved) >= MAX_UNSAVED_POINTERS or self._path_bytes >= MAX_UNSAVED_PATH_BYTES:
            state.saving = state.unsaved
            state.unsaved, self._path_bytes = {}, 0
            await _optional(self._threads.write(self._writer.save_pointers, state))

    async def close(self, root: bytes | None, changed_ns: int) -> None:
        self._state.received.clear()
        job = self._threads.write(self._writer.end_output, self._state, root, changed_ns)
        await _optional(asyncio.shield(job))
        self._on_close()


async def _optional(job: Awaitable[None]) -> None:
    """A download does not fail because its pointers could not be saved."""
    try:
        await job
    except ShoalError as error:
        log.log(logging.DEBUG if isinstance(error, NoSpace) else logging.WARNING, "%s", error)
