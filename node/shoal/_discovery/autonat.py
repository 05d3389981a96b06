"""Whether the internet can dial this node, learned by asking peers to try.

Every node dials back for others. Only a node on the public network asks, since only there does
the answer decide anything: it serves the DHT while it is confirmed dialable.
"""

import asyncio
import contextlib
import logging
from collections import deque
from typing import TYPE_CHECKING, Literal, NamedTuple

from shoal._runtime.tasks import Tasks
from shoal._runtime.waiting import now, woken
from shoal.errors import Unreachable
from shoal_protocol.errors import FormatError
from shoal_protocol.wire import autonat
from shoal_protocol.wire.autonat import MAX_MESSAGE_BYTES, PROTOCOL, Response, Status
from shoal_protocol.wire.multiaddr import IpAddress, Multiaddr
from shoal_protocol.wire.peer_info import PeerInfo

if TYPE_CHECKING:
    from shoal._core import Core
    from shoal._net.connection import Connection
    from shoal._net.stream import Stream

REQUEST_SECONDS = 10.0
DIAL_BACK_SECONDS = 10.0
WINDOW_SECONDS = 60.0
DIAL_BACKS_PER_WINDOW = 30
DIAL_BACKS_PER_IP = 3
"""In one window. A peer ID is free, and the dials go to the IP address, so that is what counts."""

PROBE_SECONDS = 30.0
"""Kubo tries for 15 s before it reports a failure."""
VOTES = 4
MAX_PROBES_PER_ROUND = 16
RETRY_SECONDS = 90.0
RECHECK_SECONDS = 15 * 60.0

log = logging.getLogger("shoal.autonat")


class _Vote(NamedTuple):
    reached: Multiaddr | None
    cast: float


class AutoNat:
    def __init__(self, core: "Core") -> None:
        self.status: Literal["unknown", "public", "private"] = "unknown"
        self._core = core
        self._tasks = Tasks()
        self._dial_backs: deque[tuple[float, IpAddress | None]] = deque()
        # By the server's address, so that one machine has one vote however many IDs it makes.
        self._votes: dict[IpAddress | None, _Vote] = {}
        self._asked: dict[IpAddress | None, float] = {}
        self._server_found = asyncio.Event()

    @property
    def votes(self) -> tuple[int, int]:
        """How many peers reached us, and how many could not."""
        reached = sum(vote.reached is not None for vote in self._votes.values())
        return reached, len(self._votes) - reached

    async def start(self) -> None:
        core = self._core
        if core.online:
            core.host.handle(PROTOCOL, self._serve)
        if core.online and core.settings.public and core.settings.listen:
            core.host.on_identified.append(self._on_identified)
            self._tasks.spawn(self._keep_checking())

    async def close(self) -> None:
        await self._tasks.close()

    async def _serve(self, stream: "Stream") -> None:
        async with asyncio.timeout(REQUEST_SECONDS + DIAL_BACK_SECONDS):
            asker = autonat.decode_request(await stream.read_message(MAX_MESSAGE_BYTES) or b"")
            observed = stream.connection.remote_addr
            addrs = autonat.at_ip_of(observed, asker.addrs)
            if asker.id != stream.peer:
                response = Response(Status.BAD_REQUEST)
            elif addrs and self._within_limits(observed.ip):
                response = await self._dial_back(PeerInfo(asker.id, tuple(addrs)))
            else:
                response = Response(Status.DIAL_REFUSED)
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
                    await self._core.host.dial_back(asker.id, addr)
                return Response(Status.OK, addr)
        return Response(Status.DIAL_ERROR)

    def _on_identified(self, connection: "Connection") -> None:
        if len(self._votes) < VOTES and _is_server(connection):
            self._server_found.set()

    async def _keep_checking(self) -> None:
        while True:
            await self._gather_votes()
            self._decide()
            lapses = (vote.cast + RECHECK_SECONDS for vote in self._votes.values())
            await woken(self._server_found, min(lapses, default=now() + RETRY_SECONDS))

    async def _gather_votes(self) -> None:
        """Replace the old votes. The verdict stands meanwhile, so it does not flap."""
        keep = RECHECK_SECONDS - RETRY_SECONDS
        self._votes = {ip: vote for ip, vote in self._votes.items() if now() - vote.cast < keep}
        self._asked = {ip: at for ip, at in self._asked.items() if now() - at < WINDOW_SECONDS}
        by_ip = {
            each.remote_addr.ip: each for each in filter(_is_server, self._core.host.connections())
        }
        servers = [each for ip, each in by_ip.items() if ip not in self._votes | self._asked]
        servers = self._core.env.random.sample(servers, min(len(servers), MAX_PROBES_PER_ROUND))
        while servers and (missing := VOTES - len(self._votes)) > 0:
            await asyncio.gather(*map(self._probe, servers[:missing]))
            del servers[:missing]

    async def _probe(self, server: "Connection") -> None:
        host, ip = self._core.host, server.remote_addr.ip
        self._asked[ip] = now()
        candidates = self._candidates(server)
        if not candidates:
            return
        try:
            async with asyncio.timeout(PROBE_SECONDS):
                with await host.open_stream(server.peer, PROTOCOL) as stream:
                    await stream.write_message(autonat.encode_request(host.id, candidates))
                    response = Response.decode(await stream.read_message(MAX_MESSAGE_BYTES) or b"")
        except (Unreachable, FormatError, TimeoutError) as error:
            log.debug("no dial-back from %s: %r", server.peer, error)
            return
        if response.status == Status.DIAL_ERROR:
            self._votes[ip] = _Vote(None, now())
        elif response.status == Status.OK and response.addr:
            reached = response.addr.without_peer()
            if reached in candidates:
                self._votes[ip] = _Vote(reached, now())

    def _candidates(self, server: "Connection") -> tuple[Multiaddr, ...]:
        """Our ports at the address where the server sees us: a router may forward them."""
        observed = server.observed_addr
        return tuple(autonat.at_ip_of(observed, self._core.host.addrs)) if observed else ()

    def _decide(self) -> None:
        reached, failed = self.votes
        earlier = self.status
        self.status = "public" if reached > failed else "private" if failed else "unknown"
        confirmed = dict.fromkeys(vote.reached for vote in self._votes.values() if vote.reached)
        self._core.host.set_confirmed(list(confirmed) if self.status == "public" else [])
        if self.status != earlier:
            self._core.routing.set_reachable(self.status == "public")
            log.info(
                "reachability is %s: %d of %d peers dialled us",
                self.status,
                reached,
                reached + failed,
            )


def _is_server(connection: "Connection") -> bool:
    return PROTOCOL in connection.protocols and connection.remote_addr.is_public
