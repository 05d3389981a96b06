"""libp2p's identify: each end of a connection tells its agent, protocols and addresses."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from shoal._net.address_book import AddressBook, usable_addrs
from shoal._net.connection import Connection
from shoal._net.stream import Stream, StreamError
from shoal._runtime import Emitter, now
from shoal_protocol import FormatError, ProtocolError, varint
from shoal_protocol.wire import Multiaddr, PublicKey, identify
from shoal_protocol.wire.multiaddr import Locality

AGENT = "shoal/0.1.0"
TIMEOUT_SECONDS = 10.0


class Identify:
    def __init__(
        self,
        key: PublicKey,
        book: AddressBook,
        protocols: Iterable[str],
        own_addrs: Callable[[], Sequence[Multiaddr]],
    ) -> None:
        """`protocols` and `own_addrs` are read anew for each message, since both change."""
        self.on_identified = Emitter[Connection]()
        self.handlers = {identify.PROTOCOL: self._answer, identify.PUSH_PROTOCOL: self._on_push}
        self._key, self._book, self._protocols, self._own_addrs = key, book, protocols, own_addrs

    async def ask(self, connection: Connection) -> None:
        """Identify a new connection. The time taken is the first sample of its RTT."""
        started = now()
        try:
            with connection.open_stream(identify.PROTOCOL) as stream:
                identity = await _read(stream)
        except (StreamError, FormatError, TimeoutError):
            return  # The peer's other protocols may work regardless.
        connection.record_rtt(now() - started)
        self._learn(connection, identity)

    def push(self, connection: Connection) -> None:
        """Tell a peer that our addresses or protocols have changed."""
        with suppress(StreamError), connection.open_stream(identify.PUSH_PROTOCOL) as stream:
            stream.write_nowait(self._describe(connection))

    async def _answer(self, stream: Stream) -> None:
        stream.write_nowait(self._describe(stream.connection))

    async def _on_push(self, stream: Stream) -> None:
        self._learn(stream.connection, await _read(stream))

    def _describe(self, connection: Connection) -> bytes:
        remote = connection.remote_addr
        is_local = connection.locality == Locality.LOOPBACK
        addrs = tuple(addr for addr in self._own_addrs() if is_local or not addr.is_loopback)
        identity = identify.Identity(AGENT, tuple(self._protocols), addrs, remote)
        return varint.prefixed(identify.encode(self._key, identity))

    def _learn(self, connection: Connection, identity: identify.Identity) -> None:
        if connection.closed:
            return
        # A push may leave out what has not changed.
        connection.agent = identity.agent or connection.agent
        connection.protocols = identity.protocols or connection.protocols
        connection.observed_addr = identity.observed_addr or connection.observed_addr
        if identity.listen_addrs:
            connection.claimed_addrs = identity.listen_addrs
            connection.listen_addrs = tuple(usable_addrs(identity.listen_addrs, connection))
            self._book.add(connection.peer, connection.listen_addrs)
        connection.mark_identified()
        self.on_identified.emit(connection)


async def _read(stream: Stream) -> identify.Identity:
    messages: list[bytes] = []
    async with asyncio.timeout(TIMEOUT_SECONDS):
        while (message := await stream.read_message(identify.MAX_MESSAGE_BYTES)) is not None:
            if len(messages) == identify.MAX_MESSAGES:
                raise ProtocolError("its identify reply has too many parts")
            messages.append(message)
    return identify.decode(messages)
