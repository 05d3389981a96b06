"""The file, directory, symlink or other block that a content path leads to."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from shoal._files.failures import dag_errors
from shoal.errors import InvalidInput
from shoal_protocol import Buffer
from shoal_protocol.formats import Block, Cid, links, multihash, unixfs
from shoal_protocol.formats.cid import CODEC_NAMES
from shoal_protocol.formats.path_cursor import descend

EntryKind = Literal["file", "directory", "symlink", "other"]

_KINDS: dict[unixfs.DataType, EntryKind] = {
    unixfs.DataType.FILE: "file",
    unixfs.DataType.DIRECTORY: "directory",
    unixfs.DataType.SHARD: "directory",
    unixfs.DataType.SYMLINK: "symlink",
}


@dataclass
class DagEntry:
    cid: Cid
    block: Buffer
    node: unixfs.FsNode | None
    """None for a block that is not UnixFS."""
    name: str = ""
    """From the manifest, else the path's last segment. Not yet safe as a file name."""
    media_type: str = ""
    manifest: Cid | None = None
    roots: Sequence[Cid] = ()
    """The path's root, then the CID reached by each segment that followed a link."""
    path_blocks: Sequence[Block] = ()
    """The blocks that were read to resolve the path, shards included."""
    remainder: tuple[bytes, ...] = ()
    """The segments that lie inside a DAG-CBOR or DAG-JSON block."""

    @classmethod
    def of(cls, cid: Cid, block: Buffer) -> "DagEntry":
        with suppress(unixfs.NotUnixFS):
            return cls(cid, block, unixfs.decode(cid, block))
        return cls(cid, block, None)

    @property
    def kind(self) -> EntryKind:
        return _KINDS[self.node.kind] if self.node else "other"

    @property
    def dag_size(self) -> int:
        """The size of this block and all blocks under it, as its links declare it."""
        below = self.node.links if self.node else ()
        return len(self.block) + sum(link.tsize or 0 for link in below)

    @property
    def size(self) -> int:
        return self.node.size if self.node and not self.node.is_directory else self.dag_size

    def value(self) -> Any:
        """The block in the IPLD data model, or the part of it that the path names."""
        with dag_errors(self.cid):
            return descend(links.value_of(self.cid, self.block), self.remainder)[0]

    def require(self, *kinds: EntryKind) -> unixfs.FsNode:
        if self.node and self.kind in kinds:
            return self.node
        advice = {
            "directory": "a directory. List it with `shoal ls`, or save it with `shoal get`",
            "symlink": "a symlink. `shoal stat` shows its target",
            "other": f"a {self.codec_name} block, not UnixFS. Save it with `shoal car export`",
            "file": "a file. Read it with `shoal cat`",
        }
        raise InvalidInput(f"{self.cid} is {advice[self.kind]}.")

    @property
    def hash_name(self) -> str:
        return multihash.name_of(multihash.split(self.cid.multihash)[0])

    @property
    def codec_name(self) -> str:
        return CODEC_NAMES.get(self.cid.codec, f"{self.cid.codec:#x}")

    def count_links(self) -> int | None:
        if self.node:
            return len(self.node.links)
        if links.is_opaque(self.cid):
            return None
        with dag_errors(self.cid):
            return len(links.links_of(self.cid, self.block))
