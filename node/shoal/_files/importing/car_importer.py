"""Verifying and storing a CAR, and pinning its roots."""

from collections.abc import AsyncIterable, Iterable
from contextlib import aclosing
from typing import NamedTuple

from shoal._dag.links import UnreadableLinks
from shoal._files.entry import DagEntry
from shoal._files.pinning import Pinner, fetch_whole, leased
from shoal._files.resolver import PathResolver
from shoal._files.streams import BATCH_BYTES, InputStream, Pipeline, pieces_of
from shoal._progress import ProgressState
from shoal._runtime import Environment
from shoal._store.interface import Lease, Store
from shoal._store.wrapper_pins import RESERVED, is_wrapper
from shoal.errors import CorruptData, InvalidInput, NotFound
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, car

MAX_ROOTS = 100_000


class ImportedCar(NamedTuple):
    roots: list[Cid]
    """The roots that are now pinned."""
    incomplete: list[Cid]
    """Roots not known to have all their blocks. They are not pinned; the blocks stay as cache."""
    blocks: int
    size: int
    unreadable: dict[Cid, str]
    """The incomplete roots that have links which Shoal cannot read, each with the reason."""


class CarImporter:
    def __init__(
        self, store: Store, resolver: PathResolver, pinner: Pinner, env: Environment
    ) -> None:
        self._store, self._resolver, self._pinner, self._env = store, resolver, pinner, env

    async def run(self, source: InputStream, progress: ProgressState | None = None) -> ImportedCar:
        """An archive that is altered or cut short pins nothing, and leaves no block behind."""
        async with leased(self._store, all_or_nothing=True) as lease:
            roots, blocks, size = await self._unpack(lease, source, progress or ProgressState())
            pinned, unreadable = await self._pin_whole(lease, roots, follow_manifests=True)
        incomplete = [root for root in dict.fromkeys(roots) if root not in pinned]
        return ImportedCar(pinned, incomplete, blocks, size, unreadable)

    async def run_all(
        self, sources: AsyncIterable[InputStream], progress: ProgressState, *, pin: bool
    ) -> ImportedCar:
        """As `ipfs dag import`: a DAG may span the archives, and each root is pinned as it is.

        Without `pin`, the result lists no root. Then, and after a failure, the blocks are cache.
        """
        roots: dict[Cid, None] = {}
        blocks = size = 0
        async with leased(self._store) as lease:
            async for source in sources:
                its_roots, its_blocks, its_size = await self._unpack(lease, source, progress)
                blocks, size = blocks + its_blocks, size + its_size
                roots |= dict.fromkeys(its_roots if pin else ())
                if len(roots) > MAX_ROOTS:
                    raise InvalidInput(f"one import may name at most {MAX_ROOTS:,} roots.")
            if wrapper := next(filter(is_wrapper, roots), None):
                raise InvalidInput(f"cannot pin the root {wrapper}: {RESERVED}.")
            pinned, unreadable = await self._pin_whole(lease, roots, follow_manifests=False)
        incomplete = [root for root in roots if root not in pinned]
        return ImportedCar(pinned, incomplete, blocks, size, unreadable)

    async def _pin_whole(
        self, lease: Lease, roots: Iterable[Cid], *, follow_manifests: bool
    ) -> tuple[list[Cid], dict[Cid, str]]:
        """Pin the roots that lack no block. Gives those, and the ones with unreadable links."""
        whole: dict[Cid, DagEntry] = {}
        unreadable = {}
        for root in roots:
            try:
                async with self._resolver.open(
                    root, follow_manifests=follow_manifests, local=True, lease=lease
                ) as opened:
                    await fetch_whole(*opened)
                whole[root] = opened[1]
            except NotFound:
                continue
            except UnreadableLinks as error:
                unreadable[root] = error.reason
        for entry in whole.values():
            await self._pinner.keep(lease, entry)
        return list(whole), unreadable

    async def _unpack(
        self, lease: Lease, source: InputStream, progress: ProgressState
    ) -> tuple[list[Cid], int, int]:
        """Store every block. Gives the roots, and the number and size of the blocks."""
        reader, count, size = car.CarReader(), 0, 0
        pieces = pieces_of(source, BATCH_BYTES)
        try:
            async with Pipeline() as writes, aclosing(pieces):
                async for piece in pieces:
                    blocks = await self._env.offload(reader.feed, piece)
                    await writes.start(lease.put, blocks)
                    count += len(blocks)
                    size += sum(len(block.data) for block in blocks)
                    progress.done_bytes += len(piece)
            return reader.finish(), count, size
        except FormatError as error:
            kind = CorruptData if isinstance(error, car.Altered) else InvalidInput
            message = f"not a sound CAR file: {error}. Nothing was pinned; get it again."
            raise kind(message) from None
