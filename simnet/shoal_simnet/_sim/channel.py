"""One end of a simulated connection.

Writes are cut into segments, but never inside a buffer, so the receiver gets the same objects that
were written. A channel sends one segment at a time. That segment occupies both the sender's uplink
and the receiver's downlink, and travels on when both have carried it. So neither line exceeds its
rate, and a flow that is slow at one end leaves its share of the other end to other flows.

Small writes on an idle channel are "express": they go ahead of other channels' segments. While the
path is cut, whatever was sent waits in `_held`.
"""

from collections import deque
from collections.abc import Sequence
from typing import TYPE_CHECKING

from shoal._net.transport import CircuitInfo, Receiver
from shoal_protocol import Buffer
from shoal_protocol.wire import Multiaddr

if TYPE_CHECKING:
    from shoal_simnet._sim.network import SimTransport

EXPRESS_BYTES = 4096
MERGE_BYTES = 64 * 1024
SEGMENT_BYTES = 256 * 1024
SEND_BUFFER_BYTES = 256 * 1024
LINGER_SECONDS = 2.0
GIVE_UP_SECONDS = 924.0
"""How long Linux retransmits without an answer before it drops a connection."""


class SimChannel:
    __slots__ = (
        "_arrives_at", "_before_start", "_closing", "_ended", "_held", "_lines_pending", "_loop",
        "_queue", "_queue_limit", "_queued", "_receiver", "_sending", "_was_full", "circuit",
        "far", "local_addr", "near", "other", "remote_addr", "remote_key",
    )  # fmt: skip

    other: "SimChannel"

    def __init__(
        self, near: "SimTransport", far: "SimTransport", local: Multiaddr, remote: Multiaddr
    ) -> None:
        self.near, self.far = near, far
        self.local_addr, self.remote_addr = local, remote
        self.remote_key = far.key.public
        self.circuit: CircuitInfo | None = None
        self._loop = near.network.loop
        self._receiver: Receiver | None = None
        self._before_start: list[Buffer] = []
        # An empty deque takes 600 bytes, and most channels of a large DHT never queue anything.
        self._queue: deque[tuple[list[Buffer], int]] | None = None
        self._queued = 0
        self._queue_limit = SEND_BUFFER_BYTES
        self._sending: tuple[list[Buffer], int] | None = None
        self._lines_pending = 0
        self._arrives_at = 0.0
        self._held: list[Sequence[Buffer] | str] | None = None
        self._was_full = False
        self._closing = False
        self._ended: str | None = None
        near.channels[self] = None

    @property
    def writable(self) -> bool:
        return self._queued < self._queue_limit

    def limit_queue(self, size: int) -> None:
        """As in the kernel, the limit is on what waits behind the bytes that are being sent."""
        self._queue_limit = min(2 * size, SEND_BUFFER_BYTES)
        if self._was_full and self.writable:
            self._was_full = False
            if self._receiver is not None:
                self._loop.call_soon(self._receiver.drained)
        self._was_full = not self.writable

    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver
        early, self._before_start = self._before_start, []
        ended = self._ended
        for part in early:
            receiver.received(part)
        if ended is not None:
            self._loop.call_soon(self._report_lost)

    def write(self, parts: Sequence[Buffer]) -> None:
        if self._closing or self._ended is not None:
            return
        size = sum(map(len, parts))
        self.near.network.carried_bytes += size
        up, down = self.near.uplink, self.far.downlink
        idle = not self._queued and self._held is None
        if size <= EXPRESS_BYTES and idle and up.has_express_room() and down.has_express_room():
            self._travel(tuple(parts), max(up.express(size), down.express(size)))
            return
        self._enqueue(parts)
        self._queued += size
        self._was_full = not self.writable
        if self._sending is None:
            self._send_next()

    def close(self) -> None:
        if self._closing or self._ended is not None:
            return
        self._closing = True
        if self._queued:
            self._loop.schedule(self._loop.now + LINGER_SECONDS, self.abort)
        else:
            self.abort()

    def abort(self) -> None:
        """End at once, as when the process dies. What is in flight still arrives."""
        if self._ended is None:
            self._end("closed by this node")
            self._travel("closed by the peer", self._loop.now)

    def resume(self) -> None:
        """Send what was held back, now that the path is open again."""
        held, self._held = self._held or [], None
        for item in held:
            self._travel(item, self._loop.now)
        if self._sending is None:
            self._send_next()

    def _enqueue(self, parts: Sequence[Buffer]) -> None:
        if self._queue is None:
            self._queue = deque()
        segment: list[Buffer] = []
        size = 0
        if self._queue and self._queue[-1][1] + sum(map(len, parts)) <= MERGE_BYTES:
            segment, size = self._queue.pop()
        for part in parts:
            if size >= SEGMENT_BYTES:
                self._queue.append((segment, size))
                segment, size = [], 0
            segment.append(part)
            size += len(part)
        self._queue.append((segment, size))

    def _send_next(self) -> None:
        if self._queue and self._held is None:
            self._sending = self._queue.popleft()
            self._lines_pending = 2
            self.near.uplink.carry(self._sending[1], self._carried)
            self.far.downlink.carry(self._sending[1], self._carried)

    def _carried(self) -> None:
        self._lines_pending -= 1
        if self._lines_pending or self._sending is None:
            return
        (parts, size), self._sending = self._sending, None
        self._queued -= size
        self._travel(parts, self._loop.now)
        self._send_next()
        if self._closing:
            if not self._queued:
                self.abort()
        elif self._was_full and self.writable:
            self._was_full = False
            if self._receiver is not None:
                self._receiver.drained()

    def _travel(self, item: Sequence[Buffer] | str, leaves_at: float) -> None:
        """Schedule `item` to arrive at the other end. It is data, or a reason for closing."""
        network = self.near.network
        if self._held is None and not network.connects(self.near, self.far):
            self._held = []
            network.stalled[self] = None
            self._loop.schedule(self._loop.now + GIVE_UP_SECONDS, self._give_up, self._held)
        if self._held is not None:
            self._held.append(item)
            return
        self._arrives_at = max(self._arrives_at, leaves_at + network.delay(self.near, self.far))
        self._loop.schedule(self._arrives_at, self.other._arrive, item)

    def _arrive(self, item: Sequence[Buffer] | str) -> None:
        if isinstance(item, str):
            self._end(item)
            return
        for part in item:
            if self._closing or self._ended is not None:
                return
            if self._receiver is None:
                self._before_start.append(part)
            elif part:
                self._receiver.received(part)

    def _give_up(self, held: object) -> None:
        if held is self._held:
            self._end("the connection timed out")
            self._held = ["reset by the peer"]

    def _end(self, reason: str) -> None:
        if self._ended is not None:
            return
        self._ended = reason
        if self._sending is not None:
            self.near.uplink.drop(self._carried)
            self.far.downlink.drop(self._carried)
        self._sending, self._queue, self._queued = None, None, 0
        del self.near.channels[self]
        if self._receiver is not None:
            self._loop.call_soon(self._report_lost)

    def _report_lost(self) -> None:
        receiver, self._receiver = self._receiver, None
        if receiver is not None and self._ended is not None:
            receiver.lost(self._ended)
