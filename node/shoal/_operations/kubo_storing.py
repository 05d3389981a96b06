"""Storing what Kubo's RPC API is sent: trees of files, single blocks and CAR files."""

from collections.abc import AsyncIterable, AsyncIterator
from typing import TYPE_CHECKING, Never

from shoal._operations.kubo_pins import ExactFetching, check_pin_name, pin_recursively
from shoal._operations.operation import Operation
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._files.importing.car_importer import ImportedCar
    from shoal._files.importing.entry_stream import (
        EntryAdded,
        EntryProgress,
        StreamedEntry,
        TreeOptions,
    )
    from shoal._operations.call import Call
    from shoal_protocol.formats import Block, Cid
    from shoal_protocol.formats.profile import Profile

MAX_PINNED_BLOCKS = 100_000
"""In one request, since they are pinned only once all have come."""


class AddEntries(Operation[None, "EntryAdded | EntryProgress"]):
    """Streams every entry as it is built. A root comes last, once it is durable and pinned."""

    entries: "AsyncIterator[StreamedEntry]"
    profile: "Profile"
    tree: "TreeOptions"
    only_hash: bool = False
    pin: bool = True
    pin_name: str = ""

    async def run(self, call: "Call[EntryAdded | EntryProgress]") -> None:
        from shoal._files.importing.entry_stream import EntryStream
        from shoal._files.importing.options import ImportOptions

        check_pin_name(self.pin_name)
        if self.pin_name and (self.only_hash or not self.pin):
            raise InvalidInput("pin-name option requires pin to be set")
        options = ImportOptions(profile=self.profile, only_hash=self.only_hash)
        stream = EntryStream(self.entries, self.tree, call.emit, call.core.env)
        if not await stream.has_root():
            raise InvalidInput("expected a file argument")
        pin_name = self.pin_name if self.pin else None
        while await stream.has_root():
            await call.emit(
                await call.core.importer.add_root(stream, options, pin_name, call.progress)
            )


class PutBlocks(ExactFetching[None, "list[tuple[Cid, int]]"]):
    """Streams each block's CID and size, in batches, once it is stored or, with `pin`, pinned.

    Without `pin` the blocks are cache. With it, what they link to is fetched and kept too.
    """

    blocks: "AsyncIterable[Block]"
    pin: bool = False

    async def run(self, call: "Call[list[tuple[Cid, int]]]") -> None:
        from shoal._files.pinning import leased

        core, last = call.core, None
        to_pin: list[tuple[Cid, int]] = []
        async with leased(core.store) as lease:
            async for batch in _batches(self.blocks):
                await lease.put(batch)
                core.exchange.recheck()
                stored = [(cid, len(data)) for cid, data in batch]
                call.progress.done_bytes += sum(size for _, size in stored)
                last = batch[-1].cid
                if not self.pin:
                    await call.emit(stored)
                elif len(to_pin := to_pin + stored) > MAX_PINNED_BLOCKS:
                    raise InvalidInput(f"one request may pin {MAX_PINNED_BLOCKS:,} blocks.")
            for cid, size in to_pin:
                await pin_recursively(call, cid, "", self.options(call))
                await call.emit([(cid, size)])
        if last is not None:  # A DAG is sent children first, so this is its root.
            core.routing.announce(last)


async def _batches(blocks: "AsyncIterable[Block]") -> "AsyncIterator[list[Block]]":
    from shoal._files.streams import BATCH_BLOCKS, BATCH_BYTES

    batch, size = [], 0
    async for block in blocks:
        batch.append(block)
        size += len(block.data)
        if size >= BATCH_BYTES or len(batch) == BATCH_BLOCKS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class ImportCars(Operation["ImportedCar", Never]):
    archives: "AsyncIterable[AsyncIterable[bytes]]"
    pin: bool = True

    async def run(self, call: "Call[Never]") -> "ImportedCar":
        imported = await call.core.car_importer.run_all(self.archives, call.progress, pin=self.pin)
        call.core.exchange.recheck()
        return imported
