"""Replaces each relayed connection with a direct one, where the routers allow it.

Two things are tried side by side, while the relayed connection is already in use:

- Each end dials the addresses where the other listens. That succeeds if either can be dialled, or
  if both are on one LAN.
- The end that accepted the circuit arranges a hole punch, by DCUtR.

Nothing has to be moved afterwards: the host prefers a direct connection, so new wants and streams
take it. The relayed one is closed once it is quiet, to free the relay. So is one that found no
direct path, after a longer time, unless some part of the node has asked to stay connected.

A peer can name addresses here only as it could in identify: see `usable_addrs`. The one exception
is in `_neighbour_addrs`.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

from shoal._net import Connection, Host, Stream, usable_addrs
from shoal._net.relay.carriers import Carriers
from shoal._net.transport import DirectTransport
from shoal._runtime import Tasks, now
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol import FormatError, ProtocolError
from shoal_protocol.wire import Multiaddr, PeerId, dcutr
from shoal_protocol.wire.multiaddr import Locality
from shoal_protocol.wire.relay import RelayAddr

log = logging.getLogger("shoal.relay")

ATTEMPTS = 3
EXCHANGE_SECONDS = 10.0
PUNCH_SECONDS = 5.0
LAN_HEAD_START_SECONDS = 1.0
"""Behind one router a punch may work too, but its bytes would then pass through the router."""
MAX_TARGETS = 4
MAX_PUNCHES = 32
QUIET_SECONDS = 10.0
IDLE_SECONDS = 120.0
FIRST_RETRY_SECONDS = 60.0
MAX_RETRY_SECONDS = 3600.0
BUSY_BYTES = 1024 * 1024
"""A failed punch is tried again only after this much more has gone through the relay."""

_NO_OUTER_ADDRESS = "this node does not know its outer address"


class HolePuncher:
    def __init__(
        self, host: Host, transport: DirectTransport, carriers: Carriers, settings: Settings
    ) -> None:
        self._settings = settings
        self._host, self._transport, self._carriers = host, transport, carriers
        self._tasks = Tasks()
        self._upgrades: dict[Connection, asyncio.Task[None]] = {}
        self._answered: WeakKeyDictionary[Connection, list[float]] = WeakKeyDictionary()
        self._slots = asyncio.Semaphore(MAX_PUNCHES)

    async def start(self) -> None:
        if self._settings.hole_punching:
            self._host.handle(dcutr.PROTOCOL, self._answer)
        self._host.on_opened.subscribe(self._opened)
        self._host.on_closed.subscribe(self._closed)

    async def close(self) -> None:
        await self._tasks.close()

    def _opened(self, connection: Connection) -> None:
        if connection.relayed:
            self._upgrades[connection] = self._tasks.spawn(self._upgrade(connection))

    def _closed(self, connection: Connection) -> None:
        if task := self._upgrades.pop(connection, None):
            task.cancel()

    def _is_direct(self, peer: PeerId) -> bool:
        direct = self._host.direct_connection(peer)
        return direct is not None and not direct.in_doubt

    async def _upgrade(self, relayed: Connection) -> None:
        await self._go_direct(relayed)
        pause, tried_at, tried_bytes = FIRST_RETRY_SECONDS, now(), relayed.traffic_bytes
        used_at = now()
        while True:
            before = relayed.traffic_bytes
            await asyncio.sleep(QUIET_SECONDS)
            if relayed.traffic_bytes != before or relayed.has_unsent:
                used_at = now()
            elif self._is_direct(relayed.peer):
                return relayed.close("a direct connection has taken its place")
            elif now() - used_at >= IDLE_SECONDS and self._may_close(relayed):
                return relayed.close("it was idle")
            is_due = now() >= tried_at + pause and relayed.traffic_bytes > tried_bytes + BUSY_BYTES
            if is_due and not self._is_direct(relayed.peer):
                await self._go_direct(relayed)
                pause = min(4 * pause, MAX_RETRY_SECONDS)
                tried_at, tried_bytes = now(), relayed.traffic_bytes

    def _may_close(self, relayed: Connection) -> bool:
        """That is left to the end that dialled, since the other may have no way to dial back."""
        is_wanted = relayed.configured or self._host.is_protected(relayed.peer)
        return relayed.outbound and not is_wanted

    async def _go_direct(self, relayed: Connection) -> None:
        assert relayed.circuit
        if not self._settings.hole_punching:
            return
        dialling = self._tasks.spawn(self._dial_listeners(relayed))
        try:
            if not relayed.outbound:
                if relayed.circuit.same_ip:
                    await asyncio.wait([dialling], timeout=LAN_HEAD_START_SECONDS)
                await self._arrange_punches(relayed)
            await asyncio.wait([dialling])
        finally:
            dialling.cancel()

    async def _dial_listeners(self, relayed: Connection) -> None:
        with suppress(Unreachable, TimeoutError):
            await asyncio.wait_for(relayed.wait_identified(), EXCHANGE_SECONDS)
            direct = [addr for addr in relayed.listen_addrs if not addr.is_relayed]
            # In two homes, two machines often have the same private address.
            own = self._host.listen_addrs
            addrs = [it for it in (*self._neighbour_addrs(relayed), *direct) if it not in own]
            if not self._is_direct(relayed.peer):
                await self._host.connect_again(relayed.peer, addrs)

    def _neighbour_addrs(self, relayed: Connection) -> list[Multiaddr]:
        """Where to dial a peer that the relay sees behind our own router.

        Only a relay that the user named is believed, and only for addresses near our own. If
        another relay says so, we call the peer again through a named one, to hear it from that.
        """
        circuit = relayed.circuit
        if not (circuit and circuit.same_ip) or self._settings.public:
            return []
        if self._carriers.is_named(circuit.relay):
            return [it for it in relayed.claimed_addrs if _is_near(it, relayed.local_addr)]
        return [
            addr
            for addr in relayed.listen_addrs
            if (via := RelayAddr.of_circuit(addr)) and self._carriers.is_named(via.peer)
        ]

    async def _arrange_punches(self, relayed: Connection) -> None:
        for _ in range(ATTEMPTS):
            if self._is_direct(relayed.peer):
                return
            if (source := await self._source(relayed)) is None:
                relayed.punch_failure = _NO_OUTER_ADDRESS
                return
            try:
                with relayed.open_stream(dcutr.PROTOCOL) as stream:
                    async with asyncio.timeout(EXCHANGE_SECONDS):
                        began = now()
                        await stream.write_message(_connect_message(source))
                        targets = await self._read_targets(stream)
                        round_trip = now() - began
                        await stream.write_message(dcutr.SYNC)
            except (Unreachable, FormatError, TimeoutError) as error:
                log.debug("no hole punch with %s: %r", relayed.peer, error)
                relayed.punch_failure = "the peer takes no part in a hole punch"
                return
            await asyncio.sleep(round_trip / 2)
            await self._punch(relayed, source, targets)

    async def _answer(self, stream: Stream) -> None:
        relayed = stream.connection
        if not (relayed.relayed and relayed.outbound):
            raise ProtocolError("only the end that accepted a circuit may ask for a hole punch")
        recent = [at for at in self._answered.get(relayed, ()) if now() - at < FIRST_RETRY_SECONDS]
        if len(recent) >= ATTEMPTS:
            raise ProtocolError("it asks for too many hole punches")
        self._answered[relayed] = [*recent, now()]
        async with asyncio.timeout(EXCHANGE_SECONDS):
            targets = await self._read_targets(stream)
            if (source := await self._source(relayed)) is None:
                relayed.punch_failure = _NO_OUTER_ADDRESS
                raise Unreachable(_NO_OUTER_ADDRESS)
            await stream.write_message(_connect_message(source))
            dcutr.require_sync(await stream.read_message(dcutr.MAX_MESSAGE_BYTES) or b"")
        stream.release()
        await self._punch(relayed, source, targets)

    async def _read_targets(self, stream: Stream) -> list[Multiaddr]:
        told = dcutr.decode_connect(await stream.read_message(dcutr.MAX_MESSAGE_BYTES) or b"")
        targets = list(filter(self._host.can_dial, usable_addrs(told, stream.connection)))
        if not targets:
            raise Unreachable("it named no address that this node may dial")
        return targets

    async def _source(self, relayed: Connection) -> Connection | None:
        """The connection from whose port to punch. It is the one to the relay, unless only another
        has been seen from the internet, as when the relay is on our own LAN."""
        assert relayed.circuit
        carriers = [it for it in self._carriers.in_use if it.peer == relayed.circuit.relay]
        for carrier in carriers[-1:]:
            with suppress(TimeoutError):
                await asyncio.wait_for(carrier.wait_identified(), EXCHANGE_SECONDS / 2)
        others = [*self._carriers.in_use, *self._host.all_connections()]
        seen = [
            (connection, connection.observed_addr)
            for connection in (*reversed(carriers), *others)
            if connection.dialled_addrs and connection.observed_addr
            if connection.remote_addr.tcp_port  # A circuit or a WebSocket has no port to share.
        ]
        usable = [(it, addr) for it, addr in seen if addr.ip is not None and not addr.is_loopback]
        return min(usable, key=lambda pair: not pair[1].is_public, default=(None,))[0]

    async def _punch(
        self, relayed: Connection, source: Connection, targets: Sequence[Multiaddr]
    ) -> None:
        """The end that dialled the circuit is the initiator of the new connection too."""
        local, peer, initiator = source.local_addr, relayed.peer, relayed.outbound
        targets = [it for it in targets if it.parts[0][0] == local.parts[0][0]][:MAX_TARGETS]
        if not targets:
            relayed.punch_failure = "one end is seen by IPv4, and the other by IPv6"
            return
        try:
            async with asyncio.timeout(PUNCH_SECONDS), self._slots:
                channel = await self._transport.punch(local, targets, peer, initiator=initiator)
            await self._host.adopt_punched(channel, initiator=initiator)
        except (Unreachable, TimeoutError):
            relayed.punch_failure = "a router or firewall lets no hole punch through"
        else:
            relayed.punch_failure = ""
            log.debug("punched through to %s at %s", peer, channel.remote_addr)


def _connect_message(source: Connection) -> bytes:
    assert source.observed_addr
    return dcutr.encode_connect([source.observed_addr])


def _is_near(addr: Multiaddr, own: Multiaddr) -> bool:
    """Whether it is a private address in the same /16 as ours."""
    if addr.ip is None or own.ip is None or addr.is_relayed or addr.locality != Locality.LAN:
        return False
    return addr.ip.version == own.ip.version and addr.ip.packed[:2] == own.ip.packed[:2]
