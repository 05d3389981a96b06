"""Keeps a port mapped on whichever router the machine is behind, and tells the host of it.

One port is mapped: the first on which the node listens on the link to the default router.
"""

import asyncio
import hmac
import logging

from shoal._nat.port_mapping import status
from shoal._nat.port_mapping.client import MappingClient, MappingTarget
from shoal._nat.port_mapping.forwarding import PortForwarding
from shoal._nat.port_mapping.nat_pmp import NatPmpClient
from shoal._nat.port_mapping.pcp import PcpClient
from shoal._nat.port_mapping.status import MappingStatus
from shoal._nat.port_mapping.upnp import UpnpClient
from shoal._net import Host
from shoal._platform.default_route import default_route
from shoal._runtime import Environment, Tasks, now, woken
from shoal_protocol.wire import Multiaddr

FIRST_TRY_SECONDS = 2.0
ROUTE_POLL_SECONDS = 5.0
"""The default route can change while the addresses stay, and the host has no event for that."""
SLEEP_SECONDS = 30.0
"""If the date moves on this far between two polls, the machine has slept."""

log = logging.getLogger("shoal.port_mapping")


class PortMapper:
    def __init__(self, host: Host, env: Environment) -> None:
        self._host, self._env = host, env
        self._status = status.STOPPED
        self._forwarding: PortForwarding | None = None
        self._tasks = Tasks()
        self._network_changed = asyncio.Event()
        self._has_outcome = asyncio.Event()

    @property
    def status(self) -> MappingStatus:
        return self._status

    async def start(self) -> None:
        """Waits briefly for the router, so that the first invite has the external address."""
        self._host.on_network_changed.subscribe(self._network_changed.set)
        self._tasks.spawn(self._follow_network())
        await woken(self._has_outcome, now() + FIRST_TRY_SECONDS)

    async def close(self) -> None:
        await self._tasks.close()
        await self._stop_forwarding(status.STOPPED)

    async def _follow_network(self) -> None:
        in_doubt = False
        while True:
            await self._follow_route(in_doubt)
            date = self._env.wall_time()
            changed = await woken(self._network_changed, now() + ROUTE_POLL_SECONDS)
            in_doubt = changed or self._env.wall_time() - date > SLEEP_SECONDS

    async def _follow_route(self, in_doubt: bool) -> None:
        target = self._find_target()
        if isinstance(target, MappingStatus):
            self._report(target, [])
            await self._stop_forwarding(target)
        elif self._forwarding is None or self._forwarding.target != target:
            await self._stop_forwarding(status.asking(target))
            self._forwarding = PortForwarding(target, self._clients(target), self._report)
            self._forwarding.start()
        elif in_doubt:
            # Another network can use the same private addresses, and timers stop during sleep.
            self._forwarding.ask_now()

    async def _stop_forwarding(self, reason: MappingStatus) -> None:
        self._status = reason
        self._host.own_addrs["mapped"] = []
        if self._forwarding:
            await self._forwarding.close()
            self._forwarding = None

    def _find_target(self) -> MappingTarget | MappingStatus:
        """What to map, or why there is nothing to map."""
        try:
            route = default_route()
        except OSError:  # If descriptors have run out, carry on as before.
            return self._forwarding.target if self._forwarding else status.NO_ROUTING_TABLE
        if route is None:
            return status.NO_ROUTER
        for ip in route.local_ips:
            for addr in self._host.listen_addrs:
                if addr.ip == ip and addr.tcp_port:
                    if addr.is_public:
                        return status.not_needed(ip)
                    return MappingTarget(route.router, ip, addr.tcp_port)
        return status.not_listening(route.router)

    def _clients(self, target: MappingTarget) -> list[MappingClient]:
        # From the node's key, so that it is the same after a restart and nobody can guess it.
        subject = f"port mapping {target.router} {target.local_ip} {target.local_port}"
        secret = hmac.digest(self._host.key.encode(), subject.encode(), "sha256")
        return [PcpClient(target, secret), NatPmpClient(target), UpnpClient(target, secret)]

    def _report(self, outcome: MappingStatus, addrs: list[Multiaddr]) -> None:
        if outcome != self._status:
            level = logging.WARNING if outcome.advice else logging.INFO
            log.log(level, "%s", f"port mapping: {outcome.found}. {outcome.advice}".strip())
        self._status = outcome
        self._host.own_addrs["mapped"] = addrs
        self._has_outcome.set()
