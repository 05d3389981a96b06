"""The work on the store that a replica asks for: making, reading and dropping copies."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, Protocol, Unpack

from shoal._exchange.session import Sessions
from shoal._exchange.session_state import FetchOptions
from shoal._files.failures import dag_errors
from shoal._files.pinning import fetch_whole, leased
from shoal._files.resolver import resolve
from shoal._progress import ProgressState
from shoal._replication.stored_dag import read_dag, shared_parts
from shoal._runtime import Emitter, Environment, now
from shoal._settings import MIB, Settings
from shoal._store.copy_pins import copied_root, copy_pin_of
from shoal._store.interface import Extent, Lease, PinDetails, PinRecord, Store
from shoal.errors import CorruptData, NoSpace, NotFound
from shoal_protocol.bitswap.token_bucket import TokenBucket
from shoal_protocol.formats import Block, Cid
from shoal_protocol.replication.actions import CheckKind

SCRUB_BYTES_PER_SECOND = 16 * MIB
WINDOW_SECONDS = 0.5
MIN_WINDOW_BYTES = 2 * MIB
"""A repair is paced as it is stored. Asking for only so much ahead paces the line too."""
MAX_FETCH_ROUNDS = 3
"""Reading a copy can find stored blocks damaged, which are then fetched in another round."""


class FetchMeter(Protocol):
    progress: ProgressState

    def reserve(self, size: int) -> None:
        """The copy takes so many bytes so far. Raises NoSpace if the offer has no room."""

    def note_read(self, size: int) -> None: ...

    def is_paced(self) -> bool: ...


class FetchedCopy(NamedTuple):
    size: int
    verified_at: float
    pin: Callable[[], Awaitable[None]]
    """Makes it durable."""


class Copier:
    def __init__(
        self,
        store: Store,
        sessions: Sessions,
        settings: Settings,
        env: Environment,
        on_stored: Emitter[Cid],
    ) -> None:
        self.store = store
        self.fetched_bytes = 0
        self._sessions, self._env, self._on_stored = sessions, env, on_stored
        self._repairs = TokenBucket(settings.repair_limit)
        limit = settings.repair_limit
        self._repair_window = limit and max(MIN_WINDOW_BYTES, int(limit * WINDOW_SECONDS))
        self._scrubs = TokenBucket(SCRUB_BYTES_PER_SECOND)

    async def pinned(self) -> dict[bytes, int]:
        """The root and the size of each copy in the store."""
        return {
            bytes(root): pin.size or 0
            async for page in self.store.pin_pages()
            for pin in page
            if (root := copied_root(pin.cid))
        }

    async def measure(self, root: Cid, **fetch: Unpack[FetchOptions]) -> tuple[Cid, int]:
        """The content's root, which differs if `root` is a manifest, and the size of its blocks.

        UnixFS states its size in its first block. Any other DAG is fetched, to be measured.
        """

        async def ignore(_: int) -> None:
            pass

        async with leased(self.store, copying=False) as lease:
            async with self._sessions.open(lease=lease, **fetch) as session:
                entry = await resolve(session, root)
                if entry.node:
                    return entry.cid, entry.dag_size
                await fetch_whole(session, entry)
            found = await read_dag(
                self.store, self._env, entry.cid, every_block=False, on_read=ignore
            )
            return entry.cid, found.size

    @asynccontextmanager
    async def fetching(
        self, root: Cid, name: str, basis: Cid | None, meter: FetchMeter
    ) -> AsyncIterator[FetchedCopy]:
        """Enters once every block is stored and has been read back."""
        fetched = 0

        async def before_put(size: int) -> None:
            nonlocal fetched
            fetched, self.fetched_bytes = fetched + size, self.fetched_bytes + size
            meter.reserve(fetched)
            if meter.is_paced():
                await _pace(self._repairs, size)

        async def on_read(size: int) -> None:
            meter.note_read(size)

        async with leased(self.store) as lease:
            for _ in range(MAX_FETCH_ROUNDS):
                metered = _MeteredLease(lease, before_put)
                window = self._repair_window if meter.is_paced() else None
                stated_size, shared = await self._fetch(
                    metered, root, basis, meter.progress, window
                )
                began = now()
                found = await read_dag(
                    self.store, self._env, root, every_block=True, on_read=on_read, skip=shared
                )
                if found.missing is None:
                    break
            else:
                raise CorruptData(f"block {found.missing} cannot be read back. Check the disk.")
            meter.reserve(found.size)

            async def pin() -> None:
                size = max(found.size, stated_size) if basis else found.size
                await lease.pin(copy_pin_of(root), name=name, size=size)
                self._on_stored.emit(root)

            yield FetchedCopy(found.size, began, pin)

    async def _fetch(
        self,
        lease: Lease,
        root: Cid,
        basis: Cid | None,
        progress: ProgressState,
        window: int | None,
    ) -> tuple[int, set[Cid]]:
        """Returns the size that the root states, and the blocks that were known to be here."""
        async with self._sessions.open(
            lease=lease, progress=progress, max_ahead_bytes=window
        ) as session:
            entry = await resolve(session, root, follow_manifests=False)
            with dag_errors(root):
                shared = await shared_parts(session, self.store, root, basis) if basis else set()
            await fetch_whole(session, entry, shared)
        return entry.dag_size, shared

    async def check(self, root: Cid, kind: CheckKind, note_read: Callable[[int], None]) -> bool:
        """Whether the copy is whole."""

        async def on_read(size: int) -> None:
            if kind is CheckKind.SCRUB:
                await _pace(self._scrubs, size)
            else:
                note_read(size)

        every_block = kind is not CheckKind.PRESENCE
        found = await read_dag(
            self.store, self._env, root, every_block=every_block, on_read=on_read
        )
        if found.missing or not await self.store.find_pin(copy_pin_of(root)):
            return False
        # A download or a pulled folder may have answered for a block that the pin has lost.
        try:
            async with leased(self.store) as lease:
                await lease.pin(copy_pin_of(root))
        except NotFound:
            return False
        except NoSpace:
            pass  # That says nothing of the copy.
        return True

    async def drop(self, root: Cid) -> None:
        with suppress(NotFound):
            await self.store.unpin(copy_pin_of(root))


async def _pace(bucket: TokenBucket, size: int) -> None:
    bucket.spend(size, now())
    if (wait := bucket.ready_at - now()) > 0:
        await asyncio.sleep(wait)


class _MeteredLease:
    def __init__(self, lease: Lease, before_put: Callable[[int], Awaitable[None]]) -> None:
        self._lease, self._before_put = lease, before_put

    async def put(self, blocks: Sequence[Block]) -> None:
        await self._before_put(sum(len(block.data) for block in blocks))
        await self._lease.put(blocks)

    async def put_extents(self, extents: Sequence[Extent]) -> None:
        await self._lease.put_extents(extents)

    async def hold(self, cids: Sequence[Cid]) -> list[int | None]:
        return await self._lease.hold(cids)

    async def pin(self, root: Cid, **details: Unpack[PinDetails]) -> PinRecord:
        return await self._lease.pin(root, **details)

    async def release(self, *, discard: bool = False) -> None:
        await self._lease.release(discard=discard)
