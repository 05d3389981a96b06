"""Simulated private swarms, with members on servers and behind home routers."""

from shoal_protocol.wire.relay import RelayAddr

PRIVATE = {"swarm_key": bytes(range(32))}


async def servers(sim, count, **options):
    started = []
    for _ in range(count):
        started.append(
            await sim.start_node(place="public", bootstrap=started[:1], **PRIVATE | options)
        )
    return started


async def at_home(sim, bootstrap, **options):
    """A member behind a router, once it holds a reservation."""
    node = await sim.start_node(place="nat", bootstrap=bootstrap[:1], **PRIVATE | options)
    await sim.until(lambda: relays_of(node), timeout=5)
    return node


def relays_of(node):
    return {relay.peer for relay in node.core.traversal.reservations.relays if relay.held}


def through(relay):
    return RelayAddr(relay.id, relay.addr.without_peer()).circuit


def is_direct(one, other):
    paths = one.core.host.connection(other.id), other.core.host.connection(one.id)
    return all(path and not path.relayed for path in paths)


def carried(*relays):
    return sum(relay.core.traversal.server.forwarder.forwarded_bytes for relay in relays)
