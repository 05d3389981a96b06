"""What an operation has besides its arguments."""

from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, aclosing

from shoal._control.wire import Document
from shoal._exchange.session import Session
from shoal._files.entry import Entry, open_entry
from shoal._runtime.progress import Progress
from shoal._station import Station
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
        self.progress = Progress()

    def open(
        self, target: str, peers: Sequence[str], timeout: float, follow_manifests: bool = True
    ) -> AbstractAsyncContextManager[tuple[Session, Entry]]:
        return open_entry(
            self.core,
            target,
            timeout=timeout,
            peers=addresses(peers),
            progress=self.progress,
            follow_manifests=follow_manifests,
        )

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


def addresses(peers: Sequence[str]) -> tuple[Multiaddr, ...]:
    return tuple(map(Multiaddr.parse, peers))
