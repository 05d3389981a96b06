"""Keeps reservations on relays, and puts their circuit addresses among the host's own.

Which relays
------------

- Every relay that the user named, always.
- Peers that offer to relay, until WANTED reservations are held in all, but only while this node
  may be out of other peers' reach. In a private swarm those peers are members. There we do not
  wait for AutoNAT to say no, which takes a dial's whole timeout: we reserve as soon as the swarm
  reaches beyond our own network, and let go if AutoNAT says yes.

The life of a relay's record
----------------------------

    WAITING --(due, and wanted)--> TRYING --> HELD --(renewed now and then)
       ^                              |         |
       +------ it fails, is refused, or its connection closes

TRYING and HELD have a task. The pause before the next try grows with the time since the relay last
worked, so one that has only restarted is used again at once.
"""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from shoal._discovery import relay_string
from shoal._net import Connection, Host, usable_addrs
from shoal._net.relay.refusals import Refused
from shoal._net.relay.transport import CircuitTransport
from shoal._runtime import Environment, Tasks, now, pulse, woken
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.multiaddr import IpAddress
from shoal_protocol.wire.relay import HOP_PROTOCOL, RelayAddr

log = logging.getLogger("shoal.relay")

WANTED = 2
MAX_CANDIDATES = 32
ADDRESSES_PER_RELAY = 2
MIN_RETRY_SECONDS = 0.5
MAX_RETRY_SECONDS = 30.0
REFUSED_RETRY_SECONDS = 60.0
FORGET_SECONDS = 3600.0
"""A relay that the user did not name is forgotten once it has failed for this long."""
MIN_RENEWAL_SECONDS = 30.0
MAX_RENEWAL_SECONDS = 1800.0
IDENTIFY_SECONDS = 2.0


@dataclass(eq=False)
class Relay:
    addrs: list[RelayAddr]
    named: bool = False
    secret: bytes | None = field(default=None, repr=False)
    outside: bool = True
    """Whether peers beyond our own network are likely to reach it."""
    held: bool = False
    problem: str = ""
    """Why no reservation is held. Empty before the first try has ended."""
    failing_since: float | None = None
    retry_at: float = 0.0
    seen_as: IpAddress | None = None
    """The IP address at which it last saw us."""
    task: asyncio.Task[None] | None = None

    @property
    def peer(self) -> PeerId:
        return self.addrs[0].peer

    @property
    def circuit_addrs(self) -> list[Multiaddr]:
        return [addr.circuit for addr in self.addrs[:ADDRESSES_PER_RELAY]]


class Reservations:
    def __init__(
        self,
        host: Host,
        circuits: CircuitTransport,
        reachability: Callable[[], str],
        settings: Settings,
        env: Environment,
    ) -> None:
        self._host, self._circuits, self._reachability = host, circuits, reachability
        self._settings, self._env = settings, env
        self._relays: dict[PeerId, Relay] = {}
        for addrs, secret in map(relay_string.decode, settings.relay):
            # Only a private node needs to be told that a relay lacks the swarm key.
            own = [it._replace(keyless=it.keyless and bool(settings.swarm_key)) for it in addrs]
            self._relays[own[0].peer] = Relay(own, named=True, secret=secret)
        self._tasks = Tasks()
        self._review_due = asyncio.Event()
        self._try_ended = asyncio.Event()

    @property
    def relays(self) -> list[Relay]:
        """The named relays, the ones in use, and those that are wanted but have failed."""
        short = self._wants_relays() and sum(it.held for it in self._relays.values()) < WANTED
        return [it for it in self._relays.values() if it.named or it.held or (short and it.problem)]

    async def start(self) -> None:
        if not self._host.listens:
            return
        if self._settings.swarm_key or self._settings.public:
            self._host.on_identified.subscribe(self._consider)
        self._host.on_network_changed.subscribe(self._retry_now)
        self._review()
        self._tasks.spawn(self._keep_reviewing())

    async def close(self) -> None:
        await self._tasks.close()

    def review_soon(self) -> None:
        self._review_due.set()

    async def first_tries(self, timeout: float) -> None:
        """Wait until no relay is being tried for the first time, or for `timeout`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while any(it.task and not (it.held or it.problem) for it in self._relays.values()):
                    await self._try_ended.wait()

    def _consider(self, connection: Connection) -> None:
        """Record a peer that offers to relay, if we know of an address at which it is dialled."""
        if connection.relayed or HOP_PROTOCOL not in connection.protocols:
            return
        told = usable_addrs(connection.listen_addrs, connection)
        public = [addr for addr in (*connection.dialled_addrs, *told) if addr.is_public]
        dialable = public if self._settings.public else [*public, *connection.dialled_addrs]
        addrs = [RelayAddr(connection.peer, it) for it in dict.fromkeys(dialable) if it.tcp_port]
        relay = self._relays.get(connection.peer)
        if not addrs or (relay.named if relay else not self._make_room()):
            return
        relay = self._relays.setdefault(connection.peer, Relay(addrs))
        relay.addrs, relay.outside = addrs, addrs[0].addr.is_public or connection.is_behind_nat
        self.review_soon()

    def _make_room(self) -> bool:
        """Whether one more candidate fits, after forgetting one that is of no use at present."""
        if len(self._relays) < MAX_CANDIDATES:
            return True
        for relay in self._relays.values():
            is_useless = relay.problem or not (relay.outside and self._host.connection(relay.peer))
            if is_useless and not (relay.named or relay.task):
                del self._relays[relay.peer]
                return True
        return False

    def _wants_relays(self) -> bool:
        status = self._reachability()
        if status == "private":
            return True
        may_be_cut_off = status != "public" and bool(self._settings.swarm_key)
        return may_be_cut_off and any(it.outside and not it.named for it in self._relays.values())

    async def _keep_reviewing(self) -> None:
        while True:
            waits = [it.retry_at for it in self._relays.values() if it.retry_at > now()]
            await woken(self._review_due, min(waits, default=None))
            self._review()

    def _review(self) -> None:
        wanted = self._wants_relays()
        for relay in list(self._relays.values()):
            if relay.named:
                self._try_if_due(relay)
            elif relay.task:
                if not wanted:
                    relay.task.cancel()
            elif relay.failing_since and now() - relay.failing_since > FORGET_SECONDS:
                del self._relays[relay.peer]
                self._circuits.reserved_at.discard(relay.peer)
        for relay in self._candidates() if wanted else ():
            taken = sum(it.held if it.named else bool(it.task) for it in self._relays.values())
            if taken < WANTED:
                self._try_if_due(relay)
        self._publish_addrs()

    def _candidates(self) -> list[Relay]:
        """The best first. A neighbour is of no use behind a router, only behind a firewall."""
        found = [relay for relay in self._relays.values() if not relay.named]
        if any(relay.outside for relay in self._relays.values()):
            found = [relay for relay in found if relay.outside]

        def rank(relay: Relay) -> tuple[bool, bool, bool, float]:
            connection = self._host.direct_connection(relay.peer)
            if connection is None:
                return bool(relay.problem), True, True, relay.retry_at
            return bool(relay.problem), False, not connection.configured, connection.rtt or 0.0

        return sorted(found, key=rank)

    def _try_if_due(self, relay: Relay) -> None:
        if relay.task is None and relay.retry_at <= now():
            relay.task = self._tasks.spawn(self._hold(relay))
            relay.task.add_done_callback(lambda _: self._ended(relay))

    async def _hold(self, relay: Relay) -> None:
        try:
            carrier = await self._circuits.carriers.connect(relay.addrs, trusted=relay.named)
            self._circuits.reserved_at.add(relay.peer)
            with self._circuits.carriers.using(carrier):
                while not carrier.closed:
                    reservation = await self._circuits.reserve(carrier, relay.secret)
                    await self._reserved(relay, carrier)
                    left = reservation.expires - self._env.wall_time()
                    pause = min(max(left / 2, MIN_RENEWAL_SECONDS), MAX_RENEWAL_SECONDS)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(carrier.wait_closed(), pause)
            self._failed(relay, f"the connection to the relay at {relay.addrs[0].addr} was lost")
        except Refused as refusal:
            self._failed(relay, str(refusal), REFUSED_RETRY_SECONDS)
        except Unreachable as error:
            self._failed(relay, f"a relay is out of reach: {error}")

    async def _reserved(self, relay: Relay, carrier: Connection) -> None:
        if not relay.held:
            log.info("reachable through the relay at %s", carrier.remote_addr)
        relay.held, relay.problem, relay.failing_since = True, "", None
        if relay.named:  # Its other addresses may be those of its own LAN or containers.
            relay.addrs.sort(key=lambda it: (not it.addr.is_public, it.addr != carrier.remote_addr))
        self._publish_addrs()
        pulse(self._try_ended)
        with suppress(TimeoutError):
            await asyncio.wait_for(carrier.wait_identified(), IDENTIFY_SECONDS)
        if (seen := carrier.observed_addr) is None:
            return
        earlier, relay.seen_as = relay.seen_as, seen.ip
        if earlier not in (None, seen.ip):
            self._host.outer_ip_changed()

    def _failed(self, relay: Relay, problem: str, min_pause: float = MIN_RETRY_SECONDS) -> None:
        is_news = relay.failing_since is None or (
            min_pause > MIN_RETRY_SECONDS and relay.problem != problem
        )
        if is_news:
            log.log(logging.WARNING if relay.named else logging.INFO, "%s", problem)
        relay.problem, relay.failing_since = problem, relay.failing_since or now()
        pause = min((now() - relay.failing_since) / 10, MAX_RETRY_SECONDS)
        relay.retry_at = now() + max(pause, min_pause)

    def _ended(self, relay: Relay) -> None:
        relay.task, relay.held = None, False
        pulse(self._try_ended)
        self.review_soon()

    def _retry_now(self) -> None:
        for relay in self._relays.values():
            if relay.failing_since is not None:
                relay.failing_since, relay.retry_at = now(), 0.0
        self.review_soon()

    def _publish_addrs(self) -> None:
        """A relay that was just lost stays listed while no other has taken its place. It is likely
        to be back, and each change of address means announcing everything again."""
        listed = [it for it in self._relays.values() if it.named or it.held]
        if self._wants_relays():
            current = set(self._host.own_addrs["relayed"])
            lost = [
                it
                for it in self._relays.values()
                if it not in listed and it.problem and current.issuperset(it.circuit_addrs)
            ]
            listed += lost[: max(0, WANTED - len(listed))]
        # Every relay's first address comes before any second one, since lists get cut short.
        ranked = [(n, addr) for it in listed for n, addr in enumerate(it.circuit_addrs)]
        self._host.own_addrs["relayed"] = [
            addr for _, addr in sorted(ranked, key=lambda pair: pair[0])
        ]
