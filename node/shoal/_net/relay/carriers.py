"""The connections to relays, which carry reservations and circuits.

A relay that is outside a private swarm must get nothing that members get. So connections to such
relays belong to a second host, which has no swarm key, listens nowhere, and serves no protocol
but identify, ping and stop. The node's own host never sees them.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from shoal._net.connection import Connection
from shoal._net.host import MAX_NAMED_CIRCUITS, Host, StreamHandler
from shoal._net.transport import Transport
from shoal._runtime import Environment, put_bounded
from shoal._settings import Settings
from shoal_protocol.wire import PeerId
from shoal_protocol.wire.multiaddr import IpAddress
from shoal_protocol.wire.relay import STOP_PROTOCOL, RelayAddr

MAX_KEYLESS_CONNECTIONS = 64
QUIET_SECONDS = 4.0
"""A carrier in use is pinged after this much silence. That keeps it open in the router, and shows
within seconds that the relay has gone, or that this machine is behind another router now."""


class Carriers:
    def __init__(
        self,
        host: Host,
        without_swarm_key: Callable[[], Transport],
        on_stop: StreamHandler,
        settings: Settings,
        env: Environment,
    ) -> None:
        self._host, self._settings, self._env = host, settings, env
        self._without_swarm_key, self._on_stop = without_swarm_key, on_stop
        self._keyless_host: Host | None = None
        self._named: dict[PeerId, None] = {}
        self._uses: Counter[Connection] = Counter()
        self._timers: dict[Connection, asyncio.TimerHandle] = {}
        host.handle(STOP_PROTOCOL, on_stop)
        host.on_ips_lost.subscribe(self._on_ips_lost)

    @property
    def in_use(self) -> list[Connection]:
        return [carrier for carrier in self._uses if not carrier.closed]

    async def connect(self, addrs: Sequence[RelayAddr], *, trusted: bool) -> Connection:
        """A direct connection to the relay that has these addresses. Raises Unreachable."""
        first = addrs[0]
        if trusted:
            put_bounded(self._named, first.peer, None, MAX_NAMED_CIRCUITS)
        host = self._keyless() if first.keyless and self._settings.swarm_key else self._host
        return await host.connect_directly(first.peer, [it.addr for it in addrs], trusted=trusted)

    def address_of(self, carrier: Connection) -> RelayAddr:
        keyless = self._host_of(carrier) is not self._host
        return RelayAddr(carrier.peer, carrier.remote_addr, keyless)

    def is_named(self, relay: PeerId) -> bool:
        """Whether the user chose this relay. In a private swarm, a bootstrap peer counts too."""
        bootstrap = self._settings.swarm_key and self._host.direct_connection(relay)
        return relay in self._named or bool(bootstrap and bootstrap.configured)

    @contextmanager
    def using(self, carrier: Connection) -> Iterator[None]:
        """Meanwhile, the connection is watched, and is not closed to make room for another."""
        tag = f"carrier {id(carrier)}"
        host = self._host_of(carrier)
        if not self._uses[carrier]:
            host.protect(carrier.peer, tag)
            self._watch(carrier, None)
        self._uses[carrier] += 1
        try:
            yield
        finally:
            self._uses[carrier] -= 1
            if not self._uses[carrier]:
                del self._uses[carrier]
                self._timers.pop(carrier).cancel()
                host.unprotect(carrier.peer, tag)

    async def close(self) -> None:
        if self._keyless_host:
            await self._keyless_host.close()

    def _host_of(self, carrier: Connection) -> Host:
        outer = self._keyless_host
        return outer if outer and carrier in outer.connections_to(carrier.peer) else self._host

    def _watch(self, carrier: Connection, received_before: int | None) -> None:
        if carrier.received_bytes == received_before:
            carrier.probe()
        self._timers[carrier] = asyncio.get_running_loop().call_later(
            QUIET_SECONDS, self._watch, carrier, carrier.received_bytes
        )

    def _keyless(self) -> Host:
        if self._keyless_host is None:
            settings = replace(
                self._settings, listen=(), announce=(), max_connections=MAX_KEYLESS_CONNECTIONS
            )
            host = Host(self._host.key, [self._without_swarm_key()], settings, self._env)
            host.gate.rules = self._host.gate.rules
            host.handle(STOP_PROTOCOL, self._on_stop)
            self._keyless_host = host
        return self._keyless_host

    def _on_ips_lost(self, lost: set[IpAddress | None]) -> None:
        if self._keyless_host:
            self._keyless_host.close_connections_from(lost)
