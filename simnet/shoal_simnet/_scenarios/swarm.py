"""How fast one file spreads. T is the time of one copy at a source's line rate."""

import asyncio
from dataclasses import replace

from shoal._settings import MIB
from shoal_simnet._scenarios import swarm_liars
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._scenarios.swarm_stage import SETTLE_SECONDS, SwarmSetup
from shoal_simnet._sim import MBIT, Connectivity, Simulation

SIZE = 256 * MIB


async def flash_crowd(
    sim: Simulation, *, receivers: int = 32, size: int = SIZE, mbit: int = 100, rtt: float = 0.04
) -> Outcome:
    """One source, and receivers that all start together."""
    link = Connectivity(up=mbit * MBIT, down=mbit * MBIT, rtt=rtt)
    swarm = await SwarmSetup.gather(sim, size, [link], [link] * receivers)
    await swarm.download()
    last = swarm.last_seconds / swarm.copy_seconds
    targets = {"the last finishes within 2 T": last <= 2}
    if receivers <= 32:
        targets = {
            "the last finishes within 1.6 T": last <= 1.6,
            "the source sends at most 1.5 copies": swarm.source_copies <= 1.5,
            "duplicates are under 2%": swarm.duplicate_share < 0.02,
        }
    return swarm.outcome(targets)


async def many_sources(sim: Simulation, *, sources: int = 4, size: int = SIZE) -> Outcome:
    """One receiver on a fast link; then the same with one more source, at 1% of their speed."""
    usual, fast = Connectivity(), Connectivity(up=1000 * MBIT, down=1000 * MBIT)
    slow = replace(usual, up=usual.up / 100, down=usual.down / 100)
    without = await SwarmSetup.gather(sim, size, [usual] * sources, [fast])
    await without.download()
    with_slow = await SwarmSetup.gather(sim, size, [*[usual] * sources, slow], [fast])
    await with_slow.download()

    bound, cost = 1.2 / sources, with_slow.last_seconds / without.last_seconds - 1
    in_time = without.last_seconds <= bound * without.copy_seconds
    outcome = without.outcome(
        {f"it finishes within {bound:.2g} T": in_time, "a slow source costs under 5%": cost < 0.05},
        with_slow_source_seconds=with_slow.last_seconds,
        slow_source_cost_percent=100 * cost,
    )
    for name, curve in with_slow.outcome({}).progress.items():
        outcome.progress[f"{name}, with a slow source"] = curve
    return outcome


async def churn(
    sim: Simulation, *, receivers: int = 32, size: int = SIZE, silently: bool = False
) -> Outcome:
    """Half the receivers die midway; the source, once the survivors hold one copy between them.

    With --silently they lose power, so that no connection is closed.
    """
    swarm = await SwarmSetup.gather(sim, size, [Connectivity()], [Connectivity()] * receivers)
    download = asyncio.create_task(swarm.download())
    await sim.until(lambda: swarm.held_share >= 0.5 or download.done(), timeout=None)
    for receiver in sim.random.sample(swarm.receivers, receivers // 2):
        await receiver.node.crash(silently=silently)
    while not download.done() and not await swarm.survivors_hold_a_copy():
        await asyncio.sleep(0.05)
    left_at, held = swarm.seconds, swarm.held_share
    await swarm.sources[0].crash(silently=silently)
    await download
    return swarm.outcome(
        {"the survivors still needed each other": held < 1},
        source_left_seconds=left_at,
        held_when_source_left_percent=100 * held,
    )


async def long_fat_link(
    sim: Simulation, *, size: int = SIZE, mbit: int = 1000, rtt: float = 0.15
) -> Outcome:
    """One source and one receiver, far apart on a fast link. "Under way" is the second half."""
    link = Connectivity(up=mbit * MBIT, down=mbit * MBIT, rtt=rtt)
    swarm = await SwarmSetup.gather(sim, size, [link], [link])
    await swarm.download()
    curve = swarm.receivers[0].curve
    # From the last sample before the halfway block, so that sampling can only lower the figure.
    began = max(seconds for seconds, held in curve if held < 0.5)
    held = min((held for _, held in curve if held >= 0.5), default=1.0)
    share = (1 - held) * swarm.copy_seconds / (swarm.last_seconds - began)
    return swarm.outcome(
        {"it reaches 85% of line rate once under way": share >= 0.85},
        line_rate_percent=100 * share,
    )


async def liars(
    sim: Simulation, *, receivers: int = 32, size: int = SIZE, percent: int = 20
) -> Outcome:
    """A flash crowd in which some nodes send bad blocks, stall, hog, or give false contacts."""
    count = round(receivers * percent / (100 - percent))
    swarm = await SwarmSetup.gather(sim, size, [Connectivity()], [Connectivity()] * receivers)
    bad = [await sim.start_node(link=Connectivity(), bootstrap=swarm.sources) for _ in range(count)]
    swarm_liars.corrupt(sim, bad, sim.nodes, swarm.root)
    await asyncio.sleep(SETTLE_SECONDS)
    await swarm.download()
    return swarm.outcome({}, liars=count)


SCENARIOS = [flash_crowd, many_sources, churn, long_fat_link, liars]
