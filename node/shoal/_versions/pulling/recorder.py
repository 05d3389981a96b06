"""Notes what a pull has staged, so that peers can fetch it at once and the commit can record it."""

from shoal._files.download.retention import Pointers, Retention, pointer_to
from shoal._runtime import Environment
from shoal._store.checkouts.blocks import key_of
from shoal._store.checkouts.checkout import FOLDER_STAMP, Checkout, FileRow, Kind, file_row
from shoal._store.pointer import Pointer
from shoal._store.stamps import UNKNOWN
from shoal._versions.pulling.writeback import Writeback
from shoal._versions.tree_diff import item_of
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid, unixfs

MIN_UNSAVED_ROWS = 2048
MAX_UNSAVED_ROWS = 32768
"""A save rewrites most pages of an index of hashes, so saves get larger as that index grows."""
MAX_UNSAVED_BLOCK_BYTES = 4 * 1024 * 1024


class _Notes:
    def __init__(self) -> None:
        self.files: list[FileRow] = []
        self.parts: list[tuple[Cid, bytes, Pointer]] = []
        self.blocks: list[Block] = []

    def extend(self, other: "_Notes") -> None:
        self.files += other.files
        self.parts += other.parts
        self.blocks += other.blocks


class Recorder(Retention):
    """The notes on a batch go from `_new` to `_writing`, to `_written`, and to the database."""

    def __init__(self, checkout: Checkout, writeback: Writeback, env: Environment) -> None:
        super().__init__()
        self._checkout, self._writeback, self._env = checkout, writeback, env
        self._new, self._written = _Notes(), _Notes()
        self._writing: list[_Notes] = []
        self._unfinished: dict[bytes, tuple[Cid, int]] = {}
        """The files of several blocks, each with how many of its bytes are still to come."""
        self._saved_rows = self._unsaved_block_bytes = 0

    def on_raw_file(self, cid: Cid, path: bytes, size: int) -> None:
        self._new.files.append(
            (path[1:], Kind.FILE, bytes(cid), size, UNKNOWN, key_of(cid.multihash))
        )
        if size:
            self._pointers.append((cid.multihash, Pointer(path[1:], 0, size)))

    def on_entry(self, cid: Cid, path: bytes, node: unixfs.FsNode) -> None:
        item = item_of(cid, node)
        if path:
            self._new.files.append(file_row(path[1:], item, UNKNOWN if item.cid else FOLDER_STAMP))
        if item.size:
            self._unfinished[path] = cid, item.size

    def on_node(
        self, cid: Cid, block: Buffer, node: unixfs.FsNode, path: bytes, offset: int
    ) -> None:
        file = None
        if node.kind is unixfs.DataType.FILE and node.data:
            file, left = self._unfinished.pop(path)
            if left := left - len(node.data):
                self._unfinished[path] = file, left
        if file and (pointer := pointer_to(block, node, path[1:], offset)):
            self._pointers.append((cid.multihash, pointer))
            self._new.parts.append((file, cid.multihash, pointer))
        else:
            # A view would keep alive the much larger buffer that the block arrived in.
            self._checkout.blocks.received[cid.multihash] = data = bytes(block)
            self._new.blocks.append(Block(cid, data))

    def take_pointers(self) -> Pointers:
        self._writing.append(self._new)
        self._new = _Notes()
        return super().take_pointers()

    async def on_written(self, pointers: Pointers) -> None:
        blocks, notes = self._checkout.blocks, self._writing.pop(0)
        blocks.unsaved.update(pointers)
        self._writeback.on_written(pointer for _, pointer in pointers)
        for key, _ in pointers:
            blocks.received.pop(key, None)
        self._written.extend(notes)
        self._unsaved_block_bytes += sum(len(block.data) for block in notes.blocks)
        rows = len(self._written.files) + len(self._written.parts)
        is_due = rows >= min(max(MIN_UNSAVED_ROWS, self._saved_rows // 4), MAX_UNSAVED_ROWS)
        if is_due or self._unsaved_block_bytes >= MAX_UNSAVED_BLOCK_BYTES:
            await self.save()

    async def save(self) -> None:
        notes, self._written, self._unsaved_block_bytes = self._written, _Notes(), 0
        await self._env.offload(self._save, notes)
        self._saved_rows += len(notes.files) + len(notes.parts)
        self._checkout.blocks.unsaved = {}
        for block in notes.blocks:
            self._checkout.blocks.received.pop(block.cid.multihash, None)

    def _save(self, notes: _Notes) -> None:
        with self._checkout.transaction():
            self._checkout.put_files("staged", sorted(notes.files))
            self._checkout.put_parts(notes.parts)
            self._checkout.put_blocks(notes.blocks)
