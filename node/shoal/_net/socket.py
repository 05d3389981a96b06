"""One TCP connection: read by hand during its handshake, and a `Channel` afterwards."""

import asyncio
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from shoal._net.transport import Receiver
from shoal._platform.forking import close_in_children
from shoal._platform.sockets import tune_for_peers
from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import ProtocolError
from shoal_protocol.wire import cipher
from shoal_protocol.wire.keys import PublicKey
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal_protocol.wire.pnet import Keystream

WRITE_BUFFER_BYTES = 512 * 1024
MAX_EARLY_BYTES = 128 * 1024
LINGER_SECONDS = 2.0


class Socket(asyncio.BufferedProtocol):
    remote_key: PublicKey
    remote_addr: Multiaddr
    local_addr: Multiaddr
    _transport: asyncio.Transport

    def __init__(self, scratch: memoryview) -> None:
        """Each read is used up at once, so all of a loop's sockets share one `scratch` buffer."""
        self.writable = True
        self.ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self._scratch = scratch
        self._early = b""
        self._arrival = asyncio.Event()
        self._receiver: Receiver | None = None
        self._fault: str | None = None
        self._pnet_out: Keystream | None = None
        self._pnet_in: Keystream | None = None
        self._cipher: cipher.Cipher | None = None
        self._opener: cipher.Opener | None = None

    # For the handshake.

    async def read(self, size: int | None = None) -> bytes:
        """Exactly `size` bytes, or whatever comes next."""
        while len(self._early) < (1 if size is None else size):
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
        self._early = keystream.apply(self._early)

    def secure(self, sending: cipher.Cipher, receiving: cipher.Cipher) -> None:
        self._cipher, self._opener = sending, cipher.Opener(receiving)
        self._early = bytes(self._opener.feed(self._early))

    # As a channel.

    def start(self, receiver: Receiver) -> None:
        self._receiver = receiver
        early, self._early = self._early, b""
        if self.ended.done():
            asyncio.get_running_loop().call_soon(receiver.lost, self.ended.result())
        self._resume()
        if early:
            receiver.received(early)

    def write(self, parts: Sequence[Buffer]) -> None:
        if self._transport.is_closing():
            return
        if self._cipher:
            parts = cipher.seal(self._cipher, parts)
        if self._pnet_out:
            self._transport.write(self._pnet_out.apply(b"".join(parts)))
        else:
            self._transport.writelines(parts)

    def close(self) -> None:
        if not self._transport.is_closing():
            self._transport.close()
            timer = asyncio.get_running_loop().call_later(LINGER_SECONDS, self.abort)
            self.ended.add_done_callback(lambda _: timer.cancel())

    def abort(self) -> None:
        if not self.ended.done():
            self._transport.abort()

    # For the event loop.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        remote, local = map(transport.get_extra_info, ("peername", "sockname"))
        if not remote or not local:  # It hung up already.
            self._transport.abort()
            return
        self.remote_addr, self.local_addr = Multiaddr.tcp(*remote[:2]), Multiaddr.tcp(*local[:2])
        self._transport.set_write_buffer_limits(WRITE_BUFFER_BYTES, WRITE_BUFFER_BYTES // 2)
        raw = transport.get_extra_info("socket")
        close_in_children(raw.fileno())
        tune_for_peers(raw)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._scratch if self._receiver else self._scratch[:MAX_EARLY_BYTES]

    def buffer_updated(self, nbytes: int) -> None:
        data: Buffer = self._scratch[:nbytes]
        if self._pnet_in:
            data = self._pnet_in.apply(data)
        try:
            data = self._opener.feed(data) if self._opener else bytes(data)
        except ProtocolError as error:
            self._fault = str(error)
            self.abort()
            return
        if self._receiver:
            if data:
                self._receiver.received(data)
        else:
            self._early += data
            self._arrival.set()
            if len(self._early) >= MAX_EARLY_BYTES:
                self._transport.pause_reading()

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
        if not self._transport.is_closing():
            self._transport.resume_reading()
