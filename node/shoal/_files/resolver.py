"""Resolves a target, which may start with a name, to the entry that it leads to."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, Unpack

from shoal._defaults import TIMEOUT_SECONDS
from shoal._exchange.session import Session, Sessions
from shoal._exchange.session_state import FetchOptions, SessionOptions
from shoal._files.entry import DagEntry
from shoal._files.failures import dag_errors
from shoal._files.paths import ListedName, Target, parse_path
from shoal._ipns.name_system import NameSystem
from shoal.errors import InvalidInput, NoSuchPath
from shoal_protocol import FormatError
from shoal_protocol.formats import Block, Cid
from shoal_protocol.formats.directory_cache import DirectoryCache
from shoal_protocol.formats.path_cursor import Cursor


class Located(NamedTuple):
    root: Cid
    segments: tuple[bytes, ...]
    ttl: float | None = None
    """If the target was a name: for how many seconds this answer may be cached."""


FindListed = Callable[[str, float, bool], Awaitable[Cid]]
"""Gives the newest version of a name in the catalogue. It also takes `timeout` and `local`."""


class PathResolver:
    def __init__(self, sessions: Sessions, names: NameSystem, find_listed: FindListed) -> None:
        self.sessions, self._names, self._find_listed = sessions, names, find_listed

    async def locate(self, target: Target, fetch: FetchOptions) -> Located:
        """The root and the path under it, with any name resolved."""
        root, segments = parse_path(target)
        if segments and isinstance(target, str) and target[-1].isspace():
            # Space around a target is ignored, unless the last name really ends in it.
            with suppress(NoSuchPath, InvalidInput):
                exact = await self.locate(f"{target}/", fetch)
                async with self.sessions.open(**fetch) as session:
                    await resolve(session, exact.root, exact.segments)
                return exact
        if isinstance(root, Cid):
            return Located(root, segments)
        timeout, local = fetch.get("timeout", TIMEOUT_SECONDS), fetch.get("local", False)
        if isinstance(root, ListedName):
            return Located(await self._find_listed(root, timeout, local), segments, 0)
        path, ttl = await self._names.lookup(root, timeout, local=local)
        root, leading = parse_path(path)
        assert isinstance(root, Cid)
        return Located(root, leading + segments, ttl)

    @asynccontextmanager
    async def open(
        self, target: Target, *, follow_manifests: bool = True, **options: Unpack[SessionOptions]
    ) -> AsyncIterator[tuple[Session, DagEntry]]:
        root, segments, _ = await self.locate(target, options)
        async with self.sessions.open(**options) as session:
            yield session, await resolve(session, root, segments, follow_manifests=follow_manifests)


async def resolve_link(
    session: Session, root: Cid, segments: Sequence[bytes]
) -> tuple[Cid, tuple[bytes, ...]]:
    """The CID that a path leads to, and the segments that lie inside its block.

    Unlike `resolve`, this fetches that block only if it must, and follows no manifest.
    """
    cursor = Cursor(root, segments, follow_manifests=False)
    session.add_root(root)
    with dag_errors(root):
        while cursor.remainder and not cursor.feed(await session.get(cursor.cid)):
            pass
    session.add_root(cursor.cid)
    return cursor.cid, cursor.remainder


async def resolve(
    session: Session,
    root: Cid,
    segments: Sequence[bytes] = (),
    *,
    follow_manifests: bool = True,
    directories: DirectoryCache | None = None,
) -> DagEntry:
    """Fetches the blocks along the path, and no others."""
    cursor, path_blocks = Cursor(root, segments, follow_manifests, directories), []
    with dag_errors(root):
        while True:
            block = Block(cursor.cid, await session.get(cursor.cid))
            if cursor.feed(block.data):
                break
            path_blocks.append(block)
            if cursor.manifest or cursor.cid is cursor.roots[-1]:
                session.add_root(cursor.cid)  # A peer may provide this part alone.
        entry = DagEntry.of(*block)
        entry.roots, entry.remainder = cursor.roots, cursor.remainder
        entry.path_blocks = path_blocks
        entry.name = segments[-1].decode(errors="surrogateescape") if segments else ""
        if cursor.manifest:
            entry.manifest, (_, name, entry.media_type, size) = cursor.manifest
            entry.name = name or entry.name
            if entry.kind == "file" and size != entry.size:
                raise FormatError(f"its manifest declares {size} bytes, its file {entry.size}")
        return entry
