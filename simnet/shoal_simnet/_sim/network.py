"""An in-memory network: who can reach whom, how far apart they are, and what a dial costs."""

import asyncio
import copy
import ipaddress
import itertools
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Literal, NamedTuple

from shoal._net.framed_channel import FramedChannel
from shoal._net.transport import Acceptor, Channel, is_tcp
from shoal.errors import ShoalError, Unreachable
from shoal_protocol import Buffer
from shoal_protocol.wire import Multiaddr, PeerId, PrivateKey
from shoal_protocol.wire.frames import FrameKeys, Framing
from shoal_simnet._sim.channel import SimChannel
from shoal_simnet._sim.link import Connectivity, Line
from shoal_simnet._sim.loop import VirtualLoop
from shoal_simnet._sim.nat import Nat, PunchEnd, outer_port, punch_connects

Location = Literal["lan", "public", "nat"]
"""Where a machine is: on the one shared LAN, on the open internet, or behind a home router."""

SYN_RETRY_SECONDS = (1, 2, 4, 8, 16, 32, 64)
_EPHEMERAL_PORTS = range(32768, 61000)


class _WaitingPunch(NamedTuple):
    host: "SimTransport"
    local: Multiaddr
    end: PunchEnd
    connected: asyncio.Future[Channel]


class Network:
    def __init__(self, loop: VirtualLoop, rng: random.Random) -> None:
        self.loop = loop
        self.carried_bytes = 0
        """All that channels have been given to send. Handshakes and headers are not in it."""
        self.stalled: dict[SimChannel, None] = {}
        self.punches: dict[tuple[PeerId, PeerId], _WaitingPunch] = {}
        """By who punches, and towards whom."""
        self._rng = rng
        self._public_ips = (ip for ip in map(_spread_ip, itertools.count()) if ip.is_global)
        self._private_ips = (ipaddress.IPv4Address("10.0.0.1") + n for n in itertools.count())
        self._lan_router = str(next(self._public_ips))
        self._hosts: dict[str, SimTransport] = {}
        self._sides: dict[str, int] = {}
        self._silent: set[str] = set()

    def attach(
        self,
        key: PrivateKey,
        link: Connectivity | None = None,
        place: Location = "lan",
        *,
        ip: str | None = None,
        firewalled: bool = False,
        router: str | None = None,
    ) -> "SimTransport":
        """Add a machine. If an earlier machine has the same `ip`, the new one replaces it.

        In the place "nat", it is behind the router with that outer IP address, or a new one.
        """
        ip = ip or str(next(self._public_ips if place == "public" else self._private_ips))
        if place == "nat":
            seen_as = router or str(next(self._public_ips))
        else:
            seen_as = ip if place == "public" else self._lan_router
        transport = SimTransport(self, key, link or Connectivity(), ip, seen_as, firewalled)
        self._hosts[ip] = transport
        return transport

    def move(self, host: "SimTransport", *, new_router: bool = False) -> None:
        """Give a running machine another address. Its connections fall silent."""
        left_behind = copy.copy(host)
        for channel in host.channels:
            channel.near = channel.other.far = left_behind
        self.silence(left_behind)
        is_public = host.seen_as == host.ip
        del self._hosts[host.ip]
        host.ip = str(next(self._public_ips if is_public else self._private_ips))
        host.seen_as = host.ip if is_public else host.seen_as
        if new_router:
            host.seen_as = str(next(self._public_ips))
        self._hosts[host.ip] = host
        for acceptor in host._acceptors.values():
            acceptor.refresh_addrs()

    def partition(self, *sides: Iterable["SimTransport"]) -> None:
        """Drop all traffic between the sides. Machines not named form one more side."""
        self._sides = {host.ip: n for n, side in enumerate(sides, 1) for host in side}
        self._resume()

    def heal(self) -> None:
        self.partition()

    def silence(self, host: "SimTransport", silent: bool = True) -> None:
        """Drop all of a machine's traffic, or stop doing so. Its peers are not notified."""
        if silent:
            self._silent.add(host.ip)
        else:
            self._silent.discard(host.ip)
            self._resume()

    def connects(self, a: "SimTransport", b: "SimTransport") -> bool:
        if self._silent and (a.ip in self._silent or b.ip in self._silent):
            return False
        return not self._sides or self._sides.get(a.ip) == self._sides.get(b.ip)

    def delay(self, a: "SimTransport", b: "SimTransport") -> float:
        """The one-way delay between two machines, in seconds."""
        jitter = (a.link.jitter + b.link.jitter) / 2
        lateness = jitter * self._rng.random() if jitter else 0.0
        return (a.link.rtt + b.link.rtt) / 4 + lateness

    def route(self, caller: "SimTransport", ip: str) -> "SimTransport | None":
        """The machine that a SYN reaches, or None if it is dropped."""
        host = caller if ip.startswith("127.") else self._hosts.get(ip)
        if host is None or host is caller:
            return host
        behind_nat = host.seen_as not in (host.ip, caller.seen_as)
        reachable = not behind_nat and not host.firewalled and self.connects(caller, host)
        return host if reachable else None

    def _resume(self) -> None:
        for channel in list(self.stalled):
            if self.connects(channel.near, channel.far):
                del self.stalled[channel]
                channel.resume()


def _spread_ip(number: int) -> ipaddress.IPv4Address:
    """The IP with this index. Successive ones lie in different /16s, for DHT diversity rules."""
    rest, first = divmod(number, 180)
    rest, second = divmod(rest, 256)
    return ipaddress.IPv4Address(bytes([40 + first, second, rest, 1]))


class _NoKeys(FrameKeys):
    """Leaves every byte as it is. All else about Shoal's frames is simulated as it really is."""

    tag_bytes = 0

    def __init__(self) -> None:
        pass

    def seal(self, plain: Buffer) -> Buffer:
        return plain

    def open(self, sealed: Buffer) -> bytes:
        return bytes(sealed)

    def seal_body(self, number: int, plain: Buffer) -> Buffer:
        return plain

    def open_body(self, number: int, sealed: Buffer) -> bytes:
        return bytes(sealed)


_NO_KEYS = _NoKeys()


class SimTransport:
    """One machine. It skips all cryptography, but not the three round trips of a handshake."""

    handles = staticmethod(is_tcp)
    frames = True
    """Whether it offers Shoal's frames. If not, it is like Kubo or an old release."""
    compression = True
    private = False
    """Whether it has a swarm key. Keys are not compared, but two such machines run admission."""
    nat: Nat = "cone"
    """The kind of its router, if it is behind one."""

    def __init__(
        self,
        network: Network,
        key: PrivateKey,
        link: Connectivity,
        ip: str,
        seen_as: str,
        firewalled: bool,
    ) -> None:
        self.network = network
        self.key = key
        self.link = link
        self.ip = ip
        self.seen_as = seen_as
        """The IP address that peers beyond its own network see."""
        self.firewalled = firewalled
        self.uplink = Line(network.loop, link.up)
        self.downlink = Line(network.loop, link.down)
        self.channels: dict[SimChannel, None] = {}
        self.dials = 0
        self._acceptors: dict[int, Acceptor] = {}
        self._handshakes: list[Multiaddr] = []
        self._ports_used = 0
        self._closed = False

    async def listen(self, addr: Multiaddr, acceptor: Acceptor) -> list[Multiaddr]:
        port = addr.tcp_port or self._next_port()
        if port in self._acceptors:
            raise ShoalError(f"cannot listen on {addr}: the port is in use")
        self._acceptors[port] = acceptor
        return [Multiaddr.tcp(self.ip, port)]

    def addrs(self) -> list[Multiaddr]:
        return [Multiaddr.tcp(self.ip, port) for port in self._acceptors]

    async def dial(
        self, addr: Multiaddr, peer: PeerId | None, allowed: Callable[[Multiaddr], bool]
    ) -> Channel:
        addr, peer = addr.without_peer(), peer or addr.peer_id
        if addr.ip is None or addr.tcp_port is None:
            raise Unreachable(f"{addr} is not TCP to an IP address")
        if not allowed(addr):
            raise Unreachable(f"{addr} is not an address that this node may dial")
        self.dials += 1
        host = await self._send_syn(addr)
        port = self._next_port()
        local = Multiaddr.tcp(self.ip, port)
        seen = local if host.seen_as == self.seen_as else self._outer(port)

        await self._wait_trips(host, 2)  # SYN, and SYN-ACK or RST.
        acceptor = host._acceptors.get(addr.tcp_port)
        if acceptor is None:
            raise Unreachable(f"{addr} refused the connection")
        await self._wait_trips(host, 1)  # ACK, and the proposal of /noise.
        if not acceptor.admits(seen, host._handshakes):
            await self._wait_trips(host, 1)
            raise Unreachable(f"{addr} closed the connection during the handshake")
        host._handshakes.append(seen)
        try:
            await self._wait_trips(host, 3)  # The echo of /noise, then two Noise messages.
            if host._closed or self._closed:
                raise Unreachable(f"{addr} closed the connection during the handshake")
            if peer is not None and host.key.peer_id != peer:
                raise Unreachable(f"{addr} is {host.key.peer_id}, not {peer}")
        except BaseException:
            host._handshakes.remove(seen)
            raise
        ours, theirs = SimChannel(self, host, local, addr), SimChannel(host, self, addr, seen)
        ours.other, theirs.other = theirs, ours
        # The host accepts when Noise's third message arrives, ahead of anything written later.
        loop = self.network.loop
        arrives_at = loop.now + self.network.delay(self, host)
        loop.schedule(arrives_at, host._accept, acceptor, self._upgraded(theirs, host))
        return self._upgraded(ours, host)

    def without_swarm_key(self) -> "SimTransport":
        return self  # The simulated handshake has no swarm key.

    async def punch(
        self, source: Multiaddr, targets: Sequence[Multiaddr], peer: PeerId, *, initiator: bool
    ) -> Channel:
        """The first end waits. The second finds it, and connects both if their routers allow."""
        assert source.tcp_port
        self._next_port()
        is_filtered = self.firewalled or self.seen_as != self.ip
        end = PunchEnd(self._outer(source.tcp_port), targets, is_filtered)
        punches, own_key = self.network.punches, (self.key.peer_id, peer)
        first = punches.get((peer, self.key.peer_id))
        if first and punch_connects(end, first.end):
            await self._wait_trips(first.host, 5)
            if not first.connected.done():
                ours = SimChannel(self, first.host, source, first.end.outer)
                theirs = SimChannel(first.host, self, first.local, end.outer)
                ours.other, theirs.other = theirs, ours
                first.connected.set_result(self._upgraded(theirs, first.host))
                return self._upgraded(ours, first.host)
        waiting = _WaitingPunch(self, source, end, self.network.loop.create_future())
        punches[own_key] = waiting
        try:
            return await waiting.connected
        finally:
            if punches.get(own_key) is waiting:
                del punches[own_key]

    def _outer(self, port: int) -> Multiaddr:
        """How the latest connection from this port looks from beyond our own network."""
        return Multiaddr.tcp(self.seen_as, outer_port(self.nat, port, self._ports_used))

    def _upgraded(self, pipe: SimChannel, callee: "SimTransport") -> Channel:
        """Either end of a call, with what the two machines would have agreed in a handshake."""
        if not (self.frames and callee.frames):
            return pipe
        compression = self.compression and callee.compression
        admission = self.private and callee.private
        return FramedChannel(pipe, Framing(_NO_KEYS, _NO_KEYS, compression, admission))

    async def close(self) -> None:
        self._closed = True
        self._acceptors.clear()
        for channel in list(self.channels):
            channel.close()
        await asyncio.sleep(0)

    def crash(self) -> None:
        """The process dies: its kernel ends every connection and refuses new ones."""
        self._closed = True
        self._acceptors.clear()
        for channel in list(self.channels):
            channel.abort()

    def _accept(self, acceptor: Acceptor, channel: Channel) -> None:
        self._handshakes.remove(channel.remote_addr)
        if not self._closed:
            acceptor.accepted(channel)

    async def _send_syn(self, addr: Multiaddr) -> "SimTransport":
        for pause in SYN_RETRY_SECONDS:
            if self._closed:
                raise Unreachable("this node is shutting down")
            if host := self.network.route(self, str(addr.ip)):
                return host
            await asyncio.sleep(pause)
        raise Unreachable(f"{addr} did not answer")

    async def _wait_trips(self, host: "SimTransport", count: int) -> None:
        await asyncio.sleep(sum(self.network.delay(self, host) for _ in range(count)))
        while not self.network.connects(self, host):
            await asyncio.sleep(1)

    def _next_port(self) -> int:
        self._ports_used += 1
        return _EPHEMERAL_PORTS[self._ports_used % len(_EPHEMERAL_PORTS)]
