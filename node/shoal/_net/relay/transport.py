"""The transport for addresses of the form RELAY/p2p-circuit.

A circuit gets the whole handshake, a private swarm's included. So the relay is trusted with
nothing: it sees ciphertext, and the two ends prove their keys to each other.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property

from shoal._net.connection import Connection
from shoal._net.gate import NotAdmitted
from shoal._net.host import Host
from shoal._net.relay.carriers import Carriers
from shoal._net.relay.circuit import CircuitChannel
from shoal._net.relay.lobby import Lobby
from shoal._net.relay.refusals import refused_circuit, refused_reservation
from shoal._net.stream import Stream, StreamError
from shoal._net.transport import Acceptor, Channel, CircuitInfo, Transport
from shoal._net.upgrade import HANDSHAKE_SECONDS, Upgrader
from shoal._runtime import Environment, Tasks
from shoal._settings import Settings
from shoal.errors import InvalidInput, Unreachable
from shoal_protocol import FormatError, ProtocolError, varint
from shoal_protocol.wire import Multiaddr, PeerId, relay
from shoal_protocol.wire.relay import (
    HopAnswer,
    HopRequest,
    RelayAddr,
    RelayStatus,
    Reservation,
    Terms,
)

log = logging.getLogger("shoal.relay")

ANSWER_SECONDS = 10.0
MIN_CONTENT_BYTES = 64 * 1024 * 1024
MIN_CONTENT_SECONDS = 60
"""A circuit that will be cut sooner than one of these is meant for hole punching alone."""


class CircuitTransport:
    def __init__(
        self,
        host: Host,
        without_swarm_key: Callable[[], Transport],
        settings: Settings,
        env: Environment,
    ) -> None:
        self.carriers = Carriers(host, without_swarm_key, self._on_stop, settings, env)
        self.lobby = Lobby(host, settings, env)
        self.reserved_at: set[PeerId] = set()
        """Only these relays may bring us callers. `Reservations` adds and removes them."""
        self._host, self._settings = host, settings
        self._handshakes: list[Multiaddr] = []
        self._tasks = Tasks()

    @staticmethod
    def handles(addr: Multiaddr) -> bool:
        return addr.is_relayed and RelayAddr.of_circuit(addr) is not None

    async def listen(self, addr: Multiaddr, acceptor: Acceptor) -> list[Multiaddr]:
        raise InvalidInput(f"cannot listen on {addr}. Name the relay in the `relay` setting")

    def addrs(self) -> list[Multiaddr]:
        return []

    async def dial(
        self, addr: Multiaddr, peer: PeerId | None, allowed: Callable[[Multiaddr], bool]
    ) -> Channel:
        """The host dials the relay as it would any peer, so `allowed` is applied there."""
        via = RelayAddr.of_circuit(addr)
        if via is None or peer is None:
            raise Unreachable(f"cannot connect to {addr}: add /p2p/ID of the peer behind the relay")
        if via.peer == self._host.id:
            raise Unreachable(f"this node is the relay of {peer}, and is not connected to it")
        try:
            carrier = await self._carrier(via, peer, trusted=addr in self._host.named_circuits)
        except Unreachable as error:
            raise Unreachable(f"its relay is out of reach: {error}") from None
        stream, answer = await _ask(
            carrier, via, relay.ConnectRequest(peer, self._ticket(via, peer))
        )
        if answer.status != RelayStatus.OK:
            stream.release()
            raise refused_circuit(via, answer.status, peer)
        channel = self._channel(stream, addr, answer.terms)
        try:
            upgraded = await self._upgrader.as_dialer(channel, peer)
        except BaseException as error:
            channel.abort()
            if isinstance(error, ConnectionError | ProtocolError):
                raise Unreachable(f"cannot connect through {via.addr}: {error}") from None
            raise
        channel.open_window()
        return upgraded

    async def reserve(self, carrier: Connection, secret: bytes | None) -> tuple[Reservation, bool]:
        """Make or renew a reservation. Also says whether its circuits will be too limited for
        content. Raises Unreachable, or its subclass Refused."""
        via = self.carriers.address_of(carrier)
        proof = relay.reservation_proof(secret, self._host.id) if secret else b""
        request = relay.ReserveRequest(proof, self._ticket(via, self._host.id))
        stream, answer = await _ask(carrier, via, request)
        stream.release()
        if answer.status != RelayStatus.OK or answer.reservation is None:
            raise refused_reservation(via, answer.status, had_secret=bool(secret))
        return answer.reservation, _is_limited(answer.terms)

    async def close(self) -> None:
        await self._tasks.close()
        await self.carriers.close()
        await self.lobby.close()

    async def _carrier(self, via: RelayAddr, target: PeerId, *, trusted: bool) -> Connection:
        """On the way to its inviter, a node that the relay cannot admit yet uses the lobby."""
        screen = self._host.gate.screen
        if via.keyless or not (trusted and screen and screen.is_invited_by(target)):
            return await self.carriers.connect([via], trusted=trusted)
        if screen.is_member(via.peer):
            with suppress(NotAdmitted):
                return await self.carriers.connect([via], trusted=True)
        return await self.lobby.connect(via.peer, [via.addr])

    @cached_property
    def _upgrader(self) -> Upgrader:
        return Upgrader(self._host.key, self._settings)

    def _ticket(self, via: RelayAddr, target: PeerId) -> bytes:
        key = self._settings.swarm_key
        return relay.circuit_ticket(key, via.peer, target) if key and via.keyless else b""

    async def _on_stop(self, stream: Stream) -> None:
        """Runs for as long as the circuit lasts, because the stream ends when it returns."""
        async with asyncio.timeout(ANSWER_SECONDS):
            data = await stream.read_message(relay.MAX_MESSAGE_BYTES)
        request, carrier = relay.StopRequest.decode(data or b""), stream.connection
        remote = self.carriers.address_of(carrier).circuit
        if carrier.relayed or carrier.peer not in self.reserved_at:
            status = RelayStatus.PERMISSION_DENIED
        elif not self._host.admits(remote, self._handshakes):
            status = RelayStatus.RESOURCE_LIMIT_EXCEEDED
        else:
            status = RelayStatus.OK
        stream.write_nowait(varint.prefixed(relay.encode_stop_answer(status)))
        if status == RelayStatus.OK:
            channel = self._channel(stream, remote, request.terms)
            await self._accept(channel)
            await asyncio.wait([channel.ended])

    async def _accept(self, channel: CircuitChannel) -> None:
        self._handshakes.append(channel.remote_addr)
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                upgraded = await self._upgrader.as_listener(channel)
        except (OSError, ProtocolError) as error:
            log.debug("no handshake through %s: %r", channel.remote_addr, error)
            channel.abort()
        else:
            channel.open_window()
            self._host.accepted(upgraded)
        finally:
            self._handshakes.remove(channel.remote_addr)

    def _channel(self, stream: Stream, remote: Multiaddr, terms: Terms) -> CircuitChannel:
        carrier, in_use = stream.connection, ExitStack()
        in_use.enter_context(self.carriers.using(carrier))
        # A relay cannot vouch for more than it could claim for itself: one on the internet may not
        # say that the other end is on our LAN.
        locality = min(carrier.locality, terms.locality)
        info = CircuitInfo(carrier.peer, locality, terms.same_ip, _is_limited(terms))
        channel = CircuitChannel(stream, remote, info, self._tasks)
        channel.ended.add_done_callback(lambda _: in_use.close())
        return channel


def _is_limited(terms: Terms) -> bool:
    seconds, size = terms.limit or (0, 0)
    return 0 < seconds < MIN_CONTENT_SECONDS or 0 < size < MIN_CONTENT_BYTES


async def _ask(
    carrier: Connection, via: RelayAddr, request: HopRequest
) -> tuple[Stream, HopAnswer]:
    """The relay's answer, and the stream, which the caller must end. Raises Unreachable."""
    with ExitStack() as on_failure:
        try:
            stream = on_failure.enter_context(carrier.open_stream(relay.HOP_PROTOCOL))
            async with asyncio.timeout(ANSWER_SECONDS):
                await stream.write_message(request.encode())
                answer = HopAnswer.decode(await stream.read_message(relay.MAX_MESSAGE_BYTES) or b"")
        except (StreamError, FormatError, TimeoutError) as error:
            if carrier.identified and relay.HOP_PROTOCOL not in carrier.protocols:
                raise Unreachable(f"the peer at {via.addr} is not a relay") from None
            cause = str(error) or f"it said nothing for {ANSWER_SECONDS:.0f} s"
            raise Unreachable(f"the relay at {via.addr} did not answer: {cause}") from None
        on_failure.pop_all()
    return stream, answer
