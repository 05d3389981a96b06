"""Messages on a new channel, before yamux starts. The host knows nothing of the channel yet."""

import asyncio
from contextlib import suppress

from shoal._net.transport import Channel, Receiver
from shoal._runtime import pulse
from shoal.errors import Unreachable
from shoal_protocol import Buffer, ProtocolError, varint

MAX_UNREAD_BYTES = 256 * 1024
"""The two ends take turns, so only a peer that floods us comes near this."""


class Prelude:
    """It reads and writes length-prefixed messages, as a `Stream` does."""

    def __init__(self, channel: Channel) -> None:
        self.peer = channel.remote_key.peer_id
        self._channel = channel
        self._unread = bytearray()
        self._arrival = asyncio.Event()
        self._ended: str | None = None
        channel.start(self)

    async def read_message(self, limit: int) -> bytes:
        while True:
            with suppress(varint.Truncated):
                size, start = varint.decode(self._unread)
                if size > limit:
                    raise ProtocolError(f"it sent a message of {size} bytes; the limit is {limit}")
                if len(self._unread) >= start + size:
                    message = bytes(self._unread[start : start + size])
                    del self._unread[: start + size]
                    return message
            if self._ended is not None:
                raise Unreachable(f"lost touch with {self.peer}: {self._ended}")
            await self._arrival.wait()

    async def write_message(self, data: Buffer) -> None:
        self._channel.write([varint.encode(len(data)), data])

    def hand_over(self, receiver: Receiver) -> None:
        if self._ended is not None:
            asyncio.get_running_loop().call_soon(receiver.lost, self._ended)
        elif self._unread:
            receiver.received(bytes(self._unread))

    # The channel calls the rest.

    def received(self, data: Buffer) -> None:
        if len(self._unread) + len(data) > MAX_UNREAD_BYTES:
            self.lost("it sent too much before it was admitted")
            self._channel.close()
        elif self._ended is None:
            self._unread += data
            pulse(self._arrival)

    def drained(self) -> None:
        pass

    def lost(self, reason: str) -> None:
        self._ended = self._ended or reason
        pulse(self._arrival)
