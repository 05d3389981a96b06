"""The operations behind `shoal://` and `shoal mount`, whose reader works in another process.

A request names blocks, and the answer says where on disk each one lies, so that the reader can
read it there without the node. `_files/block_places.py` has the format of both.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Never

from shoal._operations.fetching import Fetching
from shoal._operations.operation import Operation
from shoal._operations.types import Warned
from shoal._paths import to_text
from shoal._progress import Traffic
from shoal_protocol import Buffer

if TYPE_CHECKING:
    from shoal._operations.call import Call

MIN_ROOM_BYTES = 256 * 1024 * 1024
"""A smaller cache could evict a block that was fetched ahead, before it is read."""


class ResolvedPath(Warned):
    root: str
    segments: list[str]
    name: str
    """The last part of the target as it was given. Empty if that is a CID."""


class ResolveRoot(Fetching[ResolvedPath, Never], name="root"):
    """Replaces the name that a target begins with by what it names.

    The target may begin with a bare name.
    """

    target: str

    async def run(self, call: "Call[Never]") -> ResolvedPath:
        from shoal._files.paths import ListedName, as_target, parse_name_or_path, root_target

        given = parse_name_or_path(self.target)
        fetch = await self.fetch_options(call, root_target(given.root))
        root, segments, _ = await call.core.resolver.locate(as_target(self.target), fetch)
        if isinstance(given.root, ListedName):
            call.warnings += call.core.catalogue.names.doubts_about(given.root)
        root_name = given.root if isinstance(given.root, str) else ""
        name = to_text(segments[-1]) if given.segments else root_name
        return {"root": str(root), "segments": list(map(to_text, segments)), "name": name}


class LocateBlocks(Operation[Traffic, Buffer], name="locate"):
    """The places of those blocks that are held. It fetches nothing."""

    wanted: str
    limit: int
    """About how many blocks to look for in all, those below the wanted ones included."""

    @property
    def output_may_repeat(self) -> bool:
        return True

    async def run(self, call: "Call[Buffer]") -> Traffic:
        from shoal._files import block_places

        wanted = block_places.decode_wanted(self.wanted)
        await call.emit_all(block_places.locate(call.core.store, wanted, self.limit))
        return call.progress.traffic()


class FetchBlocks(Fetching[Traffic, Buffer], name="blocks"):
    """Fetches the blocks that are missing, and gives the places of all, in order."""

    wanted: str
    roots: Sequence[str]
    """The CIDs whose providers may have the blocks, outermost first."""
    send: bool = False
    """Give the blocks' bytes too. Without it, only those that the store may not keep are given."""

    @property
    def output_may_repeat(self) -> bool:
        return True

    async def run(self, call: "Call[Buffer]") -> Traffic:
        from shoal._files import block_places
        from shoal._files.paths import parse_cid

        core, wanted = call.core, block_places.decode_wanted(self.wanted)
        send_fetched = self.send or await _is_short_of_room(call)
        async with core.sessions.open(**await self.fetch_options(call)) as session:
            for root in self.roots:
                session.add_root(parse_cid(root))
            await call.emit_all(block_places.fetch(session, wanted, self.send, send_fetched))
        return call.progress.traffic()


async def _is_short_of_room(call: "Call[Buffer]") -> bool:
    settings = call.node.config.settings
    if settings.quota is None and settings.cache_limit < MIN_ROOM_BYTES:
        return True
    return await call.core.store.room() < MIN_ROOM_BYTES
