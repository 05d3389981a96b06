"""Building trees from a flat stream of named entries, as Kubo's `add` takes them.

Each top-level name starts a *root*, which lasts until another top-level name comes. Within a root,
entries may come in any order, and a folder need not be listed before its files. So the names and
CIDs of one root are held until it ends; file content is not.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from shoal._files.importing.block_builder import BlockBuilder
from shoal._files.importing.scan import MAX_FOLDER_DEPTH
from shoal._files.unpack_checks import is_plain_name
from shoal._paths import shown
from shoal._runtime import Environment
from shoal.errors import InvalidInput
from shoal_protocol.formats.builder import Built
from shoal_protocol.formats.unixfs import NO_METADATA, Metadata

MAX_ENTRIES = 1_000_000
"""In one root. Each takes about 300 bytes of memory."""
MAX_NAME_BYTES = 1024
MAX_SYMLINK_BYTES = 64 * 1024
PROGRESS_BYTES = 1024 * 1024

_INLINE_ENTRIES = 64
"""Building a smaller folder is quicker than handing it to a thread."""


class StreamedEntry(NamedTuple):
    path: tuple[bytes, ...]
    """Empty for a file without a name, which is then named by its CID."""
    kind: Literal["file", "directory", "symlink"]
    body: AsyncIterator[bytes]
    """A file's content, or a symlink's target."""
    metadata: Metadata = NO_METADATA


class EntryAdded(NamedTuple):
    path: bytes
    built: Built
    metadata: Metadata
    is_directory: bool = False


class EntryProgress(NamedTuple):
    path: bytes
    done_bytes: int


Report = Callable[[EntryAdded | EntryProgress], Awaitable[None]]


class TreeOptions(NamedTuple):
    wrap: bool = False
    """Put all entries into one folder, which is the only root."""
    empty_folders: bool = True
    folder_metadata: Metadata = NO_METADATA
    """For the folders that no entry describes."""
    progress: bool = False


@dataclass(slots=True)
class _OpenFolder:
    metadata: Metadata
    children: dict[bytes, "Built | _OpenFolder"] = field(default_factory=dict)


class EntryStream:
    """Call `build_root` for as long as `has_root` is true."""

    def __init__(
        self,
        entries: AsyncIterator[StreamedEntry],
        options: TreeOptions,
        report: Report,
        env: Environment,
    ) -> None:
        self._entries, self._options, self._report, self._env = entries, options, report, env
        self._next: StreamedEntry | None = None
        self._count = 0

    async def has_root(self) -> bool:
        return await self._peek() is not None

    async def build_root(self, builder: BlockBuilder) -> EntryAdded:
        """Reports all that is in the root, but not the root: the caller must first pin it."""
        first = await self._peek()
        assert first is not None
        self._count = 0
        wraps = self._options.wrap or (not first.path and first.kind == "directory")
        if not wraps and len(first.path) <= 1 and first.kind != "directory":
            self._next = None
            return await self._leaf(builder, first)
        prefix = () if wraps else first.path[:1]
        top = _OpenFolder(self._options.folder_metadata)
        if first.path == prefix and first.kind == "directory":
            top.metadata, self._next = first.metadata, None
        while (entry := await self._peek()) and (wraps or _is_under(entry.path, prefix)):
            self._next = None
            await self._insert(builder, top, entry, entry.path[len(prefix) :])
        return await self._finish(builder, top, prefix)

    async def _peek(self) -> StreamedEntry | None:
        if self._next is None and (entry := await anext(self._entries, None)):
            _check_path(entry.path)
            self._next = entry
        return self._next

    async def _insert(
        self,
        builder: BlockBuilder,
        top: _OpenFolder,
        entry: StreamedEntry,
        names: tuple[bytes, ...],
    ) -> None:
        if entry.kind == "directory":
            self._folder_at(top, names, entry).metadata = entry.metadata
            return
        folder = self._folder_at(top, names[:-1], entry)
        added = await self._leaf(builder, entry)
        if (name := names[-1] if names else added.path) in folder.children:
            raise _clash(entry)
        self._put(folder, name, added.built)
        await self._report(added)

    def _folder_at(
        self, folder: _OpenFolder, names: tuple[bytes, ...], entry: StreamedEntry
    ) -> _OpenFolder:
        for name in names:
            if name not in folder.children:
                self._put(folder, name, _OpenFolder(self._options.folder_metadata))
            if not isinstance(child := folder.children[name], _OpenFolder):
                raise _clash(entry)
            folder = child
        return folder

    def _put(self, folder: _OpenFolder, name: bytes, child: Built | _OpenFolder) -> None:
        self._count += 1
        if self._count > MAX_ENTRIES:
            raise InvalidInput(
                f"a folder that is sent this way may hold {MAX_ENTRIES:,} files and folders. "
                "`shoal add --profile unixfs-v0-2015` has no such limit."
            )
        folder.children[name] = child

    async def _leaf(self, builder: BlockBuilder, entry: StreamedEntry) -> EntryAdded:
        path, metadata = b"/".join(entry.path), entry.metadata
        if entry.kind == "symlink":
            metadata = metadata._replace(mode=None)
            built = builder.dag.symlink(await _target_of(entry), metadata.mtime_ns)
            await builder.flush_if_full()
        else:
            body = self._with_progress(path, entry.body) if self._options.progress else entry.body
            built = await builder.file(body, metadata)
        return EntryAdded(path or str(built.cid).encode(), built, metadata)

    async def _with_progress(self, path: bytes, body: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        done = reported = 0
        async for piece in body:
            yield piece
            done += len(piece)
            if done - reported >= PROGRESS_BYTES:
                await self._report(EntryProgress(path, reported := done))
        await self._report(EntryProgress(path, done))

    async def _finish(
        self, builder: BlockBuilder, folder: _OpenFolder, path: tuple[bytes, ...]
    ) -> EntryAdded:
        """Build a folder, and report the folders under it in name order, children first."""
        entries: dict[bytes, Built] = {}
        for name in sorted(folder.children):
            child = folder.children.pop(name)
            if isinstance(child, Built):
                entries[name] = child
            elif child.children or self._options.empty_folders:
                added = await self._finish(builder, child, (*path, name))
                entries[name] = added.built
                await self._report(added)
        if len(entries) <= _INLINE_ENTRIES:
            built = builder.dag.directory(entries, folder.metadata)
        else:
            built = await self._env.offload(builder.dag.directory, entries, folder.metadata)
        await builder.flush_if_full()
        return EntryAdded(b"/".join(path), built, folder.metadata, is_directory=True)


def _is_under(path: tuple[bytes, ...], top: tuple[bytes, ...]) -> bool:
    return len(path) > 1 and path[:1] == top


def _check_path(path: tuple[bytes, ...]) -> None:
    has_plain_names = all(is_plain_name(name) and len(name) <= MAX_NAME_BYTES for name in path)
    if len(path) > MAX_FOLDER_DEPTH or not has_plain_names:
        raise InvalidInput(
            f"{shown(b'/'.join(path)[:200])} cannot name a file: a path has at most "
            f"{MAX_FOLDER_DEPTH} names, each of up to {MAX_NAME_BYTES} bytes and without a NUL."
        )


def _clash(entry: StreamedEntry) -> InvalidInput:
    return InvalidInput(f"{shown(b'/'.join(entry.path))} clashes with an earlier entry.")


async def _target_of(entry: StreamedEntry) -> bytes:
    target = b""
    async for piece in entry.body:
        target += piece
        if len(target) > MAX_SYMLINK_BYTES:
            raise InvalidInput(
                f"the target of the symlink {shown(b'/'.join(entry.path))} is too long."
            )
    return target
