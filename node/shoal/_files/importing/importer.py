"""Adding content. An add that fails, or is cancelled, pins nothing and removes its blocks."""

from collections.abc import AsyncIterable

from shoal._files.caller import Caller
from shoal._files.importing.block_builder import Added, BlockBuilder, Build, Part, check_labels
from shoal._files.importing.entry_stream import EntryAdded, EntryStream
from shoal._files.importing.options import ImportOptions
from shoal._files.pinning import leased
from shoal._files.streams import Input
from shoal._progress import ProgressState
from shoal._runtime import Emitter, Environment, MemoryBudget
from shoal._store.interface import Store
from shoal_protocol.formats import Cid

DEFAULT_OPTIONS = ImportOptions()


class Importer:
    """Its methods return once the content is durable and pinned."""

    def __init__(
        self, store: Store, budget: MemoryBudget, env: Environment, on_stored: Emitter[Cid]
    ) -> None:
        self._store, self._budget, self._env, self._on_stored = store, budget, env, on_stored

    async def add(
        self,
        source: Input,
        options: ImportOptions = DEFAULT_OPTIONS,
        *,
        name: str | None = None,
        media_type: str = "",
        manifest: bool = False,
        ttl: float | None = None,
        caller: Caller | None = None,
        progress: ProgressState | None = None,
    ) -> Added:
        async def work(builder: BlockBuilder) -> Added:
            check_labels(name or "", media_type)
            added = await builder.source(source, caller)
            added = added if name is None else added._replace(name=name)
            return builder.with_manifest(added, media_type) if manifest else added

        return await self._import(work, options, ttl, progress)

    async def add_parts(
        self,
        parts: AsyncIterable[Part],
        options: ImportOptions = DEFAULT_OPTIONS,
        *,
        folder_name: str = "",
        ttl: float | None = None,
    ) -> Added:
        """Add an upload. A single part becomes a file with a manifest.

        Several parts, or one whose path starts with `./`, become a folder.
        """

        async def work(builder: BlockBuilder) -> Added:
            check_labels(folder_name, "")
            added = await builder.parts(parts)
            return added._replace(name=folder_name) if added.is_directory else added

        return await self._import(work, options, ttl, None)

    async def add_root(
        self,
        stream: EntryStream,
        options: ImportOptions,
        pin_name: str | None,
        progress: ProgressState,
    ) -> EntryAdded:
        """Store the next root of the stream. If `pin_name` is None, it is only cache.

        Unlike the other adds, a failed one leaves its blocks as cache. A client of the RPC API may
        meanwhile have stored the same blocks, and be about to pin them.
        """
        work = stream.build_root
        if options.only_hash:
            return await BlockBuilder(self._env, self._budget, None, options, progress).run(work)
        async with leased(self._store) as lease:
            root = await BlockBuilder(self._env, self._budget, lease, options, progress).run(work)
            if pin_name is not None:
                await lease.pin(root.built.cid, name=pin_name, size=root.built.size)
        self._on_stored.emit(root.built.cid)
        return root

    async def _import(
        self, work: Build, options: ImportOptions, ttl: float | None, progress: ProgressState | None
    ) -> Added:
        if options.only_hash:
            return await BlockBuilder(self._env, self._budget, None, options, progress).run(work)
        async with leased(self._store, all_or_nothing=True) as lease:
            added = await BlockBuilder(self._env, self._budget, lease, options, progress).run(work)
            kept = [added.manifest] if added.manifest else []
            earlier = await self._store.find_pin(added.cid)
            if earlier and added.name not in ("", earlier.name):
                added = added._replace(previous_name=earlier.name)
            await lease.pin(added.cid, name=added.name, size=added.size, ttl=ttl, manifests=kept)
        for root in (added.cid, *kept):
            self._on_stored.emit(root)
        return added
