"""One WebSocket connection: a `SecureChannel` on top, and a TCP or TLS connection below.

    SecureChannel  <-- bytes -->  WebSocketChannel  <-- frames -->  asyncio transport

`WebSocketChannel` is the `ByteStream` of the first and the protocol of the last. It holds no queue:
a full socket makes the channel unwritable, and a channel that reads no more pauses the socket.
"""

import asyncio
import ssl
from collections.abc import Sequence
from itertools import islice
from typing import cast

from shoal._net.secure_channel import SecureChannel
from shoal._net.tcp_channel import prepare_socket
from shoal._platform.sockets import limit_unsent
from shoal_protocol import Buffer, ProtocolError
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.websocket import WebSocket

FRAMES_PER_TURN = 256
"""One read can hold 100,000 tiny frames. Other connections get a turn after this many."""


class WebSocketChannel(SecureChannel):
    def __init__(self, suffix: str, authority: str | None = None, path: str = "/") -> None:
        """`suffix` is what follows the port in its addresses. A dialer gives `authority`."""
        super().__init__()
        self._websocket = WebSocket(authority, path)
        self._suffix = suffix
        self.protocol = _WebSocketStream(self, self._websocket)
        """For the event loop's call that connects the socket."""

    async def wait_open(self) -> None:
        """Wait for the opening handshake. Raises ProtocolError or ConnectionError."""
        await self.protocol.opened.wait()
        if self.protocol.failure:
            raise self.protocol.failure
        if not self._websocket.is_open:
            raise ConnectionError("it hung up before the WebSocket was open")
        self.may_be_anywhere = self._websocket.is_page_or_proxy

    def limit_queue(self, size: int) -> None:
        self.protocol.limit_queue(size)

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._stream = self.protocol
        if ends := prepare_socket(transport):
            self.attach(self.protocol, *(Multiaddr.parse(f"{end}{self._suffix}") for end in ends))


class _WebSocketStream(asyncio.Protocol):
    def __init__(self, channel: WebSocketChannel, websocket: WebSocket) -> None:
        self.opened = asyncio.Event()
        """Set once the opening handshake has ended, well or badly."""
        self.failure: ProtocolError | None = None
        self._channel, self._websocket = channel, websocket
        self._closing = self._paused_by_channel = self._has_backlog = False

    # As the channel's byte stream.

    def writelines(self, parts: Sequence[Buffer]) -> None:
        self._transport.writelines(self._websocket.frame(parts))

    def pause_reading(self) -> None:
        self._paused_by_channel = True
        self._update_reading()

    def resume_reading(self) -> None:
        self._paused_by_channel = False
        self._update_reading()

    def is_closing(self) -> bool:
        return self._closing or self._transport.is_closing()

    def close(self) -> None:
        if not self.is_closing():
            self._websocket.close()
            self._send_output()
            self._closing = True
            self._transport.close()

    def abort(self) -> None:
        self._closing = True
        self._transport.abort()

    def limit_queue(self, size: int) -> None:
        if not self.is_closing():
            # With a limit of 0, a TLS transport counts as full even when it is empty.
            is_tls = isinstance(self._transport.get_extra_info("sslcontext"), ssl.SSLContext)
            self._transport.set_write_buffer_limits(size if is_tls else 0)
            limit_unsent(self._transport.get_extra_info("socket"), size)

    # As the transport's protocol.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._channel.connection_made(self._transport)
        self._send_output()

    def data_received(self, data: bytes) -> None:
        if self._closing:
            return
        try:
            self._websocket.receive(data)
        except ProtocolError as error:
            self._fail(error)
            return
        if not self._has_backlog:
            self._read_frames()

    def pause_writing(self) -> None:
        self._channel.pause_writing()

    def resume_writing(self) -> None:
        self._channel.resume_writing()
        asyncio.get_running_loop().call_soon(self._send_output)

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        self.opened.set()
        self._channel.connection_lost(self.failure or exc)

    def _read_frames(self) -> None:
        if self._closing:
            return
        try:
            payloads = list(islice(self._websocket.read(), FRAMES_PER_TURN))
        except ProtocolError as error:
            self._fail(error)
            return
        if self._channel.writable:  # Else a peer that pings and never reads would grow our queue.
            self._send_output()
        if self._websocket.is_open:
            self.opened.set()
        self._has_backlog = len(payloads) == FRAMES_PER_TURN
        self._update_reading()
        if data := b"".join(payloads):
            self._channel.data_received(data)
        if self._websocket.is_closed:
            self._channel.close()
        elif self._has_backlog:
            asyncio.get_running_loop().call_soon(self._read_frames)

    def _update_reading(self) -> None:
        if self.is_closing():
            return
        if self._paused_by_channel or self._has_backlog:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()

    def _send_output(self) -> None:
        if not self.is_closing() and (output := self._websocket.take_output()):
            self._transport.write(output)

    def _fail(self, error: ProtocolError) -> None:
        self.failure = error
        self.opened.set()
        self._channel.close()
