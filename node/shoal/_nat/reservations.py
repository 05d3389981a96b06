"""Keeps reservations on relays, and puts their circuit addresses among the host's own.

Which relays
------------

- Every relay that the user named, always.
- Peers that offer to relay, until WANTED reservations are held in all, but only while this node
  may be out of other peers' reach. In a private swarm those peers are members. There we do not
  wait for AutoNAT to say no, which takes a dial's whole timeout: we reserve as soon as the swarm
  reaches beyond our own network, and let go once every peer that AutoNAT asked has reached us.
  When a better relay turns up, it takes the place of the worst.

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
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest

from shoal._discovery import relay_string
from shoal._nat.autonat import AutoNat
from shoal._net import Connection, Host, usable_addrs
from shoal._net.relay.refusals import Refused
from shoal._net.relay.transport import CircuitTransport
from shoal._runtime import Environment, Tasks, now, pulse, woken
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.multiaddr import IpAddress, tcp_first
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
    uses_relays: bool = False
    """If so, it doubts that it can be dialled itself."""
    limited: bool = False
    """Whether its circuits are too limited for content, as Kubo's are."""
    held: bool = False
    problem: str = ""
    """Why no reservation is held. Empty before the first try has ended."""
    was_refused: bool = False
    failing_since: float | None = None
    failed_at: float = 0.0
    retry_at: float = 0.0
    seen_as: IpAddress | None = None
    """The IP address at which it last saw us."""
    task: asyncio.Task[None] | None = None

    @property
    def peer(self) -> PeerId:
        return self.addrs[0].peer

    @property
    def trouble(self) -> str:
        """For the user: why it is not held."""
        return self.problem or f"the relay at {self.addrs[0].addr} has not answered yet"

    @property
    def advice(self) -> str:
        """What to do about `trouble`. A refusal says that itself."""
        if self.was_refused or not self.named:
            return ""
        return (
            "Check that the relay runs, that its firewall lets its port through, and that this "
            "node has the word that `shoal relay` prints now."
        )

    @property
    def circuit_addrs(self) -> list[Multiaddr]:
        return [addr.circuit for addr in self.addrs[:ADDRESSES_PER_RELAY]]


class Reservations:
    def __init__(
        self,
        host: Host,
        circuits: CircuitTransport,
        autonat: AutoNat,
        settings: Settings,
        env: Environment,
    ) -> None:
        self._host, self._circuits, self._autonat = host, circuits, autonat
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
        self._autonat.on_votes.subscribe(self._review_due.set)
        self._host.on_network_changed.subscribe(self._retry_now)
        self._tasks.spawn(self._keep_reviewing(self._review()))

    async def close(self) -> None:
        await self._tasks.close()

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
        dialable = tcp_first(it for it in dict.fromkeys(dialable) if it.socket_port)
        addrs = [RelayAddr(connection.peer, it) for it in dialable]
        relay = self._relays.get(connection.peer)
        if not addrs or (relay.named if relay else not self._make_room()):
            return
        relay = self._relays.setdefault(connection.peer, Relay(addrs))
        relay.addrs, relay.outside = addrs, addrs[0].addr.is_public or connection.is_behind_nat
        relay.uses_relays = any(addr.is_relayed for addr in connection.claimed_addrs)
        if connection.dialled_addrs and connection.opened_at > relay.failed_at and not relay.task:
            relay.problem, relay.retry_at = "", 0.0  # It is back.
        self._review_due.set()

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
        if self._autonat.status == "private":
            return True
        if not self._settings.swarm_key or self._autonat.is_reached_by_all:
            return False
        return any(it.outside and not it.named for it in self._relays.values())

    async def _keep_reviewing(self, reviewed_at: float) -> None:
        """A timer may fire a little early, so the clock may pass a deadline between a review and
        the next wait. So deadlines are compared with the time of the review, not the present."""
        while True:
            waits = [it.retry_at for it in self._relays.values() if it.retry_at > reviewed_at]
            await woken(self._review_due, min(waits, default=None))
            reviewed_at = self._review()

    def _review(self) -> float:
        """Start and end tries. Returns the time by which it judged what is due."""
        at, relays = now(), self._relays
        for relay in list(relays.values()):
            long_gone = relay.failing_since and at - relay.failing_since > FORGET_SECONDS
            if long_gone and not (relay.named or relay.task):
                del relays[relay.peer]
        named = [relay for relay in relays.values() if relay.named]
        places = WANTED - sum(relay.held for relay in named) if self._wants_relays() else 0
        ready = [it for it in self._candidates() if it.task or it.retry_at <= at]
        chosen = ready[: max(0, places)]
        for relay in named + chosen:
            if relay.task is None and relay.retry_at <= at:
                relay.task = self._tasks.spawn(self._hold(relay))
                relay.task.add_done_callback(partial(self._ended, relay))
        for relay in relays.values():
            is_replaced = not relay.held or all(it.held for it in chosen)
            if relay.task and relay not in named + chosen and is_replaced:
                relay.task.cancel()
        self._publish_addrs()
        return at

    def _candidates(self) -> list[Relay]:
        """The best first. A neighbour is of no use behind a router, only behind a firewall."""
        found = [relay for relay in self._relays.values() if not relay.named]
        if any(relay.outside for relay in self._relays.values()):
            found = [relay for relay in found if relay.outside]

        def rank(relay: Relay) -> tuple[float, ...]:
            connection = self._host.direct_connection(relay.peer)
            drawbacks = (
                bool(relay.problem),
                relay.limited and not self._settings.public,
                relay.uses_relays,
            )
            if connection is None:
                return *drawbacks, True, not relay.task, relay.retry_at
            return *drawbacks, not connection.configured, not relay.task, connection.rtt or 0.0

        return sorted(found, key=rank)

    async def _hold(self, relay: Relay) -> None:
        try:
            carrier = await self._connect(relay)
            self._circuits.reserved_at.add(relay.peer)
            with self._circuits.carriers.using(carrier):
                while not carrier.closed:
                    reservation, relay.limited = await self._circuits.reserve(carrier, relay.secret)
                    await self._reserved(relay, carrier)
                    left = reservation.expires - self._env.wall_time()
                    pause = min(max(left / 2, MIN_RENEWAL_SECONDS), MAX_RENEWAL_SECONDS)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(carrier.wait_closed(), pause)
            self._failed(relay, f"the connection to the relay at {relay.addrs[0].addr} was lost")
        except Refused as refusal:
            self._failed(relay, str(refusal), refused=True)
        except Unreachable as error:
            self._failed(relay, f"a relay is out of reach: {error}")

    async def _connect(self, relay: Relay) -> Connection:
        """A peer that called us, or that we punched through to, has yet to show that it can be
        dialled. A neighbour may show that on the LAN, since few routers loop back."""
        carrier = await self._circuits.carriers.connect(relay.addrs, trusted=relay.named)
        if relay.named or carrier.dialled_addrs:
            return carrier
        for other in self._host.connections_to(relay.peer):
            if other.dialled_addrs and not other.relayed:
                return other
        addrs = [addr for addr in carrier.listen_addrs if not addr.is_relayed]
        return await self._host.connect_again(relay.peer, addrs)

    async def _reserved(self, relay: Relay, carrier: Connection) -> None:
        if not relay.held:
            log.info("reachable through the relay at %s", carrier.remote_addr)
        relay.held, relay.problem, relay.failing_since = True, "", None
        if relay.named:  # Its other addresses may be those of its own LAN or containers.
            relay.addrs.sort(key=lambda it: (not it.addr.is_public, it.addr != carrier.remote_addr))
        self._publish_addrs()
        self._review_due.set()
        pulse(self._try_ended)
        with suppress(TimeoutError):
            await asyncio.wait_for(carrier.wait_identified(), IDENTIFY_SECONDS)
        if (seen := carrier.observed_addr) is None:
            return
        earlier, relay.seen_as = relay.seen_as, seen.ip
        if earlier and seen.ip and earlier != seen.ip and earlier.version == seen.ip.version:
            self._host.outer_ip_changed(earlier)

    def _failed(self, relay: Relay, problem: str, *, refused: bool = False) -> None:
        if relay.failing_since is None or (refused and problem != relay.problem):
            log.log(logging.WARNING if relay.named else logging.INFO, "%s", problem)
        relay.problem, relay.was_refused = problem, refused
        relay.failed_at, relay.failing_since = now(), relay.failing_since or now()
        pause = min(max((now() - relay.failing_since) / 10, MIN_RETRY_SECONDS), MAX_RETRY_SECONDS)
        relay.retry_at = now() + (REFUSED_RETRY_SECONDS if refused else pause)

    def _ended(self, relay: Relay, _: object) -> None:
        self._circuits.reserved_at.discard(relay.peer)
        relay.task, relay.held = None, False
        pulse(self._try_ended)
        self._review_due.set()

    def _retry_now(self) -> None:
        for relay in self._relays.values():
            if relay.failing_since is not None:
                relay.failing_since, relay.retry_at = now(), 0.0
        self._review_due.set()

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
        # A caller takes the first relay that answers, so it must not be offered a useless one.
        if any(it.held and not it.limited for it in listed):
            listed = [it for it in listed if not it.limited]
        # Every relay's first address comes before any second one, since lists get cut short.
        rows = zip_longest(*(relay.circuit_addrs for relay in listed))
        self._host.own_addrs["relayed"] = [addr for row in rows for addr in row if addr]
