"""What the operations that may fetch blocks have in common."""

from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Never

from shoal._defaults import TIMEOUT_SECONDS
from shoal._operations.operation import Operation
from shoal._operations.types import Out, R

if TYPE_CHECKING:
    from shoal._exchange.session import Session
    from shoal._exchange.session_state import FetchOptions
    from shoal._files.entry import DagEntry
    from shoal._files.paths import Target
    from shoal._files.resolver import Located
    from shoal._operations.call import Call


class Fetching(Operation[R, Out], network=True, kw_only=True):
    peers: Sequence[str] = ()
    """Multiaddrs, or members, to ask, besides the peers that the node finds."""
    timeout: float = TIMEOUT_SECONDS

    async def fetch_options(self, call: "Call[Out]", target: str | None = None) -> "FetchOptions":
        """The options for a session. If `target` is a name, the peers are dialled now, because
        the name is resolved before the session starts."""
        from shoal._files.paths import parse_path
        from shoal_protocol.wire import Multiaddr

        sources = [call.source_named(peer) for peer in self.peers]
        peers = [source for source in sources if isinstance(source, Multiaddr)]
        members = [str(source) for source in sources if source not in peers]
        if self.peers and target is not None and isinstance(parse_path(target).root, str):
            await call.connect_all(self.peers, self.timeout)
        elif members:  # A session takes only addresses, but it asks every connected peer.
            await call.connect_all(members, self.timeout)
        return {"timeout": self.timeout, "peers": peers, "progress": call.progress}


class Reading(Fetching[R, Out]):
    """An operation on one target: a CID or a name, with an optional path."""

    target: str

    @asynccontextmanager
    async def open(
        self, call: "Call[Out]", follow_manifests: bool = True
    ) -> AsyncIterator[tuple["Session", "DagEntry"]]:
        resolver, fetch = call.core.resolver, await self.fetch_options(call, self.target)
        async with resolver.open(self.target, follow_manifests=follow_manifests, **fetch) as opened:
            yield opened


class Open(Operation[tuple["Session", "Located"], Never], network=True):
    """For an HTTP answer, which must see an entry before it can choose its headers and what to
    read. Resolves any name, and gives a session for the caller to use in `async with`."""

    target: "Target"
    timeout: float = TIMEOUT_SECONDS
    local_name: bool = False
    """Do not ask the network about a name."""
    local_blocks: bool = False
    """Do not ask the network for blocks."""

    async def run(self, call: "Call[Never]") -> tuple["Session", "Located"]:
        fetch: FetchOptions = {"timeout": self.timeout, "progress": call.progress}
        located = await call.core.resolver.locate(self.target, fetch | {"local": self.local_name})
        return call.core.sessions.open(**fetch | {"local": self.local_blocks}), located
