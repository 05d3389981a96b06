"""A WebSocket (RFC 6455) as libp2p uses it: a byte stream, cut anywhere into binary messages.

wsproto reads and writes the format. It passes on each part of a frame as that arrives, so nothing
is buffered here, whatever length a peer declares. No extension or subprotocol is negotiated.
"""

from collections.abc import Iterator, Sequence

from wsproto import ConnectionType, WSConnection, events
from wsproto.connection import ConnectionState
from wsproto.frame_protocol import CloseReason
from wsproto.utilities import RemoteProtocolError

from shoal_protocol import Buffer, ProtocolError

MAX_HEAD_BYTES = 16 * 1024
"""The limit on the HTTP request or response that opens a WebSocket."""
MESSAGE_BYTES = 256 * 1024
"""The most that is sent in one message. Browsers and some proxies hold each message whole."""

_END_OF_HEAD = b"\r\n\r\n"
_PAGE_OR_PROXY_HEADERS = {b"origin", b"forwarded", b"via", b"x-real-ip"}
_PROXY_HEADER_PREFIX = b"x-forwarded-"
_NOT_A_WEBSOCKET = b"This port takes libp2p connections over WebSocket. It is not a gateway.\n"


class WebSocket:
    """Call `receive`, iterate over `read`, and then send what `take_output` gives."""

    def __init__(self, authority: str | None = None, path: str = "/") -> None:
        """A client gives the `authority` for its Host header. Without one, this is a server."""
        self.is_open = False
        """Whether the opening handshake has succeeded."""
        self.is_closed = False
        """Whether the peer has said that it sends no more."""
        self.is_page_or_proxy = False
        """Whether the request came from a web page, or through a proxy."""
        self._wire = WSConnection(ConnectionType.CLIENT if authority else ConnectionType.SERVER)
        self._head = self._output = b""
        self._ping: events.Ping | None = None
        """RFC 6455 lets us answer only the latest ping, so a flood of them queues nothing."""
        if authority:
            try:
                self._output = self._wire.send(events.Request(authority, path))
            except UnicodeError:
                raise ProtocolError(f"{authority!r} is not a host name") from None

    def receive(self, data: bytes) -> None:
        """Raises ProtocolError if the opening handshake fails."""
        if not self.is_open:
            self._head += data
            end = self._head.find(_END_OF_HEAD, 0, MAX_HEAD_BYTES)
            first_word = b"HTTP" if self._wire.client else b"GET "
            if not first_word.startswith(self._head[: len(first_word)]):
                raise self._refusal("it does not speak WebSocket")
            if end < 0:
                if len(self._head) >= MAX_HEAD_BYTES:
                    raise self._refusal(f"its HTTP headers are longer than {MAX_HEAD_BYTES} bytes")
                return
            end += len(_END_OF_HEAD)
            head, data, self._head = self._head[:end], self._head[end:], b""
            self._open(head)
        if not self.is_closed:
            self._wire.receive_data(data)

    def read(self) -> Iterator[bytes | bytearray]:
        """The stream's next bytes, frame by frame; empty for a control frame.

        The caller may stop early, and go on with a new call. Raises ProtocolError.
        """
        for event in self._wire.events() if self.is_open and not self.is_closed else ():
            if isinstance(event, events.BytesMessage):
                yield event.data
                continue
            if isinstance(event, events.TextMessage):
                raise ProtocolError("it sent text on the WebSocket, where libp2p sends bytes")
            if isinstance(event, events.CloseConnection):
                self.is_closed = True
                if self._wire.state is ConnectionState.OPEN:  # So wsproto reports a bad frame.
                    raise ProtocolError(f"it sent a bad WebSocket frame: {event.reason}")
                return
            if isinstance(event, events.Ping):
                self._ping = event
            yield b""

    def frame(self, parts: Sequence[Buffer]) -> list[bytes]:
        """The messages that carry these bytes; none once the peer has closed the WebSocket."""
        if self.is_closed:
            return []
        data = b"".join(parts)
        pieces = (data[at : at + MESSAGE_BYTES] for at in range(0, len(data), MESSAGE_BYTES))
        return [self._wire.send(events.BytesMessage(piece)) for piece in pieces]

    def close(self) -> None:
        """Say that we send no more."""
        if self._wire.state in (ConnectionState.OPEN, ConnectionState.REMOTE_CLOSING):
            self._output += self._wire.send(events.CloseConnection(CloseReason.NORMAL_CLOSURE))

    def take_output(self) -> bytes:
        """What the handshake, a ping or `close` has left to send."""
        output, ping, self._output, self._ping = self._output, self._ping, b"", None
        if ping and self._wire.state is ConnectionState.OPEN:
            output += self._wire.send(ping.response())
        return output

    def _open(self, head: bytes) -> None:
        try:
            self._wire.receive_data(head)
        except (RemoteProtocolError, UnicodeError) as error:
            raise self._refusal(f"its WebSocket handshake is wrong: {error}") from None
        event = next(self._wire.handshake.events(), None)
        if isinstance(event, events.RejectConnection):
            raise ProtocolError(f"it refused the WebSocket with HTTP status {event.status_code}")
        if isinstance(event, events.Request):
            self.is_page_or_proxy = any(
                name in _PAGE_OR_PROXY_HEADERS or name.startswith(_PROXY_HEADER_PREFIX)
                for name, _ in event.extra_headers
            )
            self._output = self._wire.send(events.AcceptConnection())
        elif not isinstance(event, events.AcceptConnection):
            raise self._refusal("its WebSocket handshake is incomplete")
        self.is_open = True

    def _refusal(self, cause: str) -> ProtocolError:
        if not self._wire.client:
            self._output = (
                b"HTTP/1.1 426 Upgrade Required\r\nUpgrade: websocket\r\n"
                b"Sec-WebSocket-Version: 13\r\nConnection: close\r\nContent-Type: text/plain\r\n"
                b"Content-Length: %d\r\n\r\n%b" % (len(_NOT_A_WEBSOCKET), _NOT_A_WEBSOCKET)
            )
        return ProtocolError(cause)
