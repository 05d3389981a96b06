"""Adding content. An add that fails, or is cancelled, pins nothing and leaves no block behind."""

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

from shoal._files.caller import Caller
from shoal._files.importing.block_builder import Added, BlockBuilder, check_labels
from shoal._files.importing.options import ImportOptions
from shoal._files.importing.parts import Part
from shoal._files.streams import Input
from shoal._runtime.progress import ProgressState
from shoal._store.interface import Lease, Store

if TYPE_CHECKING:
    from shoal._node import Core

__all__ = ["Added", "Part", "add", "add_parts", "all_or_nothing"]


async def add(
    core: "Core",
    source: Input,
    options: ImportOptions | None = None,
    *,
    name: str | None = None,
    media_type: str = "",
    manifest: bool = False,
    ttl: float | None = None,
    caller: Caller | None = None,
    progress: ProgressState | None = None,
) -> Added:
    """Returns once the content is durable and pinned."""

    async def work(intake: BlockBuilder) -> Added:
        check_labels(name or "", media_type)
        added = await intake.source(source, caller)
        added = added if name is None else added._replace(name=name)
        return intake.with_manifest(added, media_type) if manifest else added

    return await _store(core, work, options, ttl, progress)


async def add_parts(
    core: "Core",
    parts: AsyncIterable[Part],
    options: ImportOptions | None = None,
    *,
    folder_name: str = "",
    ttl: float | None = None,
    progress: ProgressState | None = None,
) -> Added:
    """One part is a file, with a manifest. Several, or one named `./...`, become a directory."""

    async def work(intake: BlockBuilder) -> Added:
        check_labels(folder_name, "")
        added = await intake.parts(parts)
        return added._replace(name=folder_name) if added.is_directory else added

    return await _store(core, work, options, ttl, progress)


@asynccontextmanager
async def all_or_nothing(store: Store) -> AsyncIterator[Lease]:
    """A lease whose blocks are removed again if the work fails."""
    lease, failed = store.lease(copying=True), True
    try:
        yield lease
        failed = False
    finally:
        await lease.release(discard=failed)


async def _store(
    core: "Core",
    work: Callable[[BlockBuilder], Awaitable[Added]],
    options: ImportOptions | None,
    ttl: float | None,
    progress: ProgressState | None,
) -> Added:
    options = options or ImportOptions.parse(core.settings)
    if options.only_hash:
        return await BlockBuilder(core.env, core.budget, None, options, progress).run(work)
    async with all_or_nothing(core.store) as lease:
        added = await BlockBuilder(core.env, core.budget, lease, options, progress).run(work)
        kept = [added.manifest] if added.manifest else []
        if (earlier := await core.store.find_pin(added.cid)) and added.name not in (
            "",
            earlier.name,
        ):
            added = added._replace(previous_name=earlier.name)
        await lease.pin(added.cid, name=added.name, size=added.size, ttl=ttl, manifests=kept)
    for root in (added.cid, *kept):
        core.stored(root)
    return added
