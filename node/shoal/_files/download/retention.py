"""What the store keeps of a download's blocks. There are three ways:

    CopyEach    A copy of each block, which the session stores as it arrives.
    InPlace     Extents in the saved files, for a pin to rest on.
    WriteOnce   Pointers into the saved files, as cache.

The last two copy only the blocks that no file holds, such as those of folders.
"""

from shoal._exchange.session import Session
from shoal._files.download.spool import Spool
from shoal._files.download.staging import Staging
from shoal._files.failures import file_errors
from shoal._runtime import Environment
from shoal._store.interface import Extent, Lease, Output, Store
from shoal._store.pointer import Pointer
from shoal_protocol import Buffer
from shoal_protocol.formats import RAW, Block, Cid, unixfs

Pointers = list[tuple[bytes, Pointer]]
"""Each with its block's multihash."""


def pointer_to(block: Buffer, node: unixfs.FsNode, path: bytes, offset: int) -> Pointer | None:
    """None unless the block is a leaf that can be put together again from the file's bytes."""
    if (start := node.data_offset) is None or not node.size:
        return None
    return Pointer(path, offset, node.size, bytes(block[:start]), bytes(block[start + node.size :]))


class Retention:
    """What `Unpacker` reports. Paths are relative to the download, as in `TreeWriter`."""

    needs_sync = False
    """Whether the saved files must survive a power cut."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []
        self._pointers: Pointers = []

    def begin(self) -> None:
        """The staging folder is open, and every block that is fetched from now on is reported."""

    def on_entry(self, cid: Cid, path: bytes, node: unixfs.FsNode) -> None:
        """A folder, a symlink or a dag-pb file is about to be created. `on_node` follows."""

    def on_raw_file(self, cid: Cid, path: bytes, size: int) -> None:
        """A file of one raw block is about to be written."""
        if size:
            self._pointers.append((cid.multihash, Pointer(path, 0, size)))

    def on_raw_leaf(self, cid: Cid, path: bytes, offset: int, size: int) -> None:
        """A raw block is about to be written at this place."""
        if size:
            self._pointers.append((cid.multihash, Pointer(path, offset, size)))

    def on_node(
        self, cid: Cid, block: Buffer, node: unixfs.FsNode, path: bytes, offset: int
    ) -> None:
        """A block has been decoded. Any file data in it is about to be written at this place."""

    def on_recovered(self, cid: Cid, block: Buffer) -> None:
        """The leaf that was just reported came from an earlier run, and not from the session."""

    def take_pointers(self) -> Pointers:
        """Give these to `on_written`, once the changes so far have been applied."""
        pointers, self._pointers = self._pointers, []
        return pointers

    async def on_written(self, pointers: Pointers) -> None:
        pass

    async def store_blocks(self) -> None:
        """Store the blocks, of those reported so far, that need a copy."""
        if blocks := self._blocks:
            self._blocks = []
            await self._store(blocks)

    async def on_commit(self) -> None:
        """The files have their final names."""

    async def end(self) -> None:
        """The staging folder is closed, after success or failure."""

    async def _store(self, blocks: list[Block]) -> None:
        raise NotImplementedError


class CopyEach(Retention):
    def __init__(self, lease: Lease | None) -> None:
        super().__init__()
        self._lease = lease

    def on_recovered(self, cid: Cid, block: Buffer) -> None:
        self._blocks.append(Block(cid, block))

    async def _store(self, blocks: list[Block]) -> None:
        if self._lease:
            await self._lease.put(blocks)


class InPlace(Retention):
    """The store learns of the extents only after the files are synced and have their final names,
    since they will be a pin's only copy."""

    needs_sync = True

    def __init__(self, lease: Lease, staging: Staging, env: Environment) -> None:
        super().__init__()
        self._lease, self._destination, self._env = lease, staging.destination.path, env
        self._written = Spool[tuple[bytes, Pointer]](staging.folder)

    def on_node(
        self, cid: Cid, block: Buffer, node: unixfs.FsNode, path: bytes, offset: int
    ) -> None:
        if cid.codec == RAW:
            self.on_raw_leaf(cid, path, offset, len(block))
        else:
            self._blocks.append(Block(cid, block))

    async def on_written(self, pointers: Pointers) -> None:
        with file_errors("write", self._destination):
            await self._env.offload(self._written.extend, pointers)

    async def on_commit(self) -> None:
        chunks = self._written.chunks()
        while True:
            with file_errors("read back", self._destination):
                if (chunk := await self._env.offload(lambda: next(chunks, None))) is None:
                    return
            await self._lease.put_extents(
                [
                    Extent(Cid(1, RAW, key), self._destination + at.path, at.offset, at.size)
                    for key, at in chunk
                ]
            )

    async def end(self) -> None:
        self._written.close()

    async def _store(self, blocks: list[Block]) -> None:
        await self._lease.put(blocks)


class WriteOnce(Retention):
    """Peers can fetch a block from the moment it arrives: from memory, and then from its file."""

    _output: Output

    def __init__(self, store: Store, session: Session, staging: Staging, env: Environment) -> None:
        super().__init__()
        self._open_output = store.output
        self._session, self._staging, self._env = session, staging, env

    def begin(self) -> None:
        self._output = self._open_output(self._staging.content, self._staging.destination.path)
        self._session.output = self._output

    def on_node(
        self, cid: Cid, block: Buffer, node: unixfs.FsNode, path: bytes, offset: int
    ) -> None:
        if pointer := pointer_to(block, node, path, offset):
            self._pointers.append((cid.multihash, pointer))
        else:
            self._blocks.append(Block(cid, block))

    async def on_written(self, pointers: Pointers) -> None:
        await self._output.point(dict(pointers))

    async def end(self) -> None:
        if self._session.output:
            self._session.output = None
            location: tuple[bytes | None, int] = None, 0
            try:
                location = await self._env.offload(self._staging.location)
            finally:
                await self._output.close(*location)

    async def _store(self, blocks: list[Block]) -> None:
        await self._output.cache(blocks)
