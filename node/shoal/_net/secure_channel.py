"""Encryption over any byte stream: a TCP connection, a relayed circuit or a WebSocket.

A transport makes a `SecureChannel`, attaches its stream, and reports what happens on that stream
through the four methods that are named as in `asyncio.Protocol`. `Upgrader` then reads and writes
the handshake, and ends it in one of two ways:

- `secure` turns Noise's ciphers on. The object is then a `Channel` for the host.
- `framed` turns every cipher here off. The object is then the `Pipe` of a `FramedChannel`, which
  does the encryption.
"""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from shoal._net.framed_channel import FramedChannel
from shoal._net.transport import CircuitInfo, Receiver
from shoal_protocol import Buffer, ProtocolError
from shoal_protocol.wire import Multiaddr, PublicKey, cipher
from shoal_protocol.wire.frames import Framing

if TYPE_CHECKING:
    from shoal_protocol.wire.pnet import Keystream

MAX_EARLY_BYTES = 128 * 1024
"""Reading pauses once this much has arrived that neither the handshake nor the host has taken."""
LINGER_SECONDS = 2.0


class ByteStream(Protocol):
    """The sending side of a reliable, ordered stream. An `asyncio.Transport` is one."""

    def writelines(self, parts: Sequence[Buffer], /) -> None: ...
    def pause_reading(self) -> None: ...
    def resume_reading(self) -> None: ...
    def is_closing(self) -> bool: ...
    def close(self) -> None: ...
    def abort(self) -> None: ...


class SecureChannel:
    remote_key: PublicKey
    circuit: CircuitInfo | None = None
    may_be_anywhere = False
    """Set if `remote_addr` is only that of a browser or a proxy, which acts for somebody else."""

    def __init__(self) -> None:
        self.writable = True
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._early = b""
        self._undecoded = b""
        """What follows `_early`, as it came. Until the handshake has ended, nobody knows whether
        pnet applies to it."""
        self._arrival = asyncio.Event()
        self._receiver: Receiver | None = None
        self._fault: str | None = None
        self._pnet_out: Keystream | None = None
        self._pnet_in: Keystream | None = None
        self._cipher: cipher.Cipher | None = None
        self._decryptor: cipher.Decryptor | None = None

    def attach(self, stream: ByteStream, remote: Multiaddr, local: Multiaddr) -> None:
        self._stream, self.remote_addr, self.local_addr = stream, remote, local

    # For the handshake.

    async def wait_open(self) -> None:
        """A subclass overrides this if its stream has a handshake of its own, which comes first."""

    async def read(self, size: int | None = None) -> bytes:
        """Exactly `size` bytes, or whatever comes next."""
        while len(self._early) < (1 if size is None else size):
            if self._undecoded:
                self._decode(size and size - len(self._early))
                continue
            if self.ended.done():
                raise ConnectionError(self.ended.result())
            self._arrival.clear()
            self._resume()
            await self._arrival.wait()
        data = self._early[:size]
        self._early = self._early[len(data) :]
        return data

    def unread(self, data: bytes) -> None:
        self._early = data + self._early

    def start_pnet_output(self, keystream: "Keystream") -> None:
        self._pnet_out = keystream

    def start_pnet_input(self, keystream: "Keystream") -> None:
        self._pnet_in = keystream

    def secure(self, sending: cipher.Cipher, receiving: cipher.Cipher) -> None:
        self._decode(None)
        self._cipher, self._decryptor = sending, cipher.Decryptor(receiving)
        self._early = bytes(self._decryptor.feed(self._early))

    def framed(self, framing: Framing) -> FramedChannel:
        if self._early:
            raise ProtocolError("it sent more than its handshake under the handshake's cipher")
        self._pnet_in = self._pnet_out = None
        self._decode(None)
        return FramedChannel(self, framing)

    def _decode(self, size: int | None) -> None:
        data = self._undecoded[:size]
        self._undecoded = self._undecoded[len(data) :]
        self._early += self._pnet_in.apply(data) if self._pnet_in else data

    # As a channel.

    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver
        self._decode(None)
        early, self._early = self._early, b""
        if self.ended.done():
            asyncio.get_running_loop().call_soon(receiver.lost, self.ended.result())
        self._resume()
        if early:
            receiver.received(early)

    def write(self, parts: Sequence[Buffer]) -> None:
        if self._stream.is_closing():
            return
        if self._cipher:
            parts = cipher.seal(self._cipher, parts)
        if self._pnet_out:
            parts = [self._pnet_out.apply(b"".join(parts))]
        self._stream.writelines(parts)

    def limit_queue(self, size: int) -> None:
        """A subclass overrides this if its stream's queue can be limited."""

    def close(self) -> None:
        if not self._stream.is_closing():
            self._stream.close()
            timer = asyncio.get_running_loop().call_later(LINGER_SECONDS, self.abort)
            self.ended.add_done_callback(lambda _: timer.cancel())

    def abort(self) -> None:
        if not self.ended.done():
            self._stream.abort()

    # For the byte stream. The names are those of `asyncio.Protocol`.

    def data_received(self, data: Buffer) -> None:
        """The caller may reuse the buffer once this returns."""
        if self._decryptor:
            try:
                data = self._decryptor.feed(self._pnet_in.apply(data) if self._pnet_in else data)
            except ProtocolError as error:
                self._fault = str(error)
                self.abort()
                return
        if self._receiver:
            if data:
                self._receiver.received(data)
            return
        if self._decryptor:
            self._early += data
        else:
            self._undecoded += data
        self._arrival.set()
        if len(self._early) + len(self._undecoded) >= MAX_EARLY_BYTES:
            self._stream.pause_reading()

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        if self._receiver:
            asyncio.get_running_loop().call_soon(self._receiver.drained)

    def connection_lost(self, exc: Exception | None) -> None:
        reason = self._fault or (str(exc) if exc else "the connection was closed")
        self.ended.set_result(reason)
        self._arrival.set()
        receiver, self._receiver = self._receiver, None
        if receiver:
            receiver.lost(reason)

    def _resume(self) -> None:
        if not self._stream.is_closing():
            self._stream.resume_reading()
