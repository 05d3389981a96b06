"""The checks of `shoal doctor` on how other machines reach this one."""

from collections import Counter
from collections.abc import Iterator

from shoal._net.isolation import loopback_only
from shoal._operations.call import RunningNode
from shoal._operations.types import CheckInfo, CheckStatus, check


def reachability_checks(node: RunningNode) -> list[CheckInfo]:
    return [_reachability(node), *_port_mapping(node), *_relays(node), *_paths(node)]


def _reachability(node: RunningNode) -> CheckInfo:
    core = node.core
    if isolation := loopback_only(core.host):
        cause, advice = isolation
        if not core.settings.swarm_key and not (core.settings.public or core.settings.mdns):
            advice += " With --private, only those who have an invite get in."
        return check("reachability", "warn", f"from this machine only: {cause}", advice)
    is_reserved = any(it.held and not it.named for it in core.traversal.reservations.relays)
    if core.autonat.status == "public" and not is_reserved:
        return check("reachability", "ok", "peers have confirmed that they can dial this node")
    map_port = "" if core.settings.port_mapping else "turn on `port_mapping`, or "
    forward = f"{map_port}forward the port on your router and name the outer address in `announce`"
    if any(relay.held for relay in core.traversal.reservations.relays):
        advice = f"To be dialled directly, {forward}."
        return check("reachability", "ok", "through a relay", advice)
    direct = [it for it in core.host.connections() if not it.relayed]
    is_cut_off = any(it.relayed or it.punched for it in core.host.all_connections())
    if core.autonat.status == "private" or is_cut_off:
        advice = f"Start it with --relay (see `shoal relay`), or {forward}."
        found = "only peers that this node dials can reach it: it has no relay"
        return check("reachability", "warn", found, advice)
    if core.autonat.status == "lan" or any(
        not (c.outbound or c.remote_addr.is_loopback) for c in direct
    ):
        return check("reachability", "ok", "another machine has connected to this node")
    advice = (
        "If one tries and fails, open the port in the firewall. From another network, "
        f"it needs --relay; or {forward}."
    )
    return check("reachability", "warn", "no other machine has dialled in yet", advice)


def _port_mapping(node: RunningNode) -> Iterator[CheckInfo]:
    if mapper := node.core.traversal.port_mapper:
        _, found, advice = mapper.status
        yield check("port mapping", "warn" if advice else "ok", found, advice)
    elif node.core.settings.port_mapping:
        found = "nothing is mapped, since the node listens on nothing but loopback"
        yield check("port mapping", "warn", found, "Start it with --private, or set `listen`.")


def _relays(node: RunningNode) -> Iterator[CheckInfo]:
    relays = node.core.traversal.reservations.relays
    status: CheckStatus = "warn" if any(relay.held for relay in relays) else "fail"
    for relay in relays:
        if relay.held:
            yield check("relay", "ok", f"reserved at {relay.addrs[0].addr}")
        else:
            advice = f"{relay.advice} It is tried again.".strip()
            yield check("relay", status if relay.named else "warn", relay.trouble, advice)


def _paths(node: RunningNode) -> Iterator[CheckInfo]:
    connections = node.core.host.connections()
    advices = Counter(node.core.traversal.path_advice(it) for it in connections if it.relayed)
    for advice, count in advices.items():
        yield check("paths", "warn", f"{count} of {len(connections)} relayed", advice)
    if connections and not advices:
        yield check("paths", "ok", "all direct")
