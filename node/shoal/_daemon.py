"""Opening a node with its HTTP ports, and running that as the daemon."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from shoal._config.load import API_TOKEN_FILE, GATEWAY_TOKEN_FILE, Config
from shoal._net.host_port import is_loopback, parse_host_port
from shoal._node import open_core
from shoal._operations.runner import Runner
from shoal._operations.wishes import stop_warning
from shoal._platform.process import notify_service_manager
from shoal._store.disk.tokens import load_or_create_token
from shoal.errors import InvalidInput
from shoal_protocol.wire import Multiaddr

log = logging.getLogger("shoal")

DRAIN_SECONDS = 5.0


@asynccontextmanager
async def open_node(
    config: Config,
    *,
    online: bool = True,
    gateway: bool = False,
    control: bool = False,
    api: bool = False,
) -> AsyncIterator[Runner]:
    """The ports are imported only if they are wanted, since aiohttp is slow to load."""
    settings = config.settings
    if online and settings.listen and settings.offer and not settings.swarm_key:
        raise InvalidInput(
            f"an offer (from {config.origins['offer']}) is for the copies of a private swarm, and "
            "this node is in none. Add --private, or --join with an invite."
        )
    async with AsyncExitStack() as stack:
        opening = open_core(config.repo, settings, online, config.invite)
        core = await stack.enter_async_context(opening)
        runner = Runner(core, config)
        if config.swarm:
            await core.env.offload(config.swarm.save, config.repo)
        if gateway:
            from shoal._http.gateway.server import Gateway

            server = Gateway(runner, load_or_create_token(config.repo / GATEWAY_TOKEN_FILE))
            stack.push_async_callback(server.close)
            runner.drains.append(server.drain)
            runner.http = await server.start()
        if api and settings.api:
            from shoal._http.kubo.server import KuboApi

            rpc = KuboApi(runner, settings.api)
            stack.push_async_callback(rpc.close)
            runner.drains.append(rpc.drain)
            runner.api = await rpc.start()
        if control:
            from shoal._http.control.server import control_port

            runner.control = await stack.enter_async_context(control_port(runner))
        stack.push_async_callback(runner.close)
        yield runner


async def serve(config: Config, on_ready: Callable[[Runner], None]) -> None:
    """Runs until it is cancelled, or asked to stop."""
    async with open_node(config, gateway=True, control=True, api=True) as runner:
        runner.owns_process = True
        _warn_of_exposure(runner)
        on_ready(runner)
        notify_service_manager(b"READY=1")
        with suppress(asyncio.CancelledError):
            await runner.stop_requested.wait()
        notify_service_manager(b"STOPPING=1")
        log.info("stopping; what is under way has %g s to finish", DRAIN_SECONDS)
        await runner.drain(DRAIN_SECONDS)
        if warning := await stop_warning(runner.core.replication):
            log.warning("%s", warning)
    log.info("stopped")


def warn_of_strangers(runner: Runner) -> None:
    settings = runner.config.settings
    is_local = all(Multiaddr.parse(text).is_loopback for text in settings.listen)
    if not settings.swarm_key and (settings.relay or not is_local):
        log.warning(
            "open to strangers: whoever can reach this node can learn its CIDs and fetch them. "
            "With --private, only those whom you invite can."
        )


def _warn_of_exposure(runner: Runner) -> None:
    warn_of_strangers(runner)
    settings = runner.config.settings
    exposed = not is_loopback(parse_host_port(settings.http)[0])
    if exposed and settings.http_auth != "all":
        log.warning("the gateway is open to other machines, and they can download through it")
    if exposed or settings.http_auth != "auto":
        log.info(
            "%s the gateway need `Authorization: Bearer TOKEN`; the token is in %s",
            "requests to" if settings.http_auth == "all" else "uploads to",
            runner.config.repo / GATEWAY_TOKEN_FILE,
        )
    if settings.api and not is_loopback(parse_host_port(settings.api)[0]):
        log.warning(
            "the RPC API is open to other machines%s. Every request needs "
            "`Authorization: Bearer TOKEN`; the token is in %s",
            "" if settings.tls_cert else ", without TLS",
            runner.config.repo / API_TOKEN_FILE,
        )
