"""Streams a tree as a tar archive that unpacks under one name, and nowhere else.

Tar readers accept an archive that stops between two members, or inside a header. So every piece
yielded here, except the last, ends inside the data of a member. If the stream fails, the reader
then sees that the archive is cut short.
"""

import posixpath
import tarfile
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from decimal import Decimal
from typing import Any

from shoal._exchange.session import Session
from shoal._files import unpack_checks
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.prefetch import DepthFirst, Step
from shoal._files.read import Chunks
from shoal._paths import shown
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import directory, unixfs
from shoal_protocol.formats.unixfs import DataType

MAX_HELD_BACK_BYTES = 256 * 1024

_Place = tuple[bytes, directory.ShardPosition]


async def tar(
    session: Session, entry: DagEntry, root_name: str, *, now: int | None = None
) -> AsyncGenerator[Buffer, None]:
    """By default the archive depends on the content alone, and has times in whole seconds.

    With `now`, it is as `ipfs get` needs it: times are exact, a member without one gets `now`,
    and no name ends in a slash.
    """
    entry.require("file", "directory", "symlink")
    root = root_name.encode(errors="surrogateescape")
    paths = _Paths(root if unpack_checks.is_plain_name(root) else str(entry.cid).encode())
    expansion = unpack_checks.ExpansionLimit(entry)
    session.progress.total_bytes = entry.size
    held_back = bytearray()
    top = Step(entry.cid, (paths.root, directory.TOP))
    with dag_errors(entry.cid), DepthFirst(session, top, entry.block) as walk:
        async for step, block in walk:
            node, (path, position) = unixfs.decode(step.cid, block), step.context
            expansion.count_node(step.cid, block, node)
            if node.is_directory or position != directory.TOP:
                walk.descend(paths.below(path, node, position))
            if position != directory.TOP:
                continue
            paths.add_member(path, node)
            if node.kind is DataType.FILE and node.size:
                yield bytes(held_back) + _header(path, node, now)
                reader = Chunks(session, expansion=expansion)
                async with aclosing(reader.of(step.cid, node)) as chunks:
                    async for chunk in chunks:
                        unpack_checks.count_progress(session.progress, chunk.size)
                        is_last = chunk.offset + chunk.size == node.size
                        yield memoryview(chunk.data)[:-1] if is_last else chunk.data
                held_back[:] = bytes(chunk.data[-1:]) + bytes(-node.size % tarfile.BLOCKSIZE)
            elif len(held_back) < MAX_HELD_BACK_BYTES:
                held_back += _header(path, node, now)
            else:
                # Too many members without data are held back. An extended header has data of
                # its own, so the piece can end just before that data.
                header = _header(path, node, now, extended=True)
                yield bytes(held_back) + header[: tarfile.BLOCKSIZE]
                held_back[:] = header[tarfile.BLOCKSIZE :]
    yield bytes(held_back) + bytes(2 * tarfile.BLOCKSIZE)


class _Paths:
    """Builds and checks the members' paths.

    The gateway specification lets a name hold `/` and `..`, if the path stays inside the root.
    """

    def __init__(self, root: bytes) -> None:
        self.root = root
        self._symlinks: set[bytes] = set()

    def below(
        self, path: bytes, node: unixfs.FsNode, position: directory.ShardPosition
    ) -> Iterator[Step[_Place]]:
        unpack_checks.check_entries(node)
        for link, shard in directory.members(node, position):
            place = (path, shard) if shard else (self._join(path, link.name or b""), directory.TOP)
            yield Step(link.cid, place, link.tsize)

    def add_member(self, path: bytes, node: unixfs.FsNode) -> None:
        """Refuse a path that leads through an earlier symlink, and remember new symlinks."""
        above = path if self._symlinks else b""
        while above:
            if above in self._symlinks:
                raise FormatError(f"{shown(path)} would be written through a symlink")
            above = posixpath.dirname(above)
        if node.kind is DataType.SYMLINK:
            self._symlinks.add(path)

    def _join(self, path: bytes, name: bytes) -> bytes:
        joined = posixpath.normpath(posixpath.join(path, name))
        if b"\0" in name or joined == path or not joined.startswith(self.root + b"/"):
            raise unpack_checks.unsafe_name(name)
        return joined


class _SlashlessInfo(tarfile.TarInfo):
    def get_info(self) -> dict[str, Any]:
        return {**super().get_info(), "name": self.name}


def _header(path: bytes, node: unixfs.FsNode, now: int | None, *, extended: bool = False) -> bytes:
    info = (tarfile.TarInfo if now is None else _SlashlessInfo)(
        path.decode(errors="surrogateescape")
    )
    if node.is_directory:
        info.type, info.mode = tarfile.DIRTYPE, 0o755
    elif node.kind is DataType.SYMLINK:
        info.type, info.mode = tarfile.SYMTYPE, 0o777
        info.linkname = unpack_checks.symlink_target(node).decode(errors="surrogateescape")
    else:
        info.size = node.size
    if node.mode is not None:
        info.mode = node.mode & 0o777
    info.mtime = (now or 0) if node.mtime_ns is None else node.mtime_ns // 10**9
    if now and node.mtime_ns and node.mtime_ns % 10**9:
        info.pax_headers = {"mtime": f"{Decimal(node.mtime_ns).scaleb(-9):f}"}
    elif extended:
        info.pax_headers = {"mtime": str(info.mtime)}
    return info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
