"""One end of a circuit: a stream to a relay, made to look like a TCP connection."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from shoal._net.secure_channel import SecureChannel
from shoal._net.stream import WRITE_AHEAD_BYTES, Stream, StreamError
from shoal._net.transport import CircuitInfo
from shoal._runtime import Tasks
from shoal_protocol import Buffer
from shoal_protocol.wire import Multiaddr

WINDOW_BYTES = 16 * 1024 * 1024
"""It can be large, because bytes are passed up as they come, and never wait in the stream."""
READ_BYTES = 1024 * 1024


class CircuitChannel(SecureChannel):
    def __init__(self, stream: Stream, remote: Multiaddr, info: CircuitInfo, tasks: Tasks) -> None:
        super().__init__()
        self.circuit = info
        self._hop = stream
        self.attach(_CircuitStream(stream, self, tasks), remote, stream.connection.local_addr)

    def open_window(self) -> None:
        """Call this after the handshake. Until then, a stranger can have little buffered here."""
        self._hop.widen(WINDOW_BYTES)


class _CircuitStream:
    """A `ByteStream`. It reports to its channel as an asyncio transport does to its protocol."""

    def __init__(self, stream: Stream, channel: SecureChannel, tasks: Tasks) -> None:
        self._stream, self._channel, self._tasks = stream, channel, tasks
        self._reading = asyncio.Event()
        self._reading.set()
        self._closing = False
        self._failure: StreamError | None = None
        self._reader = tasks.spawn(self._read())
        self._reader.add_done_callback(self._ended)

    def writelines(self, parts: Sequence[Buffer]) -> None:
        with suppress(StreamError):  # The reader reports it.
            self._stream.write_nowait(*parts)
            if self._channel.writable and self._stream.flow.queued > WRITE_AHEAD_BYTES:
                self._channel.pause_writing()
                self._tasks.spawn(self._resume_once_drained())

    def pause_reading(self) -> None:
        self._reading.clear()

    def resume_reading(self) -> None:
        self._reading.set()

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        self._closing = True
        self._stream.close()

    def abort(self) -> None:
        self._closing = True
        self._reader.cancel()

    async def _read(self) -> None:
        try:
            while chunks := await self._stream.peek(READ_BYTES):
                self._stream.skip(sum(map(len, chunks)))
                for chunk in chunks:
                    if not self._closing:
                        self._channel.data_received(chunk)
                await self._reading.wait()
        except StreamError as error:
            self._failure = error

    async def _resume_once_drained(self) -> None:
        with suppress(StreamError):
            while self._stream.flow.queued > WRITE_AHEAD_BYTES:
                await self._stream.drain()
            self._channel.resume_writing()

    def _ended(self, reader: asyncio.Task[None]) -> None:
        self._closing = True
        if reader.cancelled() or self._stream.flow.queued:
            self._stream.reset()
        else:
            self._stream.release()
        cut = ConnectionError(f"its circuit was cut: {self._failure}") if self._failure else None
        self._channel.connection_lost(cut)
