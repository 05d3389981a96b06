"""Storing what Kubo's RPC API is sent: trees of files, single blocks and CAR files."""

from collections.abc import AsyncIterable, AsyncIterator
from typing import TYPE_CHECKING, Never

from shoal._operations.kubo_pins import ExactFetching, check_pin_name, pin_recursively
from shoal._operations.operation import Operation
from shoal.errors import InvalidInput, ShoalError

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
        pinned = 0
        try:
            while await stream.has_root():
                root = await call.core.importer.add_root(stream, options, pin_name, call.progress)
                pinned += self.pin and not self.only_hash
                await call.emit(root)
        except ShoalError as error:
            if pinned:  # The client may never see their lines.
                error.args = (f"{error} Top-level entries before it that stay pinned: {pinned}.",)
            raise


class PutBlocks(ExactFetching[None, "tuple[Cid, int]"]):
    """Streams each block's CID and size, once it is stored or, with `pin`, pinned.

    Without `pin` the blocks are cache. With it, what they link to is fetched and kept too.
    """

    blocks: "AsyncIterable[Block]"
    pin: bool = False

    async def run(self, call: "Call[tuple[Cid, int]]") -> None:
        from shoal._files.pinning import leased
        from shoal._files.streams import Pipeline

        core, last = call.core, None
        to_pin: list[tuple[Cid, int]] = []

        async def store(block: "Block") -> None:
            await lease.put([block])
            core.exchange.recheck()
            call.progress.done_bytes += len(block.data)
            if not self.pin:
                await call.emit((block.cid, len(block.data)))
            elif len(to_pin) < MAX_PINNED_BLOCKS:
                to_pin.append((block.cid, len(block.data)))
            else:
                raise InvalidInput(f"one request may pin {MAX_PINNED_BLOCKS:,} blocks.")

        async with leased(core.store) as lease:
            async with Pipeline() as writes:
                async for block in self.blocks:
                    await writes.start(store, block)
                    last = block.cid
            for cid, size in to_pin:
                await pin_recursively(call, cid, "", self.options(call))
                await call.emit((cid, size))
        if last is not None:  # A DAG is sent children first, so this is its root.
            core.routing.announce(last)


class ImportCars(Operation["ImportedCar", Never]):
    archives: "AsyncIterable[AsyncIterable[bytes]]"
    pin: bool = True

    async def run(self, call: "Call[Never]") -> "ImportedCar":
        imported = await call.core.car_importer.run_all(self.archives, call.progress, pin=self.pin)
        call.core.exchange.recheck()
        return imported
