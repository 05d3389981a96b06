"""A mapping by UPnP-IGD, version 1 or 2.

Here the client chooses the external port, and many routers let any client overwrite or delete
any mapping. So a port is looked up before each change, and left alone unless it is free or ours.

The ports that we try are the same after a restart. A node that crashed therefore finds its old
mapping, which matters where leases are permanent.
"""

import asyncio
import struct
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from ipaddress import IPv4Address
from typing import TYPE_CHECKING, Any

from shoal._nat.port_mapping.client import (
    MappingFailure,
    MappingTarget,
    NoExternalAddress,
    PortLease,
    RouterSilent,
    UpnpFault,
)
from shoal._nat.port_mapping.datagrams import Transmission, exchange
from shoal_protocol.wire import ssdp

if TYPE_CHECKING:
    from shoal._nat.port_mapping.upnp_service import WanConnection

DESCRIPTION = "Shoal"
"""The mapping's name in the router's list."""
SPARE_PORTS = range(20_000, 60_000)
ATTEMPT_SECONDS = 15.0


class UpnpClient:
    name = "UPnP"

    def __init__(self, target: MappingTarget, secret: bytes) -> None:
        """`secret` picks the ports to try if the router's port of the same number is taken."""
        self._target = target
        spares = [SPARE_PORTS[n % len(SPARE_PORTS)] for n in struct.unpack(">4I", secret[-16:])]
        self._candidates = [target.local_port, *spares]
        self._location: str | None = None
        self._connections: list[WanConnection] = []
        self._mapping: tuple[WanConnection, int] | None = None
        """Where we last asked for an external port, and which."""
        self._only_permanent = False

    async def probe(self) -> None:
        self._location = await self._search()

    async def map(self, seconds: int) -> PortLease:
        """A permanent lease is also given as `seconds`, since a router can forget it."""
        async with self._attempt():
            connection, external_ip = await self._connection_in_use()
            return PortLease(external_ip, await self._map_some_port(connection, seconds), seconds)

    async def unmap(self) -> None:
        if self._mapping is None:
            return
        connection, port = self._mapping
        async with self._attempt():
            try:
                entry = await _look_up(connection, port)
            except RouterSilent:  # It may have restarted, and kept the mapping.
                self._forget_services()
                connection, _ = await self._connection_in_use()
                entry = await _look_up(connection, port)
            if entry is not None and self._leads_here(entry):
                await connection.call("DeletePortMapping", **_key(port))

    @asynccontextmanager
    async def _attempt(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(ATTEMPT_SECONDS):
                yield
        except TimeoutError:
            self._forget_services()
            raise RouterSilent from None
        except MappingFailure:
            self._forget_services()
            raise

    def _forget_services(self) -> None:
        """A router that has restarted often serves UPnP on another port."""
        self._location, self._connections = None, []

    async def _search(self) -> str:
        """Ask the router alone first. Older ones answer only a search by multicast."""
        router, group = str(self._target.router), ssdp.MULTICAST_GROUP
        transmissions = (
            Transmission(ssdp.encode_searches(host), wait_seconds, (host, ssdp.PORT))
            for host, wait_seconds in [(router, 0.25), (group, 0.5), (group, 1.25)]
        )
        return await exchange(self._target, transmissions, ssdp.decode_location)

    async def _connection_in_use(self) -> "tuple[WanConnection, IPv4Address]":
        # The library and aiohttp are slow to import, and most routers do not need them.
        from shoal._nat.port_mapping.upnp_http import RouterRequester
        from shoal._nat.port_mapping.upnp_service import find_connections

        if not self._connections:
            location = self._location or await self._search()
            self._connections = await find_connections(RouterRequester(self._target), location)
        for connection in self._connections:
            with suppress(UpnpFault, ValueError):
                answer = await connection.call("GetExternalIPAddress")
                external_ip = IPv4Address(str(answer.get("NewExternalIPAddress")).strip())
                if not external_ip.is_unspecified:
                    return connection, external_ip
        raise NoExternalAddress

    async def _map_some_port(self, connection: "WanConnection", seconds: int) -> int:
        held_port = self._mapping[1] if self._mapping else None
        free_ports = []
        for port in sorted(self._candidates, key=lambda port: port != held_port):
            entry = await _look_up(connection, port)
            if entry is None:
                free_ports.append(port)
            elif self._leads_here(entry) and (port == held_port or _is_named_as_ours(entry)):
                await self._renew(connection, port, seconds)
                return port
        refusal = UpnpFault(UpnpFault.CONFLICT)
        for port in free_ports:
            try:
                await self._add(connection, port, seconds)
            except UpnpFault as fault:  # The router may keep this port for itself, or forbid it.
                refusal = fault
            else:
                return port
        raise refusal

    async def _renew(self, connection: "WanConnection", port: int, seconds: int) -> None:
        if self._only_permanent:
            self._mapping = connection, port
            return
        try:
            await self._add(connection, port, seconds)
        except UpnpFault as fault:
            if fault.code != UpnpFault.CONFLICT:
                raise
            # This router takes our own mapping for a conflict.
            await connection.call("DeletePortMapping", **_key(port))
            await self._add(connection, port, seconds)

    async def _add(self, connection: "WanConnection", port: int, seconds: int) -> None:
        self._mapping = connection, port
        try:
            await connection.call(
                "AddPortMapping",
                **_key(port),
                NewInternalPort=self._target.local_port,
                NewInternalClient=str(self._target.local_ip),
                NewEnabled=True,
                NewPortMappingDescription=DESCRIPTION,
                NewLeaseDuration=0 if self._only_permanent else seconds,
            )
        except UpnpFault as fault:
            if fault.code != UpnpFault.ONLY_PERMANENT_LEASES or self._only_permanent:
                raise
            self._only_permanent = True
            await self._add(connection, port, seconds)

    def _leads_here(self, entry: Mapping[str, Any]) -> bool:
        destination = entry.get("NewInternalClient"), entry.get("NewInternalPort")
        return destination == (str(self._target.local_ip), self._target.local_port)


def _is_named_as_ours(entry: Mapping[str, Any]) -> bool:
    """A mapping that leads here under another name is the user's, and must outlast the node."""
    return entry.get("NewPortMappingDescription") == DESCRIPTION


async def _look_up(connection: "WanConnection", port: int) -> Mapping[str, Any] | None:
    """The mapping of that external port: None if there is none, and empty if it is hidden."""
    try:
        return await connection.call("GetSpecificPortMappingEntry", **_key(port))
    except UpnpFault as fault:
        # Version 2 hides the mappings of other machines. Routers differ in how they say "none".
        return {} if fault.code == UpnpFault.NOT_AUTHORIZED else None


def _key(port: int) -> dict[str, object]:
    return {"NewRemoteHost": "", "NewExternalPort": port, "NewProtocol": "TCP"}
