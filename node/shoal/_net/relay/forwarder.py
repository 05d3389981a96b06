"""Moves the bytes of a relay's circuits.

Bytes stay unread in the stream that brought them until the other stream has sent them on, and only
then is the sender given credit for more. So a slow receiver slows its sender, and what waits here
is at most one window each way. It counts among the host's unread bytes, which are bounded. If
receivers stall and that bound is reached, their circuits are cut, and their senders stay connected.

A window follows the speed of its direction. It is wide enough for a few round trips, and no wider,
because the ends choose their compression and the size of their writes by the backpressure.
"""

import asyncio
from dataclasses import dataclass, field

from shoal._net.stream import Stream, StreamError
from shoal._runtime import now
from shoal_protocol.bitswap.token_bucket import TokenBucket
from shoal_protocol.wire.relay import Limit
from shoal_protocol.wire.yamux import INITIAL_WINDOW_BYTES

MAX_WINDOW_BYTES = 16 * 1024 * 1024
WINDOW_ROUND_TRIPS = 4
MIN_WINDOW_SECONDS = 0.04
STEP_BYTES = 1024 * 1024
MIN_STEP_BYTES = 1024
ROUND_SECONDS = 0.1
"""Under a limit on the rate, the busy circuits take turns. Each gets one within about this time,
or a new circuit's handshake would take too long."""
STUCK_SECONDS = 120.0
"""A circuit is cut if an end takes this long over one step."""
LINGER_SECONDS = 5.0
"""How long one direction may go on after the other has ended."""


@dataclass(eq=False)
class Circuit:
    hop: Stream
    stop: Stream
    used_at: float = field(default_factory=now)

    @property
    def waiting_bytes(self) -> int:
        return self.hop.buffered + self.stop.buffered

    def backlog(self) -> float:
        return sum(it.buffered * (now() - it.buffered_since) for it in (self.hop, self.stop))

    def cut(self) -> None:
        self.hop.reset()
        self.stop.reset()


class Forwarder:
    def __init__(self, rate: int | None, memory_bytes: int) -> None:
        """`rate` is for all circuits together, and the busy ones share `memory_bytes`."""
        self.forwarded_bytes = 0
        self.circuits: dict[Circuit, None] = {}
        self._rate, self._bucket = rate, TokenBucket(rate)
        self._turn = asyncio.Lock()
        self._memory_bytes = memory_bytes
        self._busy = 0
        """How many directions have bytes waiting."""

    async def join(self, hop: Stream, stop: Stream, limit: Limit | None) -> None:
        """Returns when the circuit has ended. The caller then ends the streams."""
        (seconds, size), circuit = limit or (0, 0), Circuit(hop, stop)
        self.circuits[circuit] = None
        directions = [
            asyncio.create_task(self._forward(circuit, source, sink, size or None))
            for source, sink in ((hop, stop), (stop, hop))
        ]
        try:
            done, _ = await asyncio.wait(
                directions, timeout=seconds or None, return_when=asyncio.FIRST_COMPLETED
            )
            if done and all(direction.result() for direction in done):
                await asyncio.wait(directions, timeout=LINGER_SECONDS)
        finally:
            del self.circuits[circuit]
            for direction in directions:
                direction.cancel()
            await asyncio.wait(directions)

    def shed_backlog(self) -> None:
        """Cut circuits, the most stuck first, until what waits here fits in `memory_bytes`."""
        waiting = sum(circuit.waiting_bytes for circuit in self.circuits)
        for circuit in sorted(self.circuits, key=Circuit.backlog, reverse=True):
            if waiting <= self._memory_bytes:
                return
            waiting -= circuit.waiting_bytes
            circuit.cut()

    async def _forward(
        self, circuit: Circuit, source: Stream, sink: Stream, allowance: int | None
    ) -> bool:
        """True if the source finished. False if a stream failed, or the allowance is used up."""
        window, window_began, window_bytes = INITIAL_WINDOW_BYTES, now(), 0
        try:
            while chunks := await source.peek(min(self._step_bytes(), window // 2)):
                size = sum(map(len, chunks))
                if allowance is not None and (allowance := allowance - size) < 0:
                    return False
                self._busy += 1
                try:
                    await self._pace(size)
                    async with asyncio.timeout(STUCK_SECONDS):
                        await sink.write(*chunks)
                finally:
                    self._busy -= 1
                source.skip(size)
                circuit.used_at = now()
                self.forwarded_bytes += size
                if (window_bytes := window_bytes + size) >= window:
                    window = self._next_window(window, now() - window_began, source)
                    source.widen(window)
                    window_began, window_bytes = now(), 0
        except (StreamError, TimeoutError):
            return False
        sink.close()
        return True

    def _step_bytes(self) -> int:
        if self._rate is None:
            return STEP_BYTES
        share = int(self._rate * ROUND_SECONDS) // (self._busy + 1)
        return max(MIN_STEP_BYTES, min(share, STEP_BYTES))

    async def _pace(self, size: int) -> None:
        if self._bucket.limited:
            async with self._turn:
                await asyncio.sleep(max(0.0, self._bucket.ready_at - now()))
                self._bucket.spend(size, now())

    def _next_window(self, window: int, took: float, source: Stream) -> int:
        """The window to use from now on, given how long one whole window has taken."""
        target = max(MIN_WINDOW_SECONDS, WINDOW_ROUND_TRIPS * (source.connection.rtt or 0.0))
        if took < target:
            window *= 2
        elif took > 4 * target:
            window //= 2
        share = self._memory_bytes // (self._busy + 1)
        return max(INITIAL_WINDOW_BYTES, min(window, share, MAX_WINDOW_BYTES))
