"""What a handler has besides its request."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Sequence
from contextlib import aclosing, suppress
from typing import Any, Generic

from shoal._config.load import Config
from shoal._files.streams import one_piece
from shoal._node import Core
from shoal._operations.types import NodeIdentity, Out, Streams
from shoal._progress import ProgressState
from shoal._runtime import now
from shoal._store.repo.repo import Repo
from shoal.errors import InvalidInput, NotFound, Unreachable
from shoal_protocol import Buffer, FormatError
from shoal_protocol.wire import Multiaddr, PeerId

RECENT_FETCHES = 3


class RunningNode:
    """A node as its user runs it: the core, its configuration and its HTTP ports."""

    def __init__(self, core: Core, config: Config) -> None:
        self.core, self.config = core, config
        self.started = now()
        self.http: str | None = None
        self.control: str | None = None
        self.api: str | None = None
        """The URLs of the gateway, the control port and Kubo's RPC API, where the node has them."""
        self.running: dict[asyncio.Task[Any], ProgressState] = {}
        """The operations that have a task of their own."""
        self.recent_fetches: deque[ProgressState] = deque(maxlen=RECENT_FETCHES)
        """Newest first. Most fetches end before a dashboard could look at them."""
        self.stop_requested = asyncio.Event()
        """Whoever opened the node closes it once this is set."""
        self.owns_process = False
        """Whether the process ends with the node, as the daemon's does."""

    @property
    def repo(self) -> Repo:
        assert self.core.repo is not None
        return self.core.repo

    def identity(self) -> NodeIdentity:
        host = self.core.host
        addrs = [str(address.with_peer(host.id)) for address in host.addrs]
        return {
            "peer_id": str(host.id),
            "name": host.name_of(host.id),
            "addrs": addrs,
            "http": self.http,
            "control": self.control,
            "api": self.api,
        }


class Call(Generic[Out]):
    """One run of an operation."""

    def __init__(self, node: RunningNode, streams: Streams[Out], progress: ProgressState) -> None:
        self.node, self.core, self.progress = node, node.core, progress
        self.warnings: list[str] = []
        """The runner adds these to the result."""
        self._streams = streams

    @property
    def source(self) -> AsyncIterator[bytes]:
        return self._streams.source or one_piece(b"")

    async def emit(self, item: Out) -> None:
        if self._streams.sink and isinstance(sent := self._streams.sink(item), Awaitable):
            await sent

    async def emit_warning(self: "Call[Any]", warning: str) -> None:
        """For a lasting operation, which has no result to put it in."""
        await self.emit({"warnings": [warning]})

    async def emit_all(self: "Call[Buffer]", pieces: AsyncGenerator[Buffer, None]) -> int:
        """Emit every piece, and give their total size."""
        size = 0
        async with aclosing(pieces):
            async for piece in pieces:
                await self.emit(piece)
                size += len(piece)
        return size

    def waiting(self, reason: str, timeout: float) -> asyncio.Timeout:
        """For `async with`: show what the call waits for, and raise TimeoutError after so long."""
        self.progress.waiting_for = reason
        return asyncio.timeout(timeout)

    def warn_if_excluded(self) -> None:
        if exclusion := self.core.host.exclusion:
            self.warnings.append(f"{exclusion}.")

    def find_member(self, text: str) -> PeerId | None:
        """The member, or former member, of the private swarm that has this name or ID."""
        if (membership := self.core.membership) is None:
            return None
        roster = membership.roster
        peer = membership.names.find(text, roster.members, roster.former)
        return peer if peer and peer in roster else None

    def peer_named(self, text: str) -> PeerId:
        """A peer ID, or a member's name."""
        try:
            return self.find_member(text) or PeerId.parse(text)
        except FormatError:
            if self.core.membership is None:
                raise
        raise InvalidInput(f"{text!r} is neither a peer ID nor a name that `shoal members` lists.")

    async def connect_all(self, peers: Sequence[str], timeout: float) -> None:
        """To multiaddrs, and to members by their names. Failures are ignored: whatever needed a
        peer will say that it found none."""

        async def connect(peer: Multiaddr | PeerId) -> None:
            with suppress(Unreachable, NotFound, TimeoutError):
                async with asyncio.timeout(timeout):
                    if isinstance(peer, Multiaddr):
                        await self.core.host.connect_address(peer)
                    elif self.core.membership:
                        await self.core.membership.dial(peer)

        await asyncio.gather(*map(connect, [self.source_named(text) for text in peers]))

    def source_named(self, text: str) -> Multiaddr | PeerId:
        """A multiaddr, or a member's name or ID."""
        if self.core.membership is None or text.lstrip().startswith("/"):
            return Multiaddr.parse(text)
        if peer := self.find_member(text):
            return peer
        raise InvalidInput(
            f"{text!r} is neither a multiaddr nor a name that `shoal members` lists."
        )
