"""All that makes a node reachable from behind a router, and what to tell the user about it."""

from typing import TYPE_CHECKING

from shoal._defaults import DIRECT_PATH_ADVICE
from shoal._nat.autonat import AutoNat
from shoal._nat.hole_punch import HolePuncher
from shoal._nat.reservations import Reservations
from shoal._net import Connection, Host
from shoal._net.relay.server import FOR_STRANGERS, Policy, RelayServer
from shoal._net.relay.transport import CircuitTransport
from shoal._net.transport import DirectTransport
from shoal._runtime import Environment
from shoal._settings import Settings
from shoal_protocol.wire import Multiaddr

if TYPE_CHECKING:
    from shoal._nat.port_mapping.mapper import PortMapper

FIRST_RESERVATIONS_SECONDS = 3.0


class Traversal:
    def __init__(
        self, host: Host, transport: DirectTransport, settings: Settings, env: Environment
    ) -> None:
        self._host, self._settings = host, settings
        circuits = CircuitTransport(host, transport.without_swarm_key, settings, env)
        host.add_transport(circuits)
        self._lobby = circuits.lobby
        self.autonat = AutoNat(host, settings, env)
        self.reservations = Reservations(host, circuits, self.autonat, settings, env)
        self.server = RelayServer(
            host, Policy() if settings.swarm_key else FOR_STRANGERS, settings, env
        )
        self._puncher = HolePuncher(host, transport, circuits.carriers, settings)
        self.port_mapper = _make_port_mapper(host, settings, env)
        self.autonat.on_reachability.subscribe(self._on_reachability)

    async def start(self) -> None:
        """Call it once the host listens, and before it dials."""
        settings = self._settings
        if self.port_mapper:
            await self.port_mapper.start()
        # A member offers at once. The others can tell whether they are able to dial it.
        if settings.relay_for_others and settings.swarm_key and self._host.listens:
            self.server.set_serving(True)
            self._lobby.on_hop = self.server.serve
        await self._puncher.start()
        await self.autonat.start()
        await self.reservations.start()

    async def close(self) -> None:
        await self.reservations.close()
        await self.autonat.close()
        await self._puncher.close()
        if self.port_mapper:
            await self.port_mapper.close()

    async def first_reservations(self, timeout: float = FIRST_RESERVATIONS_SECONDS) -> None:
        """Give the relays that are being tried a moment, so that our addresses include them."""
        await self.reservations.first_tries(timeout)

    def path_advice(self, connection: Connection) -> str:
        """Why a connection is relayed, and what would make it direct. Empty if it is direct."""
        if not connection.relayed:
            return ""
        if not self._settings.hole_punching:
            return "`hole_punching` is off. Turn it on for a direct path."
        why = connection.why_relayed
        return f"{why[0].upper()}{why[1:]}. {DIRECT_PATH_ADVICE}"

    def _on_reachability(self, is_public: bool) -> None:
        if self._settings.public and self._settings.relay_for_others:
            self.server.set_serving(is_public)


def _make_port_mapper(host: Host, settings: Settings, env: Environment) -> "PortMapper | None":
    if not settings.port_mapping or all(Multiaddr.parse(it).is_loopback for it in settings.listen):
        return None
    from shoal._nat.port_mapping.mapper import PortMapper  # Most nodes never need it.

    return PortMapper(host, env)
