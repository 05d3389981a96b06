"""The checks of `shoal doctor`. Each says what it found and, if that is bad, what to do."""

import shutil
from collections import Counter
from collections.abc import Iterator

from shoal._net.host_port import parse_host_port
from shoal._operations.call import RunningNode
from shoal._operations.types import CheckInfo, CheckStatus
from shoal._platform.sockets import try_binding
from shoal._store.interface import Usage
from shoal._units import format_count, format_size
from shoal_protocol.wire import Multiaddr

LOW_DISK_BYTES = 1024**3
NEARLY_FULL = 0.9


def _check(name: str, status: CheckStatus, found: str, advice: str = "") -> CheckInfo:
    return {"name": name, "status": status, "found": found, "advice": advice}


async def examine(node: RunningNode) -> list[CheckInfo]:
    usage = await node.core.store.usage()
    storage = [_disk(node, usage), _blocks(usage)]
    if node.control is None:
        idle = _check("daemon", "warn", "not running", "Start it with `shoal daemon`.")
        return [idle, *_free_ports(node), *storage]
    node.core.host.refresh_addrs()
    return [
        _check("daemon", "ok", f"running, with its repo in {node.config.repo}"),
        _open_ports(node),
        *_identity(node),
        _peers(node),
        _reachability(node),
        *_relays(node),
        *_paths(node),
        _announcements(node),
        *storage,
    ]


def _free_ports(node: RunningNode) -> Iterator[CheckInfo]:
    settings = node.config.settings
    listen = map(Multiaddr.parse, settings.listen)
    wanted = [(str(address.ip), address.tcp_port or 0, "--listen") for address in listen]
    for host, port, flag in (*wanted, (*parse_host_port(settings.http), "--http")):
        try:
            try_binding(host, port)
            yield _check("ports", "ok", f"{host}:{port} is free")
        except OSError as error:
            advice = f"Stop the program that has it, or choose another with {flag}."
            yield _check("ports", "fail", f"{host}:{port}: {error.strerror}", advice)


def _open_ports(node: RunningNode) -> CheckInfo:
    ports = [f"peers on {address}" for address in node.core.host.addrs if not address.is_relayed]
    if node.http:
        ports.append(f"gateway on {node.http}")
    return _check("ports", "ok", ", ".join(ports) or "none: this node only dials")


def _identity(node: RunningNode) -> Iterator[CheckInfo]:
    host = node.core.host
    if host.clone_addr:
        found, _, advice = host.clone_message(host.clone_addr).partition(". ")
        yield _check("identity", "warn", found, f"{advice}.")


def _peers(node: RunningNode) -> CheckInfo:
    count, settings = len(node.core.host.connections()), node.config.settings
    if count:
        return _check("peers", "ok", f"{count} connected")
    if settings.bootstrap:
        failure = node.core.host.bootstrap_failure
        key = ", and has the same swarm key" if settings.swarm_key else ""
        return _check(
            "peers",
            "fail",
            f"none: no bootstrap peer answers{f' ({failure})' if failure else ''}",
            f"See that the other node runs{key}, and that no firewall is in the way. "
            f"`shoal connect {settings.bootstrap[0]}` gives the reason.",
        )
    how = (
        "`shoal invite` prints what another node needs to join."
        if settings.swarm_key
        else "Run `shoal connect ADDRESS` with an address from the other node's `shoal id`."
    )
    return _check("peers", "warn", "none", how)


def _reachability(node: RunningNode) -> CheckInfo:
    core = node.core
    if isolation := core.host.loopback_only():
        cause, advice = isolation
        if not core.settings.swarm_key and not (core.settings.public or core.settings.mdns):
            advice += " With --private, only those who have an invite get in."
        return _check("reachability", "warn", f"from this machine only: {cause}", advice)
    if core.autonat.status == "public":
        return _check("reachability", "ok", "peers have confirmed that they can dial this node")
    map_port = "" if core.settings.port_mapping else "turn on `port_mapping`, or "
    forward = f"{map_port}forward the port on your router and name the outer address in `announce`"
    if any(relay.held for relay in core.traversal.reservations.relays):
        advice = f"To be dialled directly, {forward}."
        return _check("reachability", "ok", "through a relay, and by hole punching", advice)
    direct = [it for it in core.host.connections() if not it.relayed]
    is_cut_off = any(it.relayed or it.punched for it in core.host.all_connections())
    if core.autonat.status == "private" or is_cut_off:
        advice = f"Start it with --relay (see `shoal relay`), or {forward}."
        found = "only peers that this node dials can reach it: it has no relay"
        return _check("reachability", "warn", found, advice)
    if core.autonat.status == "lan" or any(
        not (c.outbound or c.remote_addr.is_loopback) for c in direct
    ):
        return _check("reachability", "ok", "another machine has connected to this node")
    advice = (
        "If one tries and fails, open the port in the firewall. From another network, "
        f"it needs --relay; or {forward}."
    )
    return _check("reachability", "warn", "no other machine has dialled in yet", advice)


def _relays(node: RunningNode) -> Iterator[CheckInfo]:
    relays = node.core.traversal.reservations.relays
    status: CheckStatus = "warn" if any(relay.held for relay in relays) else "fail"
    for relay in relays:
        if relay.held:
            yield _check("relay", "ok", f"reserved at {relay.addrs[0].addr}")
        else:
            found = relay.problem or f"waiting for {relay.addrs[0].addr}"
            yield _check("relay", status if relay.named else "warn", found, "It is tried again.")


def _paths(node: RunningNode) -> Iterator[CheckInfo]:
    connections = node.core.host.connections()
    advices = Counter(node.core.traversal.path_advice(it) for it in connections if it.relayed)
    for advice, count in advices.items():
        yield _check("paths", "warn", f"{count} of {len(connections)} relayed", advice)
    if connections and not advices:
        yield _check("paths", "ok", "all direct")


def _announcements(node: RunningNode) -> CheckInfo:
    routing = node.core.routing
    if not routing.backlog:
        return _check("announcements", "ok", "none is waiting")
    waiting = f"{routing.backlog:,} waiting"
    if any(any(table.buckets) for table in routing.table()):
        return _check("announcements", "ok", f"{waiting}, and being sent")
    advice = "They go out once a peer that serves the DHT connects."
    return _check("announcements", "warn", f"{waiting}, with nobody to tell", advice)


def _disk(node: RunningNode, usage: Usage) -> CheckInfo:
    free = shutil.disk_usage(node.config.repo).free
    quota = f" of a {format_size(usage.quota_bytes)} quota" if usage.quota_bytes else ""
    found = f"{format_size(usage.used_bytes)} used{quota}, {format_size(free)} free on the disk"
    clear = "Unpin something and run `shoal gc`"
    if usage.quota_bytes and usage.used_bytes > NEARLY_FULL * usage.quota_bytes:
        advice = f"Cached blocks make way by themselves. If adds fail: {clear}, or raise the quota."
        return _check("disk", "warn", found, advice)
    if free < LOW_DISK_BYTES:
        return _check("disk", "warn", found, f"{clear}, or free some of the disk.")
    return _check("disk", "ok", found)


def _blocks(usage: Usage) -> CheckInfo:
    if usage.corrupt_blocks:
        found = f"{format_count(usage.corrupt_blocks, 'block')} failed a check since the start"
        return _check("blocks", "warn", found, "Check the disk. `shoal fsck --repair` mends pins.")
    return _check("blocks", "ok", f"{usage.blocks:,} stored, {format_count(usage.pins, 'pin')}")
