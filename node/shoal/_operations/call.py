"""What an operation has besides its arguments."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress

from shoal._exchange.session import Session
from shoal._files.entry import DagEntry, open_entry
from shoal._files.paths import parse_path
from shoal._http.control.wire import Document
from shoal._runtime.progress import ProgressState
from shoal._station import Station
from shoal.errors import Unreachable
from shoal_protocol.buffers import Buffer
from shoal_protocol.wire.multiaddr import Multiaddr

TIMEOUT_SECONDS = 30.0

Sink = Callable[[Buffer], Awaitable[object]]


class Call:
    def __init__(self, station: Station, source: AsyncIterator[bytes], sink: Sink) -> None:
        self.station = station
        self.core = station.core
        self.source = source
        self.sink = sink
        self.progress = ProgressState()

    @asynccontextmanager
    async def open(
        self, target: str, peers: Sequence[str], timeout: float, follow_manifests: bool = True
    ) -> AsyncIterator[tuple[Session, DagEntry]]:
        async with open_entry(
            self.core,
            target,
            timeout=timeout,
            peers=await self.sources(target, peers, timeout),
            progress=self.progress,
            follow_manifests=follow_manifests,
        ) as opened:
            yield opened

    async def sources(self, target: str, peers: Sequence[str], timeout: float) -> list[Multiaddr]:
        """The peers, for a session. A name is resolved before that begins, and needs them too."""
        if peers and isinstance(parse_path(target).root, str):
            await self.meet(peers, timeout)
        return addresses(peers)

    async def meet(self, peers: Sequence[str], timeout: float) -> None:
        """Connect to those that answer. Whatever needed the rest will say that it found none."""

        async def connect(address: Multiaddr) -> None:
            with suppress(Unreachable, TimeoutError):
                await asyncio.wait_for(self.core.host.connect_address(address), timeout)

        await asyncio.gather(*map(connect, addresses(peers)))

    async def send(self, pieces: AsyncGenerator[Buffer, None]) -> int:
        """Make the pieces the call's output, and count their bytes."""
        size = 0
        async with aclosing(pieces):
            async for piece in pieces:
                await self.sink(piece)
                size += len(piece)
        return size

    def traffic(self) -> Document:
        return {
            "fetched_bytes": self.progress.fetched_bytes,
            "duplicate_bytes": self.progress.duplicate_bytes,
            "peers": dict(self.progress.peers),
        }

    def snapshot(self) -> Document:
        return {
            "done_bytes": self.progress.done_bytes,
            "total_bytes": self.progress.total_bytes,
            "waiting_for": self.progress.waiting_for,
            **self.traffic(),
        }


def addresses(peers: Sequence[str]) -> list[Multiaddr]:
    return [Multiaddr.parse(peer) for peer in peers]
