"""Following a path from block to block: through directories, shards and IPLD links."""

from collections.abc import Sequence
from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import dagpb, directory, links, manifest, unixfs
from shoal_protocol.formats.cid import DAG_PB, Cid
from shoal_protocol.formats.directory_cache import DirectoryCache

MAX_DEPTH = 256
"""How many links below its root any block of a DAG may lie."""


class Missing(FormatError):
    """The blocks are sound, and they show that the path does not exist."""


class Unfollowed(Missing):
    """The path runs through a symlink. It may exist at the symlink's target."""


class Cursor:
    """Give `feed` the block of `cid` until it returns True: that block ends the path."""

    def __init__(
        self,
        root: Cid,
        segments: Sequence[bytes],
        follow_manifests: bool,
        directories: DirectoryCache | None = None,
    ) -> None:
        self.cid = root
        self.roots = [root]
        """The root, then the target of each link that the path has followed."""
        self.remainder = tuple(segments)
        """The segments still to follow. In the end, those that lie inside the last block."""
        self.manifest: tuple[Cid, manifest.Manifest] | None = None
        """The manifest that links directly to `cid`, if there is one, with its own CID."""
        self._follow_manifests = follow_manifests
        self._directories = directories
        self._position = directory.TOP
        self._depth = 0

    def feed(self, block: Buffer) -> bool:
        check_depth(self._depth)
        self._depth += 1
        if self._follow_manifests and (found := manifest.decode(self.cid, block)):
            self.manifest, self.cid = (self.cid, found), found.content
            return False
        if not self.remainder:
            return True
        is_document = self.cid.codec != DAG_PB and self.cid.codec not in links.LEAF_CODECS
        if self._position == directory.TOP and is_document:
            value, used = descend(links.value_of(self.cid, block), self.remainder)
            if not isinstance(value, Cid):
                return True
            self._cross(value, used)
            return False
        link, below = self._find(block, self.remainder[0])
        self.cid, self._position = link.cid, below or directory.TOP
        if below is None:
            self._cross(link.cid, 1)
        return False

    def _find(self, block: Buffer, name: bytes) -> directory.Child:
        index = self._directories and self._directories.get(self.cid, self._position)
        if not index:
            node = self._directory(block, name)
            index = self._directories and self._directories.add(self.cid, self._position, node)
        if found := index.find(name) if index else directory.find(node, name, self._position):
            return found
        raise Missing(f"there is no link named {_quoted(name)} under {self.roots[-1]}")

    def _directory(self, block: Buffer, name: bytes) -> unixfs.FsNode:
        try:
            node = unixfs.decode(self.cid, block)
        except unixfs.NotUnixFS:
            named = dagpb.decode(block).links if self.cid.codec == DAG_PB else []
            node = unixfs.FsNode(unixfs.DataType.DIRECTORY, b"", 0, named)
        if not node.is_directory and self._position == directory.TOP:
            if node.kind is unixfs.DataType.SYMLINK:
                raise Unfollowed(
                    f"{_quoted(name)} lies behind a symlink to {_quoted(bytes(node.data[:200]))}, "
                    "and symlinks are not followed"
                )
            kind = node.kind.name.lower()
            raise Missing(f"{self.cid} is a {kind}, so it has no {_quoted(name)} in it")
        return node

    def _cross(self, cid: Cid, used: int) -> None:
        self.cid, self.remainder, self.manifest = cid, self.remainder[used:], None
        if used:
            self.roots.append(cid)


def check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise FormatError(f"it nests more than {MAX_DEPTH} links deep")


def descend(value: Any, segments: Sequence[bytes]) -> tuple[Any, int]:
    """Follow map keys and list indexes up to a link. Also returns the count of segments used."""
    for used, segment in enumerate(segments):
        key = segment.decode(errors="surrogateescape")
        if isinstance(value, Cid):
            return value, used
        if isinstance(value, dict) and key in value:
            value = value[key]
        elif isinstance(value, list) and segment.isdigit() and int(segment[:20]) < len(value):
            value = value[int(segment[:20])]
        else:
            raise Missing(f"there is no key or index {_quoted(segment)}")
    return value, len(segments)


def _quoted(name: bytes) -> str:
    return repr(name.decode(errors="surrogateescape"))
