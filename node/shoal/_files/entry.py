"""What a path leads to."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from shoal._dag import links as dag
from shoal._files.failures import refusing
from shoal._files.paths import Target, locate
from shoal._runtime.progress import ProgressState
from shoal.errors import InvalidInput
from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import links, multihash, unixfs
from shoal_protocol.formats.cid import CODEC_NAMES, Block, Cid
from shoal_protocol.formats.cursor import Cursor, descend
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._exchange.session import Session
    from shoal._node import Core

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
    """The path's root, and where each segment that left its block led."""
    trail: Sequence[Block] = ()
    """The blocks crossed on the way here, shards included."""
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
        """What the block says that it and all blocks under it add up to."""
        below = self.node.links if self.node else ()
        return len(self.block) + sum(link.tsize or 0 for link in below)

    @property
    def size(self) -> int:
        return self.node.size if self.node and not self.node.is_directory else self.dag_size

    def value(self) -> Any:
        """The block in the IPLD data model, or the part of it that the path names."""
        with refusing(self.cid):
            return descend(links.value_of(self.cid, self.block), self.remainder)[0]

    def require(self, *kinds: EntryKind) -> unixfs.FsNode:
        if self.node and self.kind in kinds:
            return self.node
        advice = {
            "directory": "a directory. List it with `shoal ls`, or save it with `shoal get`",
            "symlink": "a symlink. `shoal stat` shows its target",
            "other": f"a {self._codec} block, not UnixFS. Save it with `shoal car export`",
            "file": "a file. Read it with `shoal cat`",
        }
        raise InvalidInput(f"{self.cid} is {advice[self.kind]}.")

    def stat(self) -> dict[str, Any]:
        node = self.node
        optional = {
            "name": self.name or None,
            "media_type": self.media_type or None,
            "manifest": self.manifest and str(self.manifest),
            "mode": None if node is None or node.mode is None else f"{node.mode:04o}",
            "mtime": None if node is None or node.mtime_ns is None else node.mtime_ns / 1e9,
            "target": str(node.data, "utf-8", "surrogateescape")
            if node and self.kind == "symlink"
            else None,
        }
        return {
            "cid": str(self.cid),
            "type": self.kind,
            "size": self.size,
            "dag_size": self.dag_size,
            "links": len(node.links) if node else self._count_links(),
            "codec": self._codec,
            "hash": self.hash_name,
        } | {key: value for key, value in optional.items() if value is not None}

    @property
    def hash_name(self) -> str:
        return multihash.name_of(multihash.split(self.cid.multihash)[0])

    @property
    def _codec(self) -> str:
        return CODEC_NAMES.get(self.cid.codec, f"{self.cid.codec:#x}")

    def _count_links(self) -> int | None:
        if links.is_opaque(self.cid):
            return None
        with refusing(self.cid):
            return len(links.links_of(self.cid, self.block))


async def resolve(
    session: "Session", root: Cid, segments: Sequence[bytes] = (), *, follow_manifests: bool = True
) -> DagEntry:
    """Fetches the blocks along the path, and no others."""
    cursor, trail = Cursor(root, segments, follow_manifests), []
    with refusing(root), dag.refusing_opaque():
        while True:
            block = Block(cursor.cid, await session.get(cursor.cid))
            if cursor.feed(block.data):
                break
            trail.append(block)
            if cursor.manifest or cursor.cid is cursor.roots[-1]:
                session.anchor(cursor.cid)  # A peer may provide this part alone.
        entry = DagEntry.of(*block)
        entry.roots, entry.trail, entry.remainder = cursor.roots, trail, cursor.remainder
        entry.name = segments[-1].decode(errors="surrogateescape") if segments else ""
        if cursor.manifest:
            entry.manifest, (_, name, entry.media_type, size) = cursor.manifest
            entry.name = name or entry.name
            if entry.kind == "file" and size != entry.size:
                raise FormatError(f"its manifest declares {size} bytes, its file {entry.size}")
        return entry


@asynccontextmanager
async def open_entry(
    core: "Core",
    target: Target,
    *,
    timeout: float = 30.0,
    local: bool = False,
    peers: Sequence[Multiaddr] = (),
    progress: ProgressState | None = None,
    follow_manifests: bool = True,
) -> AsyncIterator[tuple["Session", DagEntry]]:
    root, segments = await locate(core, target, timeout, local=local)
    async with core.session(
        timeout=timeout, local=local, peers=tuple(peers), progress=progress
    ) as session:
        yield session, await resolve(session, root, segments, follow_manifests=follow_manifests)
