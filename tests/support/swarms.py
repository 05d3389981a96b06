"""Tests told on simulated nodes."""

import functools
import inspect

from shoal_simnet._sim import simulate

HOUR = 3600.0


def simulated(test):
    """Run `async def test(sim, *fixtures)` in a simulation of its own."""

    @functools.wraps(test)
    def run(**fixtures):
        simulate(lambda sim: test(sim, **fixtures), limit=60 * 24 * HOUR)

    signature = inspect.signature(test)
    run.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    del run.__wrapped__  # or pytest would take it for a coroutine function
    return run


async def swarm(sim, count, **options):
    """Started nodes, each connected to every other."""
    nodes = []
    for _ in range(count):
        nodes.append(await sim.start_node(bootstrap=nodes, **options))
    await sim.until(
        lambda: all(each.identified for node in nodes for each in node.core.host.connections())
    )
    return nodes
