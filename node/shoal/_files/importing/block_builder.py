"""Turning sources into blocks. A worker hashes one batch while the store writes the one before."""

import os
from collections.abc import AsyncIterable, Awaitable, Callable, Coroutine, Iterable
from contextlib import aclosing, closing
from functools import partial
from typing import Any, NamedTuple, TypeVar

from shoal._files.caller import Caller
from shoal._files.importing.options import ImportOptions
from shoal._files.importing.scan import MAX_FOLDER_DEPTH, Batch, Scan
from shoal._files.importing.selection import Omissions
from shoal._files.streams import BATCH_BLOCKS, BATCH_BYTES, Input, InputStream, Pipeline, pieces_of
from shoal._files.unpack_checks import is_plain_name
from shoal._paths import shown, to_text
from shoal._progress import ProgressState
from shoal._runtime import Environment, MemoryBudget
from shoal._runtime.memory import MAX_SHARE_BYTES, MemoryShare
from shoal._store.interface import Lease
from shoal.errors import InvalidInput
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import Cid
from shoal_protocol.formats import manifest as manifests
from shoal_protocol.formats.builder import Built, DagBuilder, FileBuilder
from shoal_protocol.formats.unixfs import NO_METADATA, Metadata

T = TypeVar("T")

_CONCURRENT_WRITES = 2
"""Batches being written at once. With a second one queued, the store never waits for us."""
_INLINE_BYTES = 64 * 1024
"""Hashing less than this is quicker than handing it to a thread."""
_STREAM_BATCH_BYTES = 1024 * 1024
"""Smaller than a batch from disk, since hundreds of uploads may be under way."""
_LARGE_STREAM_BYTES = 16 * 1024 * 1024
_BATCHES_IN_MEMORY = 3 + _CONCURRENT_WRITES
"""For a large stream: also one that is arriving, and one that is being hashed, with its blocks."""

MAX_PARTS = 100_000
"""The most files in one upload, and also the most folders."""

_Folder = dict[bytes, "Built | _Folder"]


class Part(NamedTuple):
    path: str
    body: AsyncIterable[Buffer]
    media_type: str = ""


def build_tree(dag: DagBuilder, files: Iterable[tuple[str, Built]]) -> Built:
    top: _Folder = {}
    folders = 0
    for path, built in files:
        *above, name = _names(path)
        folder: Built | _Folder = top
        for step in above:
            if isinstance(folder, dict):
                if step not in folder:
                    folders += 1
                folder = folder.setdefault(step, {})
        if not isinstance(folder, dict) or name in folder:
            raise InvalidInput(f"{path!r} clashes with another path in the upload.")
        if folders > MAX_PARTS:
            raise InvalidInput(f"an upload may have at most {MAX_PARTS:,} folders.")
        folder[name] = built
    return _build(dag, top)


def _names(path: str) -> list[bytes]:
    names = path.removeprefix("./").encode(errors="surrogateescape").split(b"/")
    if len(names) > MAX_FOLDER_DEPTH or not all(map(is_plain_name, names)):
        raise InvalidInput(
            f"{path!r} cannot name a file in a folder. Give each file a relative path "
            f"without `..`, at most {MAX_FOLDER_DEPTH} folders deep."
        )
    return names


def _build(dag: DagBuilder, item: "Built | _Folder") -> Built:
    if isinstance(item, Built):
        return item
    return dag.directory({name: _build(dag, child) for name, child in item.items()})


class Added(NamedTuple):
    cid: Cid
    size: int
    """The total size of the files, in bytes."""
    name: str
    manifest: Cid | None
    is_directory: bool
    omissions: Omissions | None = None
    previous_name: str = ""
    """If the content was pinned already and this add renamed the pin: its old name."""


Build = Callable[["BlockBuilder"], Awaitable[Added]]
"""The part of an import that feeds a source to the builder."""


def check_labels(name: str, media_type: str) -> None:
    """Refuse a name or a media type that a manifest cannot hold, before a long upload starts."""
    manifests.to_field(name)
    manifests.to_field(media_type)


async def run_scan(
    scan: Scan,
    put: Callable[[Batch], Coroutine[Any, Any, None]],
    env: Environment,
    budget: MemoryBudget,
) -> Built:
    """Run a scan to its end, and `put` each of its batches."""
    with closing(scan), closing(MemoryShare(budget)) as memory:
        async with Pipeline(_CONCURRENT_WRITES) as writes:
            while scan.root is None:
                memory.resize(MAX_SHARE_BYTES)  # The larger a batch, the less each byte costs.
                size = max(BATCH_BYTES, memory.limit // (_CONCURRENT_WRITES + 1))
                await writes.start(put, await env.offload(scan.next_batch, size))
    return scan.root


class BlockBuilder:
    """Builds and stores the blocks of one import. Without a lease, it only hashes."""

    def __init__(
        self,
        env: Environment,
        budget: MemoryBudget,
        lease: Lease | None,
        options: ImportOptions,
        progress: ProgressState | None,
    ) -> None:
        self._env, self._budget, self._lease = env, budget, lease
        self._writes = Pipeline(_CONCURRENT_WRITES)
        self._options, self._progress = options, progress or ProgressState()
        self.dag = DagBuilder(options.profile)

    async def run(self, work: Callable[["BlockBuilder"], Awaitable[T]]) -> T:
        """Returns once the lease has every block."""
        try:
            async with self._writes:
                result = await work(self)
                await self._start_flush()
        except FormatError as error:
            raise InvalidInput(f"this cannot be added: {error}.") from None
        return result

    async def source(self, source: Input, caller: Caller | None) -> Added:
        if isinstance(source, str | os.PathLike):
            return await self._path(os.fsencode(source), caller or Caller.here())
        built = await self.file(source)
        return Added(built.cid, built.size, "", None, False)

    async def parts(self, parts: AsyncIterable[Part]) -> Added:
        files: list[tuple[str, Built]] = []
        async for part in parts:
            check_labels(part.path, part.media_type)
            if len(files) == MAX_PARTS:
                raise InvalidInput(f"an upload may have at most {MAX_PARTS:,} files.")
            files.append((part.path, await self.file(part.body)))
        if not files:
            raise InvalidInput("the upload has no file in it.")
        if len(files) == 1 and not part.path.startswith("./"):
            path, built = files[0]
            added = Added(built.cid, built.size, path.rpartition("/")[2], None, False)
            return self.with_manifest(added, part.media_type)
        built = await self._env.offload(build_tree, self.dag, files)
        return Added(built.cid, built.size, "", None, True)

    def with_manifest(self, added: Added, media_type: str) -> Added:
        described = manifests.Manifest(added.cid, added.name, media_type, added.size)
        block = manifests.encode(described, self._options.profile.hash_code)
        self.dag.blocks.append(block)
        return added._replace(manifest=block.cid)

    async def _start_flush(self) -> None:
        await self._writes.start(self._put, Batch(self.dag.take(), []))

    async def _path(self, path: bytes, caller: Caller) -> Added:
        if b"\0" in path:
            raise InvalidInput(f"{shown(path)} is not a path.")
        scan = Scan(path, self._options, caller, self._progress)
        root = await run_scan(scan, self._put, self._env, self._budget)
        name = to_text(os.path.basename(os.path.abspath(path)))
        return Added(root.cid, root.size, name, None, scan.is_directory, scan.omissions)

    async def file(self, source: InputStream, metadata: Metadata = NO_METADATA) -> Built:
        if self._options.in_place:
            raise InvalidInput("only a file or folder on disk can be added in place.")
        if isinstance(source, bytes):
            self._progress.total_bytes = len(source)
        file, size = FileBuilder(self.dag), 0
        held: Buffer = b""
        async with aclosing(pieces_of(source, self.dag.profile.chunker.read_size)) as pieces:
            async for piece in pieces:
                size += len(piece)
                self._progress.done_bytes += len(piece)
                if metadata != NO_METADATA:  # A lone chunk holds it, so `finish` must get that.
                    piece, held = held, piece
                await self._hash(file.write, piece, size)
                if size >= _LARGE_STREAM_BYTES:
                    await self._hash(file.write, held, size)
                    held = b""
                    await self._write_large(file, pieces)
        return await self._hash(partial(file.finish, metadata=metadata), held, size)

    async def _write_large(self, file: FileBuilder, pieces: AsyncIterable[Buffer]) -> None:
        """Take the rest of a long stream. As far as the memory budget allows, batches are larger,
        and one is received while the one before is hashed."""

        def write_all(batch: list[Buffer]) -> None:
            for piece in batch:
                file.write(piece)

        async def hash_batch(batch: list[Buffer]) -> None:
            await self._env.offload(write_all, batch)
            await self.flush_if_full()

        batch: list[Buffer] = []
        with closing(MemoryShare(self._budget)) as memory:
            async with Pipeline() as hashing:
                async for piece in pieces:
                    self._progress.done_bytes += len(piece)
                    batch.append(piece)
                    if sum(map(len, batch)) * _BATCHES_IN_MEMORY >= memory.limit:
                        await hashing.start(hash_batch, batch)
                        batch = []
                        memory.resize(BATCH_BYTES * _BATCHES_IN_MEMORY)
                        if memory.limit < _STREAM_BATCH_BYTES * _BATCHES_IN_MEMORY:
                            await hashing.finish()
                await hashing.start(hash_batch, batch)

    async def flush_if_full(self) -> None:
        """Call this after building blocks with `dag`."""
        if self.dag.pending_bytes >= _STREAM_BATCH_BYTES or len(self.dag.blocks) >= BATCH_BLOCKS:
            await self._start_flush()

    async def _hash(self, work: Callable[[Buffer], T], piece: Buffer, file_size: int) -> T:
        result = work(piece) if file_size <= _INLINE_BYTES else await self._env.offload(work, piece)
        await self.flush_if_full()
        return result

    async def _put(self, batch: Batch) -> None:
        if self._lease and batch.extents:
            await self._lease.put_extents(batch.extents)
        if self._lease and batch.blocks:
            await self._lease.put(batch.blocks)
