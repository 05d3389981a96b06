"""Relaying for other peers: who may reserve and connect, and the limits on both.

A relay never dials. It joins a caller only to a peer that holds a reservation, over the connection
that that peer has made. So it cannot be aimed at any address.

A reservation ends when it expires, or when its peer's last connection closes. Members keep
connections that they seldom use, so a full relay cuts an idle circuit to make room for a new one.
"""

import asyncio
import hmac
import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from shoal._net.address_book import usable_addrs
from shoal._net.connection import Connection
from shoal._net.host import Host
from shoal._net.relay.forwarder import Forwarder
from shoal._net.stream import Stream, StreamError
from shoal._runtime import Environment, now
from shoal._settings import Settings
from shoal_protocol import FormatError
from shoal_protocol.wire import PeerId, relay
from shoal_protocol.wire.relay import HopAnswer, Limit, RelayStatus, Reservation, Terms

log = logging.getLogger("shoal.relay")

REQUEST_SECONDS = 10.0
STOP_SECONDS = 8.0
"""Shorter than a dial, so that the caller hears why it failed."""
RESERVATION_SECONDS = 3600
MAX_CIRCUITS_PER_PAIR = 4
IDLE_SECONDS = 15.0


class Policy(NamedTuple):
    max_reservations: int = 1024
    max_reservations_per_ip: int = 1024
    max_circuits_per_peer: int = 128
    """A connection has at most 256 inbound streams, and other protocols need some."""
    limit: Limit | None = None
    secret: bytes | None = None
    """If set, only a peer that knows it may reserve."""


FOR_STRANGERS = Policy(128, 8, 16, Limit(120, 128 * 1024))
"""The limits of go-libp2p, and so of Kubo: enough to arrange a hole punch."""


class _Held(NamedTuple):
    connection: Connection
    expires: float
    ticket: bytes


class RelayServer:
    def __init__(self, host: Host, policy: Policy, settings: Settings, env: Environment) -> None:
        self.circuits = 0
        self.forwarder = Forwarder(settings.relay_limit, settings.memory_budget // 2)
        self._host, self._policy, self._env = host, policy, env
        self._max_circuits = settings.relay_circuits
        self._held: dict[PeerId, _Held] = {}
        self._circuits_of: Counter[PeerId] = Counter()
        self._circuits_between: Counter[tuple[PeerId, PeerId]] = Counter()
        host.on_backlog.subscribe(self.forwarder.shed_backlog)
        host.on_disconnected.subscribe(lambda connection: self._release(connection.peer))

    @property
    def reservations(self) -> int:
        return sum(held.expires > now() for held in self._held.values())

    def set_serving(self, serving: bool) -> None:
        if serving:
            self._host.handle(relay.HOP_PROTOCOL, self.serve)
        else:
            self._host.unhandle(relay.HOP_PROTOCOL)
            for peer in list(self._held):
                self._release(peer)

    async def serve(self, stream: Stream, only_to: PeerId | None = None) -> None:
        """With `only_to`, the peer may call that one peer, and may not reserve."""
        async with asyncio.timeout(REQUEST_SECONDS):
            data = await stream.read_message(relay.MAX_MESSAGE_BYTES)
        try:
            request = relay.decode_hop_request(data or b"")
        except FormatError:
            await _answer(stream, RelayStatus.MALFORMED_MESSAGE)
            return
        callee = None if isinstance(request, relay.ReserveRequest) else request.target
        is_chained = stream.connection.relayed  # Relays do not chain.
        if is_chained or only_to not in (None, callee):
            await _answer(stream, RelayStatus.PERMISSION_DENIED)
        elif isinstance(request, relay.ReserveRequest):
            await stream.write_message(self._reserve(stream.connection, request).encode())
        else:
            await self._connect(stream, *request)

    def _reserve(self, connection: Connection, request: relay.ReserveRequest) -> HopAnswer:
        policy, peer = self._policy, connection.peer
        if policy.secret:
            expected = relay.reservation_proof(policy.secret, peer)
            if not hmac.compare_digest(request.proof, expected):
                return HopAnswer(RelayStatus.PERMISSION_DENIED)
        for expired in [each for each, held in self._held.items() if held.expires <= now()]:
            self._release(expired)
        ips = [held.connection.remote_addr.ip for each, held in self._held.items() if each != peer]
        from_its_ip = ips.count(connection.remote_addr.ip)
        if len(ips) >= policy.max_reservations or from_its_ip >= policy.max_reservations_per_ip:
            return HopAnswer(RelayStatus.RESERVATION_REFUSED)
        if connection.closed:
            return HopAnswer(RelayStatus.CONNECTION_FAILED)
        if peer not in self._held and policy.limit is None:
            log.info("relaying for %s, at %s", self._host.label(peer), connection.remote_addr.ip)
        self._held[peer] = _Held(connection, now() + RESERVATION_SECONDS, request.ticket)
        self._host.protect(peer, "reservation")
        own = [addr for addr in usable_addrs(self._host.addrs, connection) if not addr.is_relayed]
        reservation = Reservation(
            int(self._env.wall_time()) + RESERVATION_SECONDS,
            tuple(addr.with_peer(self._host.id) for addr in own),
        )
        return HopAnswer(RelayStatus.OK, Terms(policy.limit), reservation)

    def _release(self, peer: PeerId) -> None:
        if self._held.pop(peer, None):
            self._host.unprotect(peer, "reservation")

    async def _connect(self, hop: Stream, target: PeerId, ticket: bytes) -> None:
        callee = self._reserved_connection(target)
        if callee is None:
            await _answer(hop, RelayStatus.NO_RESERVATION)
        elif (needed := self._held[target].ticket) and not hmac.compare_digest(ticket, needed):
            await _answer(hop, RelayStatus.PERMISSION_DENIED)
        elif not self._make_room(hop.peer, target):
            await _answer(hop, RelayStatus.RESOURCE_LIMIT_EXCEEDED)
        else:
            with self._counted(hop.peer, target):
                await self._carry(hop, callee)

    def _make_room(self, caller: PeerId, callee: PeerId) -> bool:
        """Whether one more circuit fits, after cutting the one that has been idle longest."""
        if self._circuits_between[caller, callee] >= MAX_CIRCUITS_PER_PAIR:
            return False
        per_peer = self._policy.max_circuits_per_peer
        crowded = {peer for peer in (caller, callee) if self._circuits_of[peer] >= per_peer}
        if not crowded and self.circuits < self._max_circuits:
            return True
        idle = [
            circuit
            for circuit in self.forwarder.circuits
            if now() - circuit.used_at > IDLE_SECONDS
            and crowded <= {circuit.hop.peer, circuit.stop.peer}
        ]
        if idle:
            oldest = min(idle, key=lambda circuit: circuit.used_at)
            oldest.used_at = now()  # So that it makes room only once.
            oldest.cut()
        return bool(idle)

    async def _carry(self, hop: Stream, callee: Connection) -> None:
        caller = hop.connection
        with ExitStack() as exits:
            try:
                stop = exits.enter_context(callee.open_stream(relay.STOP_PROTOCOL))
                exits.callback(_reset_unless_finished, stop)
                status = await _ask(stop, relay.StopRequest(hop.peer, self._terms(callee, caller)))
            except (StreamError, FormatError, TimeoutError):
                status = RelayStatus.CONNECTION_FAILED
            if status != RelayStatus.OK:
                callee.probe()
                await _answer(hop, RelayStatus.CONNECTION_FAILED)
                return
            await hop.write_message(HopAnswer(RelayStatus.OK, self._terms(caller, callee)).encode())
            await self.forwarder.join(hop, stop, self._policy.limit)
            _reset_unless_finished(hop)

    def _reserved_connection(self, peer: PeerId) -> Connection | None:
        held = self._held.get(peer)
        if held is None or held.expires <= now():
            return None
        return self._host.direct_connection(peer) if held.connection.closed else held.connection

    def _terms(self, told: Connection, other: Connection) -> Terms:
        # All callers through a proxy come from its address, though they are not neighbours.
        are_own_addrs = not (told.may_be_anywhere or other.may_be_anywhere)
        same_ip = are_own_addrs and told.remote_addr.ip == other.remote_addr.ip
        return Terms(self._policy.limit, other.locality, same_ip)

    @contextmanager
    def _counted(self, caller: PeerId, callee: PeerId) -> Iterator[None]:
        self.circuits += 1
        self._circuits_between += Counter([(caller, callee)])
        for peer in caller, callee:
            self._circuits_of[peer] += 1
            self._host.protect(peer, "circuit")
        try:
            yield
        finally:
            self.circuits -= 1
            self._circuits_between -= Counter([(caller, callee)])
            for peer in caller, callee:
                self._circuits_of[peer] -= 1
                if not self._circuits_of[peer]:
                    del self._circuits_of[peer]
                    self._host.unprotect(peer, "circuit")


def _reset_unless_finished(stream: Stream) -> None:
    """A reset tells the peer that its circuit was cut, and leaves nothing queued for it."""
    if stream.flow.queued or not stream.flow.closing:
        stream.reset()


async def _answer(stream: Stream, status: RelayStatus) -> None:
    await stream.write_message(HopAnswer(status).encode())


async def _ask(stop: Stream, request: relay.StopRequest) -> RelayStatus:
    async with asyncio.timeout(STOP_SECONDS):
        await stop.write_message(request.encode())
        return relay.decode_stop_answer(await stop.read_message(relay.MAX_MESSAGE_BYTES) or b"")
