"""One stream of a connection: buffered reads and writes, with yamux flow control."""

import asyncio
from collections import deque
from typing import TYPE_CHECKING, Self

from shoal.errors import Unreachable
from shoal_protocol import Buffer, ProtocolError, varint
from shoal_protocol.wire import yamux
from shoal_protocol.wire.multistream import Negotiation

if TYPE_CHECKING:
    from shoal._net.connection import Connection

WRITE_AHEAD_BYTES = 64 * 1024
MAX_CREDIT_DELAY_BYTES = 2 * 1024 * 1024
COPY_BELOW_BYTES = 128 * 1024
"""A small slice is copied, or it would keep all of one read from the socket in memory."""
MERGE_BELOW_BYTES = 512
"""Tiny chunks are merged, or each would cost many times its size."""
MESSAGES_PER_YIELD = 64
"""The reader yields after this many messages. Reading buffered data never waits, so otherwise a
flood of tiny messages would block the event loop."""


class StreamError(Unreachable):
    """The stream was refused or reset, or its connection ended."""


class Stream:
    """One task may read at a time, and any number may write. The caller sets any deadline."""

    def __init__(self, connection: "Connection", flow: yamux.Flow, negotiation: Negotiation):
        self.connection = connection
        self.peer = connection.peer
        self.flow = flow
        self.negotiation: Negotiation | None = negotiation
        """None once the protocol is agreed."""
        self.buffered = 0
        self.buffered_since = 0.0
        self._chunks: deque[Buffer] = deque()
        self._window = yamux.INITIAL_WINDOW_BYTES
        self._needed = self._messages_in_a_row = 0
        self._reader: asyncio.Future[None] | None = None
        self._writers: list[tuple[int, asyncio.Future[None]]] = []
        self._failure: str | None = None

    async def read_message(self, limit: int) -> bytes | None:
        """The next length-prefixed message, or None if the peer has finished."""
        self._messages_in_a_row += 1
        if self._messages_in_a_row % MESSAGES_PER_YIELD == 0:
            await asyncio.sleep(0)
        if await self.at_end():
            return None
        prefix = self._take(1)
        while prefix[-1] & 0x80 and len(prefix) < varint.MAX_BYTES:
            prefix += await self.read_exactly(1)
        size, _ = varint.decode(prefix)
        if size > limit:
            raise ProtocolError(f"it sent a message of {size} bytes; the limit is {limit}")
        return await self.read_exactly(size)

    async def at_end(self) -> bool:
        """Wait for data. Returns True if the peer finishes without sending any more."""
        return not self.buffered and not await self._fill(1)

    async def read_exactly(self, size: int) -> bytes:
        await self._fill(size)
        data = self._take(size)
        self.buffered_since = asyncio.get_running_loop().time()
        self._grant()
        return data

    async def peek(self, limit: int) -> list[Buffer]:
        """Wait for data, and give up to `limit` bytes of it without a copy. They count as unread
        until `skip`. Gives nothing if the peer has finished."""
        chunks: list[Buffer] = []
        if not await self.at_end():
            for chunk in self._chunks:
                chunks.append(chunk if len(chunk) <= limit else memoryview(chunk)[:limit])
                if (limit := limit - len(chunk)) <= 0:
                    break
        return chunks

    def skip(self, size: int) -> None:
        self._take_chunks(min(size, self.buffered))  # A reset meanwhile has dropped them.
        self.buffered_since = asyncio.get_running_loop().time()
        self._grant()

    async def write_message(self, data: Buffer) -> None:
        await self.write(varint.encode(len(data)), data)

    async def write(self, *parts: Buffer) -> None:
        self.write_nowait(*parts)
        await self.drain()

    async def drain(self) -> None:
        """Wait until all but WRITE_AHEAD_BYTES of the data queued so far has been sent."""
        mark = self.flow.sent + self.flow.queued - WRITE_AHEAD_BYTES
        if self.flow.sent < mark:
            self._raise_if_failed()
            self._writers.append((mark, writer := asyncio.get_running_loop().create_future()))
            await writer
            self._raise_if_failed()

    def write_nowait(self, *parts: Buffer) -> None:
        self._raise_if_failed()
        if self.flow.closing:
            raise StreamError("the stream is closed for writing")
        self.connection.muxer.send(self.flow, *parts)
        self.connection.flush_soon()

    def widen(self, window: int) -> None:
        """Set the receive window. Memory is used only for the data that is still unread."""
        self._window = window
        self._grant()

    def close(self) -> None:
        """Tell the peer that no more will come. Reading goes on."""
        self.connection.muxer.finish(self.flow)
        self.connection.flush_soon()

    def release(self) -> None:
        """Close, and read no more."""
        if self._failure is None:
            self.connection.muxer.release(self.flow)
            self.connection.flush_soon()
        self._drop("the stream is closed")

    def reset(self) -> None:
        self.connection.muxer.reset(self.flow)
        self.connection.flush_soon()
        self._drop("the stream was reset")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if kind is None:
            self.release()
        else:
            self.reset()

    # The connection calls the rest.

    def received(self, data: Buffer) -> None:
        if not self.buffered:
            self.buffered_since = asyncio.get_running_loop().time()
        self.buffered += len(data)
        if len(data) >= COPY_BELOW_BYTES:
            self._chunks.append(data)
        elif self._chunks and len(self._chunks[-1]) < MERGE_BELOW_BYTES:
            self._chunks[-1] = bytes(self._chunks[-1]) + data
        else:
            self._chunks.append(bytes(data))
        if self.buffered >= self._needed:
            self.wake_reader()
        self.connection.count_unread(len(data))

    def wake_reader(self) -> None:
        if self._reader and not self._reader.done():
            self._reader.set_result(None)

    def wake_writers(self) -> None:
        while self._writers and (self._failure or self._writers[0][0] <= self.flow.sent):
            _, writer = self._writers.pop(0)
            if not writer.done():
                writer.set_result(None)

    def fail(self, reason: str) -> None:
        """End the stream with an error. Data that arrived before can still be read."""
        self._failure = self._failure or reason
        self.connection.forget(self)
        self.wake_reader()
        self.wake_writers()

    def _drop(self, reason: str) -> None:
        self.connection.count_unread(-self.buffered)
        self.buffered = 0
        self._chunks.clear()
        self.fail(reason)

    def _raise_if_failed(self) -> None:
        if self._failure:
            raise StreamError(f"lost touch with {self.peer}: {self._failure}")

    async def _fill(self, size: int) -> bool:
        """Wait for `size` bytes. False if the peer finishes first."""
        while self.buffered < size:
            if self.flow.peer_finished:
                return False
            self._raise_if_failed()
            self._needed, self._messages_in_a_row = size, 0
            self._grant()
            self._reader = asyncio.get_running_loop().create_future()
            await self._reader
        self._needed = 0
        return True

    def _take(self, size: int) -> bytes:
        return b"".join(self._take_chunks(size))

    def _take_chunks(self, size: int) -> list[Buffer]:
        if size > self.buffered:
            raise StreamError(f"{self.peer} ended a stream in the middle of a message")
        self.buffered -= size
        self.connection.count_unread(-size)
        parts = []
        while size:
            chunk = self._chunks.popleft()
            if len(chunk) > size:
                self._chunks.appendleft(memoryview(chunk)[size:])
                chunk = chunk[:size]
            parts.append(chunk)
            size -= len(chunk)
        return parts

    def _grant(self) -> None:
        """Send a window update if it is large enough to be worth a frame, or a read needs it."""
        allowed = self.flow.credit + self.buffered
        due = max(self._window, self._needed) - allowed
        worthwhile = due >= min(self._window // 2, MAX_CREDIT_DELAY_BYTES)
        if (worthwhile or allowed < self._needed) and not self._failure:
            self.connection.muxer.grant(self.flow, due)
            self.connection.flush_soon()
