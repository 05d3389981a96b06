"""The daemon: a node with both of its HTTP ports, until it is told to stop."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from shoal._config.load import Config
from shoal._config.tokens import GATEWAY_TOKEN_FILE
from shoal._http.gateway.host_header import is_loopback
from shoal._http.listener import parse_address
from shoal._platform.process import notify_service_manager
from shoal._station import Station, open_station
from shoal_protocol.wire.multiaddr import Multiaddr

log = logging.getLogger("shoal")

DRAIN_SECONDS = 5.0


async def serve(config: Config, on_ready: Callable[[Station], None]) -> None:
    """Runs until it is cancelled, or asked to stop."""
    async with open_station(config, gateway=True, control=True) as station:
        station.owns_process = True
        _warn_of_exposure(station)
        on_ready(station)
        notify_service_manager(b"READY=1")
        with suppress(asyncio.CancelledError):
            await station.stop_requested.wait()
        notify_service_manager(b"STOPPING=1")
        log.info("stopping; what is under way has %g s to finish", DRAIN_SECONDS)
        await station.drain(DRAIN_SECONDS)
    log.info("stopped")


def _warn_of_exposure(station: Station) -> None:
    settings = station.config.settings
    if not (settings.swarm_key or all(Multiaddr.parse(a).is_loopback for a in settings.listen)):
        log.warning(
            "open to strangers: whoever can reach this node can learn its CIDs and fetch them. "
            "With --private, only those whom you invite can."
        )
    exposed = not is_loopback(parse_address(settings.http)[0])
    if exposed and settings.http_auth != "all":
        log.warning("the gateway is open to other machines, and they can download through it")
    if exposed or settings.http_auth != "auto":
        log.info(
            "%s the gateway need `Authorization: Bearer TOKEN`; the token is in %s",
            "requests to" if settings.http_auth == "all" else "uploads to",
            station.config.repo / GATEWAY_TOKEN_FILE,
        )
