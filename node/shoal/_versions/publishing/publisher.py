"""One publication: scan the folder, pin the result, list it, and unpin what is too old.

Each step is durable before the next begins. A crash in between leaves at worst a pin too many,
which the next publication of that name removes.
"""

import asyncio
import os
from collections.abc import Callable, Collection
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple
from weakref import WeakValueDictionary

from shoal._catalogue.catalogue import Catalogue
from shoal._catalogue.store import NamedContent, check_name
from shoal._files.caller import Caller
from shoal._files.failures import file_errors
from shoal._files.importing.block_builder import run_scan
from shoal._files.importing.options import ImportOptions
from shoal._files.importing.scan import Batch
from shoal._files.importing.selection import examples
from shoal._files.pinning import leased
from shoal._paths import shown
from shoal._progress import ProgressState
from shoal._runtime import Emitter, Environment, MemoryBudget, now
from shoal._store.folder_databases import database_errors, remove_database
from shoal._store.interface import Lease, Store
from shoal._versions.publishing.rescan import PROFILE, BeingWritten, Rescan
from shoal._versions.publishing.stat_cache import StatCache, basis_of
from shoal.errors import CorruptData, InvalidInput, NotFound, Stalled
from shoal_protocol.formats import Cid
from shoal_protocol.formats.builder import Built, DagBuilder

DEFAULT_KEEP = 3
MAX_KEEP = 1000
RESCAN_PAUSE_SECONDS = 0.25
_EMPTY_FOLDER = DagBuilder(PROFILE).directory({}).cid


@dataclass(frozen=True, kw_only=True)
class PublishOptions:
    """What to publish, and how."""

    path: bytes
    name: str
    caller: Caller
    keep: int | None = None
    in_place: bool = False
    follow_symlinks: bool = False
    exclude: tuple[str, ...] = ()
    unattended: bool = False
    """If so, a folder that looks unmounted is refused, and a file that stays unsettled keeps its
    last published content."""

    def __post_init__(self) -> None:
        check_name(self.name)
        if self.keep is not None and not 1 <= self.keep <= MAX_KEEP:
            raise InvalidInput(f"--keep takes a number from 1 to {MAX_KEEP}, not {self.keep}.")
        if self.in_place and (self.keep or 1) > 1:
            raise InvalidInput(
                "--in-place keeps one version, since the files hold no other. To keep more, let "
                "them be copied."
            )

    @property
    def for_import(self) -> ImportOptions:
        return ImportOptions(
            profile=PROFILE,
            hidden=True,
            follow_symlinks=self.follow_symlinks,
            exclude=self.exclude,
            in_place=self.in_place,
        )


class Publication(NamedTuple):
    cid: Cid
    size: int
    read_bytes: int
    is_new: bool
    warnings: list[str]
    unsettled: list[bytes]
    """The files whose changes are not in this version."""
    is_left_out: Callable[[bytes], bool]


class LooksUnmounted(InvalidInput):
    """An unattended publication found a folder gone or empty."""

    def __init__(self, path: bytes, state: str) -> None:
        super().__init__(
            f"{shown(path)} {state}, as when a disk is unmounted, so nothing is published. If you "
            "mean to publish it as it is, run `shoal publish` without --watch."
        )


class FolderPublisher:
    def __init__(
        self,
        store: Store,
        catalogue: Catalogue,
        budget: MemoryBudget,
        env: Environment,
        on_stored: Emitter[Cid],
    ) -> None:
        self._store, self._catalogue, self._on_stored = store, catalogue, on_stored
        self._budget, self._env = budget, env
        self._databases = store.checkouts.databases
        self._scanning = WeakValueDictionary[Path, asyncio.Lock]()
        self._listing = asyncio.Lock()

    async def publish(
        self,
        options: PublishOptions,
        progress: ProgressState,
        patience: float,
        changed: Collection[bytes] | None = None,
        since: Cid | None = None,
    ) -> Publication:
        """Waits up to `patience` seconds for files to settle.

        `changed`, if given, has the paths that have changed `since` that version.
        """
        offload = self._env.offload
        path = await offload(_real_path, options)
        database = self._databases.path("published", path)
        mode = f"in_place={options.in_place} follow_symlinks={options.follow_symlinks}"
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._scanning.setdefault(database, asyncio.Lock()))
            stack.enter_context(database_errors(database))
            cache = await offload(StatCache, database)
            stack.push_async_callback(offload, cache.close)
            basis = await offload(cache.basis, mode)
            is_valid = basis is not None and await self._store.find_pin(basis) is not None
            attempt = partial(self._attempt, options, path, cache, progress, patience)
            published = None
            if is_valid:
                with suppress(NotFound):  # The store has lost a block, so every file is read again.
                    published = await attempt(changed if basis == since else None, afresh=False)
            published = published or await attempt(None, afresh=True)
            await offload(cache.commit, published.cid, mode)
        self._on_stored.emit(published.cid)
        return published

    async def remove_unused_caches(self) -> None:
        """A stat cache is of no use once its version is no longer pinned."""
        for database in await self._env.offload(self._databases.existing, "published"):
            if (lock := self._scanning.setdefault(database, asyncio.Lock())).locked():
                continue
            async with lock:
                with suppress(CorruptData), database_errors(database):
                    basis = await self._env.offload(basis_of, database)
                    if basis is None or not await self._store.find_pin(basis):
                        await self._env.offload(remove_database, database)

    async def _attempt(
        self,
        options: PublishOptions,
        path: bytes,
        cache: StatCache,
        progress: ProgressState,
        patience: float,
        changed: Collection[bytes] | None,
        afresh: bool,
    ) -> Publication:
        await self._env.offload(partial(cache.begin, afresh=afresh))
        progress.done_bytes, warnings = 0, dict[str, None]()
        async with leased(self._store, copying=not options.in_place, all_or_nothing=True) as lease:
            put, deadline = partial(_put, lease, afresh), None
            while True:
                scan = Rescan(path, options.for_import, options.caller, progress, cache, changed)
                root = None
                with suppress(BeingWritten):  # The source is a single file.
                    root = await run_scan(scan, put, self._env, self._budget)
                progress.waiting_for = ""
                unsettled = (
                    [*scan.being_written, *scan.vanished] if root else [os.path.basename(path)]
                )
                warnings |= dict.fromkeys(scan.warnings())
                await self._check_mounted(options, path, scan, warnings)
                deadline = deadline or now() + patience
                may_go_on = options.unattended and not options.in_place and now() >= deadline
                if root and (may_go_on or not unsettled):
                    break
                if now() >= deadline:
                    raise _still_written(unsettled)
                progress.waiting_for = f"{examples(unsettled)} to be written completely"
                await asyncio.sleep(RESCAN_PAUSE_SECONDS)
                changed = None if scan.vanished else unsettled
            if options.in_place:
                pages = cache.displaced_extents()
                while extents := await self._env.offload(lambda: next(pages, None)):
                    await lease.put_extents(extents)
            is_new = await self._list(options, lease, root)
        if unsettled:
            warnings[f"the changes to {examples(unsettled)} wait until the writing has ended."] = (
                None
            )
        cid, read = root.cid, progress.done_bytes
        return Publication(cid, root.size, read, is_new, [*warnings], unsettled, scan.is_left_out)

    async def _check_mounted(
        self, options: PublishOptions, path: bytes, scan: Rescan, warnings: dict[str, None]
    ) -> None:
        emptied = scan.unmounted
        if scan.is_empty:
            newest = await self._catalogue.own_versions(options.name)
            emptied = [path] if newest and newest[0].cid != _EMPTY_FOLDER else []
        if emptied and options.unattended:
            raise LooksUnmounted(emptied[0], "is empty now")
        if emptied:
            warnings[f"{shown(emptied[0])} is empty now, so a pull removes its files."] = None

    async def _list(self, options: PublishOptions, lease: Lease, root: Built) -> bool:
        """Pin and list the version. Returns whether it is a new one."""
        catalogue, name = self._catalogue, options.name
        async with self._listing:
            before = await catalogue.own_versions(name)
            rule = before[0].retention if before else None
            # A number that was given once is not forgotten, since that would unpin versions.
            keep = options.keep or (
                1 if options.in_place else max(DEFAULT_KEEP, rule.keep if rule else 0)
            )
            await lease.pin(root.cid, name=name, size=root.size, automatic=True)
            await catalogue.publish_version(NamedContent(root.cid, name, root.size), keep)
            retained = {entry.cid for entry in await catalogue.own_versions()}
            earlier = {entry.cid for entry in before}
            for pin in await self._store.pins():
                is_ours = pin.automatic and (pin.name == name or pin.cid in earlier)
                if is_ours and pin.cid not in retained:
                    with suppress(NotFound):
                        await self._store.unpin(pin.cid)
        return not before or before[0].withdrawn or before[0].cid != root.cid


def _real_path(options: PublishOptions) -> bytes:
    options.caller.require_same_files(options.path)
    with file_errors("read", options.path):
        return os.path.realpath(options.path, strict=True)


async def _put(lease: Lease, verifying: bool, batch: Batch) -> None:
    """`put` reads back the blocks that are stored already. For a small edit of a huge file, that
    would double the work, so only a first publication does it."""
    if batch.extents:
        await lease.put_extents(batch.extents)
    blocks = batch.blocks
    if blocks and not verifying:
        sizes = await lease.hold([block.cid for block in blocks])
        blocks = [block for block, size in zip(blocks, sizes, strict=True) if size is None]
    if blocks:
        await lease.put(blocks)


def _still_written(paths: list[bytes]) -> Stalled:
    return Stalled(
        f"nothing was published, because another program is still writing {examples(paths)}. "
        "Try again when it has finished, or leave that out with --exclude."
    )
