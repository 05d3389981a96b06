"""One TCP connection, as asyncio's protocol for it."""

import asyncio
from typing import cast

from shoal._net.framed_channel import FramedChannel
from shoal._net.secure_channel import MAX_EARLY_BYTES, SecureChannel
from shoal._platform.forking import close_in_children
from shoal._platform.sockets import limit_unsent, share_port, tune_for_peers
from shoal_protocol.wire import Multiaddr

READ_BUFFER_BYTES = 1024 * 1024
WRITE_BUFFER_BYTES = 512 * 1024
FRAMES_READ_BYTES = 32 * 1024
"""How much of Shoal's frames is read into the shared buffer at once. A block may begin in there,
and that part of it has to be copied."""


def prepare_socket(stream: asyncio.Transport) -> tuple[Multiaddr, Multiaddr] | None:
    """Tune a new connection. Returns its remote and local address, unless it has ended already."""
    remote, local = map(stream.get_extra_info, ("peername", "sockname"))
    if not remote or not local:
        stream.abort()
        return None
    stream.set_write_buffer_limits(WRITE_BUFFER_BYTES, WRITE_BUFFER_BYTES // 2)
    close_in_children((raw := stream.get_extra_info("socket")).fileno())
    tune_for_peers(raw)
    return Multiaddr.tcp(*remote[:2]), Multiaddr.tcp(*local[:2])


class TcpChannel(SecureChannel, asyncio.BufferedProtocol):
    def __init__(self, scratch: memoryview) -> None:
        """Each read is consumed at once, so all of a transport's sockets share one `scratch`."""
        super().__init__()
        self._scratch = scratch
        self._filling: FramedChannel | None = None
        """Set while the buffer that was last given out is that receiver's own."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        stream = self._stream = self._transport = cast(asyncio.Transport, transport)
        if ends := prepare_socket(stream):
            self.attach(stream, *ends)

    def share_port(self) -> None:
        """Let a hole punch connect from this connection's local port."""
        if not self._transport.is_closing():  # uvloop raises ValueError for a closed socket.
            share_port(self._transport.get_extra_info("socket"))

    def limit_queue(self, size: int) -> None:
        """All of the queue is the kernel's: the channel is full once that refuses a byte."""
        if not self._transport.is_closing():
            self._transport.set_write_buffer_limits(0)
            limit_unsent(self._transport.get_extra_info("socket"), size)

    def get_buffer(self, sizehint: int) -> memoryview:
        receiver, self._filling = self._receiver, None
        if not isinstance(receiver, FramedChannel):
            return self._scratch if receiver else self._scratch[:MAX_EARLY_BYTES]
        if (room := receiver.room()) is None:
            return self._scratch if receiver.is_streaming else self._scratch[:FRAMES_READ_BYTES]
        self._filling = receiver
        return room

    def buffer_updated(self, nbytes: int) -> None:
        if self._filling:
            self._filling.filled(nbytes)
        else:
            self.data_received(self._scratch[:nbytes])
