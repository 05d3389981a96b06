"""The checks of `shoal doctor`. Each says what it found and, if that is bad, what to do."""

import shutil
from collections.abc import Iterator
from typing import Literal, NamedTuple

from shoal._net.host_port import parse_host_port
from shoal._operations.runner import Runner
from shoal._platform.sockets import try_binding
from shoal._store.interface import Usage
from shoal._units import format_count, format_size
from shoal_protocol.wire.multiaddr import Multiaddr

LOW_DISK_BYTES = 1024**3
NEARLY_FULL = 0.9


class Check(NamedTuple):
    name: str
    status: Literal["ok", "warn", "fail"]
    found: str
    advice: str = ""


async def examine(runner: Runner) -> list[Check]:
    usage = await runner.core.store.usage()
    storage = [_disk(runner, usage), _blocks(usage)]
    if runner.control is None:
        idle = Check("daemon", "warn", "not running", "Start it with `shoal daemon`.")
        return [idle, *_free_ports(runner), *storage]
    runner.core.host.refresh_addrs()
    return [
        Check("daemon", "ok", f"running, with its repo in {runner.config.repo}"),
        _open_ports(runner),
        *_identity(runner),
        _peers(runner),
        _reachability(runner),
        _announcements(runner),
        *storage,
    ]


def _free_ports(runner: Runner) -> Iterator[Check]:
    settings = runner.config.settings
    listen = map(Multiaddr.parse, settings.listen)
    wanted = [(str(address.ip), address.tcp_port or 0, "--listen") for address in listen]
    for host, port, flag in (*wanted, (*parse_host_port(settings.http), "--http")):
        try:
            try_binding(host, port)
            yield Check("ports", "ok", f"{host}:{port} is free")
        except OSError as error:
            advice = f"Stop the program that has it, or choose another with {flag}."
            yield Check("ports", "fail", f"{host}:{port}: {error.strerror}", advice)


def _open_ports(runner: Runner) -> Check:
    ports = [f"peers on {address}" for address in runner.core.host.addrs]
    if runner.http:
        ports.append(f"gateway on {runner.http}")
    return Check("ports", "ok", ", ".join(ports) or "none: this node only dials")


def _identity(runner: Runner) -> Iterator[Check]:
    host = runner.core.host
    if host.clone_addr:
        found, _, advice = host.own_identity_at(host.clone_addr).partition(". ")
        yield Check("identity", "warn", found, f"{advice}.")


def _peers(runner: Runner) -> Check:
    count, settings = len(runner.core.host.connections()), runner.config.settings
    if count:
        return Check("peers", "ok", f"{count} connected")
    if settings.bootstrap:
        key = ", and has the same swarm key" if settings.swarm_key else ""
        return Check(
            "peers",
            "fail",
            "none: no bootstrap peer answers",
            f"See that the other node runs{key}, and that no firewall is in the way. "
            f"`shoal connect {settings.bootstrap[0]}` gives the reason.",
        )
    how = (
        "`shoal invite` prints what another node needs to join."
        if settings.swarm_key
        else "Run `shoal connect ADDRESS` with an address from the other node's `shoal id`."
    )
    return Check("peers", "warn", "none", how)


def _reachability(runner: Runner) -> Check:
    core = runner.core
    forward = "Forward the port on your router, and name the outer address in `announce`."
    if isolation := core.host.loopback_only():
        cause, advice = isolation
        if not core.settings.swarm_key and not (core.settings.public or core.settings.mdns):
            advice += " With --private, only those who have an invite get in."
        return Check("reachability", "warn", f"from this machine only: {cause}", advice)
    if core.autonat.status == "public":
        return Check("reachability", "ok", "peers have confirmed that they can dial this node")
    if core.autonat.status == "private":
        return Check("reachability", "warn", "peers on the internet cannot dial in", forward)
    if any(not c.outbound and not c.remote_addr.is_loopback for c in core.host.connections()):
        return Check("reachability", "ok", "another machine has connected to this node")
    advice = "If one tries and fails, open the port in the firewall."
    return Check("reachability", "warn", "no other machine has dialled in yet", advice)


def _announcements(runner: Runner) -> Check:
    routing = runner.core.routing
    if not routing.backlog:
        return Check("announcements", "ok", "none is waiting")
    waiting = f"{routing.backlog:,} waiting"
    if any(any(table.buckets) for table in routing.table()):
        return Check("announcements", "ok", f"{waiting}, and being sent")
    advice = "They go out once a peer that serves the DHT connects."
    return Check("announcements", "warn", f"{waiting}, with nobody to tell", advice)


def _disk(runner: Runner, usage: Usage) -> Check:
    free = shutil.disk_usage(runner.config.repo).free
    quota = f" of a {format_size(usage.quota_bytes)} quota" if usage.quota_bytes else ""
    found = f"{format_size(usage.used_bytes)} used{quota}, {format_size(free)} free on the disk"
    clear = "Unpin something and run `shoal gc`"
    if usage.quota_bytes and usage.used_bytes > NEARLY_FULL * usage.quota_bytes:
        advice = f"Cached blocks make way by themselves. If adds fail: {clear}, or raise the quota."
        return Check("disk", "warn", found, advice)
    if free < LOW_DISK_BYTES:
        return Check("disk", "warn", found, f"{clear}, or free some of the disk.")
    return Check("disk", "ok", found)


def _blocks(usage: Usage) -> Check:
    if usage.corrupt_blocks:
        found = f"{format_count(usage.corrupt_blocks, 'block')} failed a check since the start"
        return Check("blocks", "warn", found, "Check the disk. `shoal fsck --repair` mends pins.")
    return Check("blocks", "ok", f"{usage.blocks:,} stored, {format_count(usage.pins, 'pin')}")
