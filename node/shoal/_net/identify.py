"""The two protocols that every libp2p peer expects: identify and ping."""

import asyncio
from typing import TYPE_CHECKING

from shoal._net.connection import Connection
from shoal._net.stream import Stream, StreamError
from shoal_protocol import varint
from shoal_protocol.errors import FormatError, ProtocolError
from shoal_protocol.wire import identify

if TYPE_CHECKING:
    from shoal._net.host import Host

AGENT = "shoal/0.1.0"
PING_PROTOCOL = "/ipfs/ping/1.0.0"
PING_BYTES = 32
TIMEOUT_SECONDS = 10.0
PING_IDLE_SECONDS = 60.0


class Identify:
    def __init__(self, host: "Host") -> None:
        self._host = host
        self.handlers = {
            identify.PROTOCOL: self._tell,
            identify.PUSH_PROTOCOL: self._listen,
            PING_PROTOCOL: _echo,
        }

    async def ask(self, connection: Connection) -> None:
        """Identify a new connection. Its round trip comes free."""
        loop = asyncio.get_running_loop()
        started = loop.time()
        try:
            with connection.open_stream(identify.PROTOCOL) as stream:
                identity = await _read(stream)
        except (StreamError, FormatError, TimeoutError):
            return  # The peer's other protocols may work regardless.
        connection.measured(loop.time() - started)
        self._learn(connection, identity)

    def push(self, connection: Connection) -> None:
        """Tell a peer that our addresses or protocols have changed."""
        try:
            with connection.open_stream(identify.PUSH_PROTOCOL) as stream:
                stream.write_nowait(self._describe(connection))
        except StreamError:
            return

    async def _tell(self, stream: Stream) -> None:
        stream.write_nowait(self._describe(stream.connection))

    async def _listen(self, stream: Stream) -> None:
        self._learn(stream.connection, await _read(stream))

    def _describe(self, connection: Connection) -> bytes:
        remote = connection.remote_addr
        addrs = tuple(
            addr for addr in self._host.addrs if remote.is_loopback or not addr.is_loopback
        )
        identity = identify.Identity(AGENT, tuple(self._host.protocols), addrs, remote)
        return varint.prefixed(identify.encode(self._host.key.public, identity))

    def _learn(self, connection: Connection, identity: identify.Identity) -> None:
        if connection.closed:
            return
        # A push may leave out what has not changed.
        connection.agent = identity.agent or connection.agent
        connection.protocols = identity.protocols or connection.protocols
        connection.observed_addr = identity.observed_addr or connection.observed_addr
        if identity.listen_addrs:
            connection.listen_addrs = tuple(self._host.usable(identity.listen_addrs, connection))
            self._host.book.add(connection.peer, connection.listen_addrs)
        connection.identified = True
        self._host.on_identified.emit(connection)


async def ping(connection: Connection, payload: bytes) -> float:
    loop = asyncio.get_running_loop()
    started = loop.time()
    with connection.open_stream(PING_PROTOCOL) as stream:
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                await stream.write(payload)
                echoed = await stream.read_exactly(PING_BYTES)
        except TimeoutError:
            raise StreamError(f"{connection.peer} did not answer a ping") from None
    if echoed != payload:
        raise StreamError(f"{connection.peer} answered a ping with other bytes")
    connection.measured(rtt := loop.time() - started)
    return rtt


async def _echo(stream: Stream) -> None:
    while True:
        async with asyncio.timeout(PING_IDLE_SECONDS):
            if await stream.at_end():
                return
            await stream.write(await stream.read_exactly(PING_BYTES))


async def _read(stream: Stream) -> identify.Identity:
    messages: list[bytes] = []
    async with asyncio.timeout(TIMEOUT_SECONDS):
        while (message := await stream.read_message(identify.MAX_MESSAGE_BYTES)) is not None:
            if len(messages) == identify.MAX_MESSAGES:
                raise ProtocolError("its identify reply has too many parts")
            messages.append(message)
    return identify.decode(messages)
