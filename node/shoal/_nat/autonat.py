"""Whether other machines can dial this node, learned by asking peers to try.

Every node dials back for others. A node asks only where the answer decides something:

- On the public network it serves the DHT and relays while it is dialable, and else uses relays.
- In a private swarm it uses relays unless it is dialable. Members outside our own network are asked
  if there are any. Otherwise our neighbours are, which shows a firewall but not a router.

A server dials back only the IP address that the request came from. So IPv4 and IPv6 are judged
apart, each over connections of its own family, and only where the node listens on that family.
"""

import asyncio
import contextlib
import logging
from collections import deque
from collections.abc import Iterable
from typing import Literal, NamedTuple

from shoal._net import Connection, Host, Stream
from shoal._runtime import Emitter, Environment, Tasks, now, woken
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol import FormatError
from shoal_protocol.dht.scope import ip_groups
from shoal_protocol.wire import Multiaddr, PeerId, PeerInfo, autonat
from shoal_protocol.wire.autonat import MAX_MESSAGE_BYTES, PROTOCOL, Response, ResponseStatus
from shoal_protocol.wire.multiaddr import IpAddress

REQUEST_SECONDS = 10.0
DIAL_BACK_SECONDS = 10.0
WINDOW_SECONDS = 60.0
DIAL_BACKS_PER_WINDOW = 30
DIAL_BACKS_PER_IP = 3
"""The limit in one window. It is per IP address, not per peer, because anyone can make new peer
IDs, and because the dials go to the IP address."""

PROBE_SECONDS = 30.0
"""Kubo tries for 15 s before it reports a failure."""
VOTES = 4
"""How many servers' results we collect for each address family."""
MAX_PRIVATE_VOTES = 8
MAX_PROBES_PER_ROUND = 16
RETRY_SECONDS = 90.0
RECHECK_SECONDS = 15 * 60.0

log = logging.getLogger("shoal.autonat")


class _Vote(NamedTuple):
    """One server's result."""

    reached: Multiaddr | None
    """The address at which the server reached us. None if it could not."""
    at: float
    version: int
    asked_from: IpAddress | None
    """Our end of the connection. The vote is void once the machine has lost that address."""
    from_outside: bool


class AutoNat:
    def __init__(self, host: Host, settings: Settings, env: Environment) -> None:
        self.status: Literal["unknown", "public", "lan", "private"] = "unknown"
        """`lan` means that neighbours reached us, and that no other peer could be asked."""
        self.on_reachability = Emitter[bool]()
        """Says whether the internet can dial this node, each time that the status changes."""
        self.on_votes = Emitter[()]()
        """Called after each round of asking, whatever its result."""
        self._host, self._settings, self._env = host, settings, env
        self._tasks = Tasks()
        self._dial_backs: deque[tuple[float, IpAddress | None]] = deque()
        # Keyed by the server's IP address, so that a machine with many peer IDs has one vote.
        self._votes: dict[IpAddress | None, _Vote] = {}
        self._asked: dict[IpAddress | None, float] = {}
        self._own_ips: set[IpAddress | None] = set()
        self._check_due = asyncio.Event()
        self._mapped: list[Multiaddr] = []

    @property
    def votes(self) -> tuple[int, int]:
        """How many peers reached us, and how many could not."""
        reached = sum(vote.reached is not None for vote in self._votes.values())
        return reached, len(self._votes) - reached

    @property
    def is_reached_by_all(self) -> bool:
        """Stricter than `public`: neighbours may outvote a distant peer, and not all have IPv6."""
        confirmed = self._host.own_addrs["confirmed"]
        over_ipv4 = any(addr.ip is not None and addr.ip.version == 4 for addr in confirmed)
        return over_ipv4 and not self.votes[1]

    async def start(self) -> None:
        self._host.handle(PROTOCOL, self._serve)
        if (self._settings.public or self._settings.swarm_key) and self._settings.listen:
            self._own_ips = {addr.ip for addr in self._host.listen_addrs}
            self._host.on_identified.subscribe(self._on_identified)
            self._host.on_network_changed.subscribe(self._on_network_changed)
            self._host.on_addrs_changed.subscribe(self._on_addrs_changed)
            self._tasks.spawn(self._keep_checking())

    async def close(self) -> None:
        await self._tasks.close()

    async def _serve(self, stream: Stream) -> None:
        async with asyncio.timeout(REQUEST_SECONDS + DIAL_BACK_SECONDS):
            asker = autonat.decode_request(await stream.read_message(MAX_MESSAGE_BYTES) or b"")
            observed = stream.connection.remote_addr
            # Otherwise a caller through a proxy could have us dial any port of that proxy.
            is_askers_ip = not stream.connection.may_be_anywhere
            addrs = self._at_ip_of(observed, asker.addrs) if is_askers_ip else []
            if asker.id != stream.peer:
                response = Response(ResponseStatus.BAD_REQUEST)
            elif addrs and self._within_limits(observed.ip):
                response = await self._dial_back(PeerInfo(asker.id, tuple(addrs)))
            else:
                response = Response(ResponseStatus.DIAL_REFUSED)
            await stream.write_message(response.encode())

    def _within_limits(self, ip: IpAddress | None) -> bool:
        recent = self._dial_backs
        while recent and now() - recent[0][0] >= WINDOW_SECONDS:
            recent.popleft()
        to_ip = sum(ip == other for _, other in recent)
        if len(recent) >= DIAL_BACKS_PER_WINDOW or to_ip >= DIAL_BACKS_PER_IP:
            return False
        recent.append((now(), ip))
        return True

    async def _dial_back(self, asker: PeerInfo) -> Response:
        for addr in asker.addrs:
            with contextlib.suppress(Unreachable, TimeoutError):
                async with asyncio.timeout(DIAL_BACK_SECONDS / len(asker.addrs)):
                    await self._host.dial_back(asker.id, addr)
                return Response(ResponseStatus.OK, addr)
        return Response(ResponseStatus.DIAL_ERROR)

    def _on_identified(self, connection: Connection) -> None:
        for version in self._versions() if self._is_server(connection) else ():
            votes = self._votes_on(version)
            outranks = _is_outside(connection) and not all(vote.from_outside for vote in votes)
            addrs = self._addrs_of(connection, version)
            if addrs and (outranks or len(votes) < VOTES or self._is_new_network(addrs[0])):
                self._check_due.set()

    def _on_addrs_changed(self) -> None:
        """A port that the router has just begun, or ceased, to forward voids every vote."""
        if self._mapped != self._host.own_addrs["mapped"]:
            self._mapped = self._host.own_addrs["mapped"]
            self._votes.clear()
            self._asked.clear()
            self._check_due.set()

    def _on_network_changed(self) -> None:
        own_ips = {addr.ip for addr in self._host.listen_addrs}
        lost, self._own_ips = self._own_ips - own_ips, own_ips
        self._votes = {ip: vote for ip, vote in self._votes.items() if vote.asked_from not in lost}
        self._asked.clear()
        self._check_due.set()

    def _versions(self) -> list[int]:
        """The address families on which this node may be dialled over plain TCP."""
        ips = [addr.ip for addr in self._host.addrs if addr.ip is not None and addr.tcp_port]
        return sorted({ip.version for ip in [ip for ip in ips if not ip.is_loopback] or ips})

    def _votes_on(self, version: int) -> list[_Vote]:
        return [vote for vote in self._votes.values() if vote.version == version]

    async def _keep_checking(self) -> None:
        """The status changes only after old votes have been replaced, so that it does not flap."""
        max_age = RECHECK_SECONDS - RETRY_SECONDS
        while True:
            self._votes = {ip: it for ip, it in self._votes.items() if now() - it.at < max_age}
            self._asked = {ip: at for ip, at in self._asked.items() if now() - at < WINDOW_SECONDS}
            await asyncio.gather(*map(self._gather_votes, self._versions()))
            self._decide()
            self.on_votes.emit()
            expiries = (vote.at + RECHECK_SECONDS for vote in self._votes.values())
            await woken(self._check_due, min(expiries, default=now() + RETRY_SECONDS))

    async def _gather_votes(self, version: int) -> None:
        willing = [
            (server, addrs[0])
            for server in self._host.connections()
            if self._is_server(server) and (addrs := self._addrs_of(server, version))
        ]
        if outside := [(server, addr) for server, addr in willing if _is_outside(server)]:
            willing = outside
            self._votes = {
                ip: it for ip, it in self._votes.items() if it.from_outside or it.version != version
            }
        by_ip = {addr.ip: (server.peer, addr) for server, addr in willing}
        servers = [each for ip, each in by_ip.items() if ip not in self._votes | self._asked]
        servers = self._env.random.sample(servers, min(len(servers), MAX_PROBES_PER_ROUND))
        while servers and (missing := VOTES - len(self._votes_on(version))) > 0:
            await asyncio.gather(*(self._probe(*server, version) for server in servers[:missing]))
            del servers[:missing]
        for server, addr in servers:
            if self._is_new_network(addr):
                await self._probe(server, addr, version)

    def _is_new_network(self, server: Multiaddr) -> bool:
        """In a private swarm, a member in a network that has no vote yet gets one more."""
        if not self._settings.swarm_key or len(self._votes) >= MAX_PRIVATE_VOTES:
            return False
        voters = ip_groups(Multiaddr.tcp(str(ip), 0) for ip in self._votes)
        return not ip_groups([server]) <= voters

    async def _probe(self, server: PeerId, addr: Multiaddr, version: int) -> None:
        self._asked[addr.ip] = now()
        try:
            async with asyncio.timeout(PROBE_SECONDS):
                connection = await self._connection_at(server, addr)
                if not (candidates := self._candidates(connection, version)):
                    return
                with connection.open_stream(PROTOCOL) as stream:
                    request = autonat.encode_request(self._host.id, candidates)
                    await stream.write_message(request)
                    response = Response.decode(await stream.read_message(MAX_MESSAGE_BYTES) or b"")
        except (Unreachable, FormatError, TimeoutError) as error:
            log.debug("no dial-back from %s: %r", server, error)
            return
        vote = _Vote(None, now(), version, connection.local_addr.ip, _is_outside(connection))
        if response.status == ResponseStatus.DIAL_ERROR:
            self._votes[addr.ip] = vote
        elif response.status == ResponseStatus.OK and response.addr:
            reached = response.addr.without_peer()
            if reached in candidates:
                self._votes[addr.ip] = vote._replace(reached=reached)

    async def _connection_at(self, server: PeerId, addr: Multiaddr) -> Connection:
        """An identified TCP connection to the server at that IP address, dialled if there is none.
        A WebSocket will not do: behind a proxy, the server would not see our address."""
        host = self._host
        direct = [each for each in host.connections_to(server) if each.remote_addr.tcp_port]
        there = [each for each in direct if each.remote_addr.ip == addr.ip]
        connection = there[-1] if there else await host.connect_again(server, [addr])
        await connection.wait_identified()
        return connection

    def _candidates(self, server: Connection, version: int) -> tuple[Multiaddr, ...]:
        """Our ports at the address where the server sees us: a router may forward them."""
        observed, addrs = server.observed_addr, self._host.addrs
        own = [addr for addr in addrs if addr.ip is None or addr.ip.version == version]
        return tuple(self._at_ip_of(observed, own)) if observed else ()

    def _decide(self) -> None:
        reached_by: list[_Vote] = []
        for votes in map(self._votes_on, self._versions()):
            successes = [vote for vote in votes if vote.reached]
            if 2 * len(successes) > len(votes):
                reached_by += successes
        confirmed = [vote.reached for vote in reached_by if vote.reached and vote.from_outside]
        reached, failed = self.votes
        earlier = self.status
        if confirmed:
            self.status = "public"
        elif reached_by and not any(vote.from_outside for vote in self._votes.values()):
            self.status = "lan"
        else:
            self.status = "private" if failed else "unknown"
        self._host.own_addrs["confirmed"] = dict.fromkeys(confirmed)
        if self.status != earlier:
            self.on_reachability.emit(self.status == "public")
            total = reached + failed
            log.info("reachability is %s: %d of %d peers dialled us", self.status, reached, total)

    def _is_server(self, connection: Connection) -> bool:
        offers = PROTOCOL in connection.protocols and not connection.relayed
        return offers and self._may_test(connection.remote_addr)

    def _addrs_of(self, server: Connection, version: int) -> list[Multiaddr]:
        """The server's TCP addresses of one family. The one in use comes first."""
        return [
            addr
            for addr in (server.remote_addr, *server.listen_addrs)
            if addr.ip is not None and addr.ip.version == version
            if addr.tcp_port and self._may_test(addr)
        ]

    def _may_test(self, addr: Multiaddr) -> bool:
        return addr.is_public or (bool(self._settings.swarm_key) and not addr.is_loopback)

    def _at_ip_of(self, observed: Multiaddr, addrs: Iterable[Multiaddr]) -> list[Multiaddr]:
        return autonat.at_ip_of(observed, addrs, on_lan=bool(self._settings.swarm_key))


def _is_outside(server: Connection) -> bool:
    return server.remote_addr.is_public or server.is_behind_nat
