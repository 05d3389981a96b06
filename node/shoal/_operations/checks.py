"""The checks of `shoal doctor`. Each says what it found and, if that is bad, what to do."""

import shutil
from collections.abc import Iterator
from typing import Literal, NamedTuple

from shoal._node import Core
from shoal._platform.sockets import try_binding
from shoal._station import Station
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


async def examine(station: Station) -> list[Check]:
    usage = await station.core.store.usage()
    storage = [_disk(station, usage), _blocks(usage)]
    if station.control is None:
        idle = Check("daemon", "warn", "not running", "Start it with `shoal daemon`.")
        return [idle, *_free_ports(station), *storage]
    station.core.host.refresh_addrs()
    return [
        Check("daemon", "ok", f"running, with its repo in {station.config.repo}"),
        _open_ports(station),
        *_identity(station),
        _peers(station),
        _reachability(station),
        _announcements(station),
        *storage,
    ]


def loopback_only(core: Core) -> tuple[str, str] | None:
    """Why no other machine can call this node, and what to do. None if one could."""
    if not all(address.is_loopback for address in core.host.addrs):
        return None
    listen = [Multiaddr.parse(text) for text in core.settings.listen]
    if all(address.is_loopback for address in listen):
        advice = "To let other machines in, set `listen` to /ip4/0.0.0.0/tcp/4001."
        return "the node listens on nothing but loopback", advice
    advice = "Connect the machine to a network; the node follows its addresses."
    if not any(address.parts[0][0] == "ip6" for address in listen):
        advice += " If that has only IPv6, add /ip6/::/tcp/4001 to `listen`."
    return "the machine has no address but loopback where the node listens", advice


def _free_ports(station: Station) -> Iterator[Check]:
    from shoal._http.listener import parse_address

    settings = station.config.settings
    listen = map(Multiaddr.parse, settings.listen)
    wanted = [(str(address.ip), address.tcp_port or 0, "--listen") for address in listen]
    for host, port, flag in (*wanted, (*parse_address(settings.http), "--http")):
        try:
            try_binding(host, port)
            yield Check("ports", "ok", f"{host}:{port} is free")
        except OSError as error:
            advice = f"Stop the program that has it, or choose another with {flag}."
            yield Check("ports", "fail", f"{host}:{port}: {error.strerror}", advice)


def _open_ports(station: Station) -> Check:
    ports = [f"peers on {address}" for address in station.core.host.addrs]
    if station.http:
        ports.append(f"gateway on {station.http}")
    return Check("ports", "ok", ", ".join(ports) or "none: this node only dials")


def _identity(station: Station) -> Iterator[Check]:
    host = station.core.host
    if host.clone_addr:
        found, _, advice = host.own_identity_at(host.clone_addr).partition(". ")
        yield Check("identity", "warn", found, f"{advice}.")


def _peers(station: Station) -> Check:
    count, settings = len(station.core.host.connections()), station.config.settings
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


def _reachability(station: Station) -> Check:
    core = station.core
    forward = "Forward the port on your router, and name the outer address in `announce`."
    if isolation := loopback_only(core):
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


def _announcements(station: Station) -> Check:
    routing = station.core.routing
    if not routing.backlog:
        return Check("announcements", "ok", "none is waiting")
    waiting = f"{routing.backlog:,} waiting"
    if any(any(table.buckets) for table in routing.table()):
        return Check("announcements", "ok", f"{waiting}, and being sent")
    advice = "They go out once a peer that serves the DHT connects."
    return Check("announcements", "warn", f"{waiting}, with nobody to tell", advice)


def _disk(station: Station, usage: Usage) -> Check:
    free = shutil.disk_usage(station.config.repo).free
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
