"""How well the DHT finds things. Round trips take 50 to 150 ms."""

import asyncio
import math
import statistics
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from shoal._routing.reprovider import REPUBLISH_SECONDS
from shoal.errors import InvalidInput
from shoal_protocol.dht.lookup import RESILIENCY
from shoal_protocol.formats import Cid
from shoal_simnet._scenarios import dht_liars, dht_setup
from shoal_simnet._scenarios.dht_setup import holds, keyspace_of, new_content, time_to_find
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._sim import SimNode, Simulation

T = TypeVar("T")
Announcement = tuple[Cid, SimNode]

HOUR_SECONDS = 3600.0
LOOKUPS_PER_KEY = 5
STAGGER_SECONDS = 10.0
FINDABLE_SECONDS = 2.0


async def dht_lookups(
    sim: Simulation,
    *,
    nodes: int = 2000,
    silent_percent: int = 30,
    lookups: int = 1000,
    joined: bool = False,
) -> Outcome:
    """Provider lookups, then announcements, just after many nodes have gone silent.

    Tables are pre-filled and no connection is open. With --joined, each node bootstraps instead.
    """
    build_network = dht_setup.joined_network if joined else dht_setup.prefilled_network
    everyone = await build_network(sim, nodes)
    silent, living = _split(sim, everyone, silent_percent)
    announcements = await _announce(sim, living, lookups // LOOKUPS_PER_KEY)
    for node in silent:
        node.silence()
    outcome = await _look_up(sim, living, announcements, lookups)
    p95_seconds = _percentile(outcome.lookup_seconds, 95)
    outcome.targets["the 95th percentile is under 1.5 s"] = p95_seconds < 1.5
    keyspace = keyspace_of(living)

    async def announce_and_seek() -> tuple[float, bool]:
        provider, seeker = sim.random.sample(living, 2)
        cid, began = await new_content(sim, provider), sim.now
        provider.core.routing.announce(cid)
        nearest = keyspace.nearest(cid.multihash, RESILIENCY)
        await sim.until(lambda: any(holds(node, cid) for node in nearest), every=0.01)
        held_after = sim.now - began
        await asyncio.sleep(began + FINDABLE_SECONDS - sim.now)
        return held_after, await time_to_find(seeker, cid, provider) is not None

    results = await _run_staggered(sim, announce_and_seek, len(announcements))
    held, found = zip(*results, strict=True)
    outcome.figures |= {
        "announcements": len(held),
        "announcement_p95_seconds": _percentile(held, 95),
        "announcement_slowest_seconds": max(held),
    }
    findable = all(found) and max(held) <= FINDABLE_SECONDS
    outcome.targets["an announcement is findable within 2 s"] = findable
    return outcome


async def dht_false_contacts(
    sim: Simulation, *, nodes: int = 500, liar_percent: int = 20, lookups: int = 500
) -> Outcome:
    """Provider lookups among servers that name invented peers, false addresses, or each other."""
    everyone = await dht_setup.prefilled_network(sim, nodes)
    liars, honest = _split(sim, everyone, liar_percent)
    dht_liars.corrupt(sim, liars, everyone)
    announcements = await _announce(sim, honest, lookups // LOOKUPS_PER_KEY)
    return await _look_up(sim, honest, announcements, lookups)


async def dht_churn(
    sim: Simulation, *, nodes: int = 100, hours: int = 50, percent: int = 10, keys: int = 10
) -> Outcome:
    """Each hour some nodes lose power and others join; every key is sought twice an hour.

    The two providers are DHT clients, so nothing but their records leads to them.
    """
    servers = await dht_setup.joined_network(sim, nodes)
    providers = [await dht_setup.join(sim, servers, dht="client") for _ in range(2)]
    announcements = await _announce(sim, providers, keys)
    seeking: list[asyncio.Task[float | None]] = []

    async def keep_replacing() -> None:
        while True:
            due = sim.now + HOUR_SECONDS / (nodes * percent / 100)
            leaver = servers.pop(sim.random.randrange(len(servers)))
            await asyncio.sleep(due - sim.now - 30)  # Lets the leaver's lookups finish.
            await leaver.crash(silently=True)
            servers.append(await dht_setup.join(sim, servers))
            await asyncio.sleep(due - sim.now)

    async with asyncio.TaskGroup() as group:
        replacing = group.create_task(keep_replacing())
        for _ in range(2 * hours):
            await asyncio.sleep(HOUR_SECONDS / 2)
            for cid, provider in announcements:
                seeker = sim.random.choice(servers)
                seeking.append(group.create_task(time_to_find(seeker, cid, provider)))
        replacing.cancel()
    outcome = _summary([task.result() for task in seeking])
    outcome.figures["nodes_replaced"] = sum(1 for node in sim.nodes if not node.running)
    outcome.targets = {"every lookup succeeds": len(outcome.lookup_seconds) == len(seeking)}
    return outcome


async def dht_republish(sim: Simulation, *, nodes: int = 2000, keys: int = 100_000) -> Outcome:
    """One node sends out the records of many keys, by the pass that it repeats every 22 hours.

    Tables are pre-filled. The pass starts at once, to save simulating a day of idle time.
    """
    provider, *others = await dht_setup.prefilled_network(sim, nodes)
    cids = [await new_content(sim, provider) for _ in range(keys)]
    routing = provider.core.routing
    routing.provided.roots.update((cid.multihash, cid) for cid in cids)
    began, before = sim.now, routing.stats.lookups
    routing.nodes[0].reprovider.renew()
    await sim.until(lambda: not routing.backlog, timeout=REPUBLISH_SECONDS, every=5)
    lookups, keyspace = routing.stats.lookups - before, keyspace_of(others)
    placed = all(
        holds(node, cid) for cid in cids for node in keyspace.nearest(cid.multihash, RESILIENCY)
    )
    records = sum(node.core.routing.table()[0].provider_records for node in others)
    return Outcome(
        {
            "lookups": lookups,
            "lookups_per_100_keys": 100 * lookups / keys,
            "records_per_key": records / keys,
            "seconds": sim.now - began,
        },
        {
            "there are at most 1% as many lookups as keys": lookups <= keys / 100,
            "each key is held by its three nearest nodes": placed,
        },
    )


def _split(
    sim: Simulation, nodes: Sequence[SimNode], percent: int
) -> tuple[list[SimNode], list[SimNode]]:
    shuffled = sim.random.sample(nodes, len(nodes))
    cut = len(nodes) * percent // 100
    return shuffled[:cut], shuffled[cut:]


async def _run_staggered(sim: Simulation, work: Callable[[], Awaitable[T]], count: int) -> list[T]:
    """Run `work` `count` times, each starting at a random moment within STAGGER_SECONDS.

    That period is short, so that no routing table has time to recover.
    """

    async def later() -> T:
        await asyncio.sleep(sim.random.uniform(0, STAGGER_SECONDS))
        return await work()

    return await asyncio.gather(*(later() for _ in range(count)))


async def _announce(sim: Simulation, among: Sequence[SimNode], count: int) -> list[Announcement]:
    async def announce() -> Announcement:
        provider = sim.random.choice(among)
        cid = await new_content(sim, provider)
        await provider.core.routing.announced(cid)
        return cid, provider

    return await _run_staggered(sim, announce, max(1, count))


async def _look_up(
    sim: Simulation, among: Sequence[SimNode], announcements: Sequence[Announcement], count: int
) -> Outcome:
    """Run `count` lookups, each from a node that does not hold the record itself."""
    queries = []
    # A node runs one lookup at a time, because its query counter is shared by all its lookups.
    busy: set[SimNode] = set()

    async def seek() -> float | None:
        cid, provider = sim.random.choice(announcements)
        if all(node is provider or holds(node, cid) for node in among):
            raise InvalidInput("every node holds the record, so none need seek it. Raise --nodes")
        seeker = provider
        while seeker is provider or holds(seeker, cid) or seeker in busy:
            await asyncio.sleep(0.001)
            seeker = sim.random.choice(among)
        busy.add(seeker)
        before = seeker.core.routing.stats.queries
        seconds = await time_to_find(seeker, cid, provider)
        queries.append(seeker.core.routing.stats.queries - before)
        busy.remove(seeker)
        return seconds

    outcome = _summary(await _run_staggered(sim, seek, count))
    outcome.figures["queries_per_lookup"] = statistics.mean(queries)
    return outcome


def _summary(results: Sequence[float | None]) -> Outcome:
    seconds = [result for result in results if result is not None]
    return Outcome(
        {
            "lookups": len(results),
            "succeeded": len(seconds),
            "median_seconds": _percentile(seconds, 50),
            "p95_seconds": _percentile(seconds, 95),
            "slowest_seconds": _percentile(seconds, 100),
        },
        {"at least 99.9% of lookups succeed": len(seconds) >= 0.999 * len(results)},
        lookup_seconds=seconds,
    )


def _percentile(values: Sequence[float], percent: int) -> float:
    return sorted(values)[math.ceil(len(values) * percent / 100) - 1] if values else math.inf


SCENARIOS = [dht_lookups, dht_false_contacts, dht_churn, dht_republish]
