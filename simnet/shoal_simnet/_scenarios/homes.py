"""A private swarm whose members sit behind home routers."""

import asyncio

from shoal._settings import MIB
from shoal_protocol.wire.pnet import KEY_BYTES
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._scenarios.swarm import SETTLE_SECONDS, SimSwarm, random_content
from shoal_simnet._sim import MBIT, Connectivity, Simulation

SERVER_LINK = Connectivity(up=1000 * MBIT, down=1000 * MBIT)


async def homes(
    sim: Simulation, *, receivers: int = 12, symmetric: int = 3, size: int = 64 * MIB
) -> Outcome:
    """A source and receivers, each behind its own router, and two members that all can reach.

    The routers of `symmetric` receivers let no hole punch through.
    """
    key = sim.random.randbytes(KEY_BYTES)
    servers = [await sim.start_node(place="public", link=SERVER_LINK, swarm_key=key)]
    servers.append(
        await sim.start_node(place="public", link=SERVER_LINK, swarm_key=key, bootstrap=servers)
    )
    source, *others = [
        await sim.start_node(
            place="nat",
            nat="symmetric" if 0 < number <= symmetric else "cone",
            swarm_key=key,
            bootstrap=servers[:1],
        )
        for number in range(receivers + 1)
    ]
    root = (await source.core.importer.add(random_content(size, sim.seed))).cid
    await asyncio.sleep(SETTLE_SECONDS)
    swarm = SimSwarm(sim, root, size, [source], others)
    await swarm.download()

    punchable = [source, *others[symmetric:]]
    paths = [one.core.host.connection(other.id) for one in punchable for other in punchable]
    relayed = sum(it.core.traversal.server.forwarder.forwarded_bytes for it in servers)
    targets = {
        "the last finishes within 3 T": swarm.last_seconds <= 3 * swarm.copy_seconds,
        "ordinary routers end up direct": not any(path.relayed for path in paths if path),
    }
    return swarm.outcome(targets, relayed_percent=100 * relayed / (size * receivers))


SCENARIOS = [homes]
