"""Sending Bitswap messages to one peer.

Bitswap streams are one-way, so we open our own: one for blocks, and one for control messages
(wants, cancels and presences). On a single stream, a want would wait behind a block. We close each
stream when it is idle, before Helia would time it out. A Shoal peer needs no stream for blocks: its
connection takes them in batches.
"""

import asyncio
import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

from shoal._net import Connection, Host, Stream, StreamError
from shoal_protocol.bitswap import message
from shoal_protocol.bitswap.ledger import Ledger
from shoal_protocol.bitswap.wantlist import RemotePeer
from shoal_protocol.wire import PeerId

IDLE_SECONDS = 4.0
CONTROL_DELAY_SECONDS = 0.1
"""Cancels, and haves for blocks just stored, wait this long so that several share one message."""
MAX_UNSENT_CONTROL_BYTES = 1024 * 1024
IN_FLIGHT_SECONDS = 8.0
"""A connection that was used this recently may have had wants or blocks on it when it closed."""
HEARD_BYTES = 1024
"""A peer counts as sending once its received and buffered bytes have changed by this much."""


class OutboundStream:
    def __init__(self, peer: PeerId, connection: Callable[[], Connection | None]) -> None:
        self._connection = connection
        self._peer = peer
        self._stream: Stream | None = None
        self._used = self._closed = False

    @property
    def unsent_bytes(self) -> int:
        return self._stream.flow.queued if self._stream else 0

    def stream(self) -> Stream:
        connection = self._connection()
        if self._closed or connection is None:
            raise StreamError(f"the connection to {self._peer} has ended")
        self._used = True
        loop = asyncio.get_running_loop()
        connection.used_at = loop.time()
        stream = self._stream
        if stream and stream.connection.relayed and not connection.relayed:
            # It may never fall idle. What it holds is still sent, and it ends with its connection.
            stream.close()
            stream = None
        if stream is None or (stream.connection is not connection and not self.unsent_bytes):
            if stream:
                stream.release()
            stream = self._stream = connection.open_stream(message.PROTOCOL)
            loop.call_later(IDLE_SECONDS, self._close_if_idle, stream)
        return stream

    def close(self) -> None:
        self._closed = True
        if self._stream:
            self._stream.reset()
            self._stream = None

    def _close_if_idle(self, stream: Stream) -> None:
        if stream is not self._stream:
            return
        if self._used or self.unsent_bytes:
            self._used = bool(self.unsent_bytes)
            asyncio.get_running_loop().call_later(IDLE_SECONDS, self._close_if_idle, stream)
        else:
            stream.release()
            self._stream = None


class PeerLink:
    def __init__(
        self, host: Host, peer: RemotePeer, ledger: Ledger, on_broken: Callable[["PeerLink"], None]
    ) -> None:
        self.id = ledger.peer
        self.label = str(ledger.peer)
        self.peer = peer
        self.ledger = ledger
        self.blocks = OutboundStream(self.id, self.connection)
        self.inbound: list[Stream] = []
        self.sent_bytes = self.received_bytes = 0
        self._host = host
        self._control = OutboundStream(self.id, self.connection)
        self._asked_on: Connection | None = None
        self._asked_at = 0.0
        self._used_at: WeakKeyDictionary[Connection, float] = WeakKeyDictionary()
        self.on_broken = on_broken
        self._heard_bytes = 0
        self._timer: asyncio.TimerHandle | None = None
        if (connection := self.connection()) and connection.batches:
            peer.is_shoal = True

    @property
    def unsent_bytes(self) -> int:
        """Of the blocks that are queued for the peer."""
        senders = (connection.batches for connection in self._host.connections_to(self.id))
        return self.blocks.unsent_bytes + sum(it.unsent_bytes for it in senders if it)

    def on_wants(self, connection: Connection, now: float) -> None:
        """Answer on this connection. The peer's other ones may lead to clones with its peer ID."""
        self._asked_on, self._asked_at = connection, now

    def on_used(self, connection: Connection, now: float) -> None:
        """Blocks came, or wants went, on this connection."""
        self._used_at[connection] = now

    def used_lately(self, connection: Connection, now: float) -> bool:
        return now - self._used_at.get(connection, -math.inf) < IN_FLIGHT_SECONDS

    def sample_connection(self, now: float) -> None:
        """Update the peer's RTT, and note whether block data is arriving, even part of a block."""
        heard = self.received_bytes + sum(stream.buffered for stream in self.inbound)
        heard += sum(connection.batch_bytes for connection in self._host.connections_to(self.id))
        if abs(heard - self._heard_bytes) >= HEARD_BYTES:
            self._heard_bytes = heard
            if not self.peer.sent_stray:  # Otherwise strays would count as progress.
                self.peer.heard_at = now
        if (connection := self._host.connection(self.id)) and connection.rtt is not None:
            self.peer.bandwidth.rtt = connection.rtt

    def send_control(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        presences, self.ledger.presences = self.ledger.presences, {}
        batches = self.peer.take_unsent()
        if not batches and not presences:
            return
        *earlier, last = batches or [[]]
        try:
            stream = self._control.stream()
            self.on_used(stream.connection, stream.connection.used_at)
            stream.write_nowait(
                *map(message.encode_control, earlier),
                message.encode_control(last, presences.values()),
            )
        except StreamError:
            self.on_broken(self)
        if self._control.unsent_bytes > MAX_UNSENT_CONTROL_BYTES:
            self._host.disconnect(self.id, "it does not read what it is sent")

    def send_control_soon(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = self._timer or loop.call_later(CONTROL_DELAY_SECONDS, self.send_control)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._control.close()
        self.blocks.close()

    def connection(self) -> Connection | None:
        """The connection that last brought wants, unless a newer or a direct one is better."""
        best, asked_on = self._host.connection(self.id), self._asked_on
        if not best or not asked_on or asked_on.closed or (asked_on.relayed and not best.relayed):
            return best
        return asked_on if self._asked_at > best.opened_at else best
