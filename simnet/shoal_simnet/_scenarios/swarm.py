"""How fast one file spreads. T is the time of one copy at a source's line rate."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from dataclasses import replace
from typing import Any

from shoal._progress import ProgressState
from shoal._settings import MIB
from shoal.errors import NotFound, Stalled
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.wire import PeerInfo
from shoal_simnet._content import random_chunks
from shoal_simnet._scenarios import swarm_liars
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._sim import MBIT, Connectivity, SimNode, Simulation

SIZE = 256 * MIB
SETTLE_SECONDS = 30.0
"""The time between the nodes joining and the download starting."""
SAMPLES_PER_COPY = 100


class SwarmReceiver:
    def __init__(self, name: str, node: SimNode) -> None:
        self.name = name
        self.node = node
        self.progress = ProgressState()
        self.curve: list[tuple[float, float]] = []
        """Samples of (seconds, share of the file held)."""
        self.finished_at: float | None = None
        self.failure = ""


class SimSwarm:
    """The sources and receivers of one file, and a record of how the file spread."""

    def __init__(
        self, sim: Simulation, root: Cid, size: int, sources: list[SimNode], others: list[SimNode]
    ) -> None:
        self.sources = sources
        self.receivers = [SwarmReceiver(f"receiver {n}", node) for n, node in enumerate(others, 1)]
        self.copy_seconds = size / sources[0].transport.link.up
        """T: the time of one copy at the first source's line rate."""
        self._sim = sim
        self.root = root
        self._size = size
        self._began = sim.now
        self._lookup_seconds: list[float] = []

    @classmethod
    async def start(
        cls,
        sim: Simulation,
        size: int,
        sources: Sequence[Connectivity],
        receivers: Sequence[Connectivity],
    ) -> "SimSwarm":
        """Start one node per link. The only address that they are given is that of source 1."""
        nodes = [await sim.start_node(link=sources[0])]
        for link in [*sources[1:], *receivers]:
            nodes.append(await sim.start_node(link=link, bootstrap=nodes[:1]))
        for node in nodes[: len(sources)]:
            root = (await node.core.importer.add(random_content(size, sim.seed))).cid
        await asyncio.sleep(SETTLE_SECONDS)
        return cls(sim, root, size, nodes[: len(sources)], nodes[len(sources) :])

    async def download(self) -> None:
        """Every receiver pins the file. Returns when each has finished, failed or died."""
        self._began = self._sim.now
        pending = {each.node.spawn(self._pin(each)): each for each in self.receivers}
        while pending:
            for receiver in pending.values():
                receiver.curve.append((self.seconds, self._share(receiver)))
            await asyncio.wait(pending, timeout=self.copy_seconds / SAMPLES_PER_COPY)
            pending = {task: each for task, each in pending.items() if not task.done()}

    async def survivors_hold_a_copy(self) -> bool:
        keys = await self.sources[0].store.multihashes(b"", self._size)
        missing = [Cid(1, RAW, key) for key in keys]
        for receiver in self.survivors:
            sizes = await receiver.node.store.sizes(missing)
            missing = [cid for cid, size in zip(missing, sizes, strict=True) if size is None]
        return not missing

    @property
    def survivors(self) -> list[SwarmReceiver]:
        return [receiver for receiver in self.receivers if receiver.node.running]

    @property
    def seconds(self) -> float:
        return self._sim.now - self._began

    @property
    def held_share(self) -> float:
        """The share of the file that the average survivor holds."""
        return sum(map(self._share, self.survivors)) / len(self.survivors)

    @property
    def last_seconds(self) -> float:
        """The time until the last survivor finished or gave up."""
        return max(receiver.curve[-1][0] for receiver in self.survivors)

    @property
    def source_copies(self) -> float:
        return sum(int(source.core.exchange.sent_bytes) for source in self.sources) / self._size

    @property
    def duplicate_share(self) -> float:
        """The survivors' duplicate bytes, as a share of the bytes that they needed.

        Bytes are counted in each node's exchange, so blocks that arrived too late are included.
        """
        received = sum(int(each.node.core.exchange.received_bytes) for each in self.survivors)
        return max(0.0, received / (self._size * len(self.survivors)) - 1)

    def outcome(self, targets: dict[str, bool], **figures: float) -> Outcome:
        """Summarise the run. A target counts as met only if every survivor has the whole file."""
        failures = [each.failure for each in self.survivors if each.finished_at is None]
        times = sorted(each.curve[-1][0] for each in self.survivors)
        all_figures: dict[str, float | str] = {
            "finished": len(times) - len(failures),
            "t_seconds": self.copy_seconds,
            "median_seconds": times[len(times) // 2],
            "last_seconds": self.last_seconds,
            "last_in_t": self.last_seconds / self.copy_seconds,
            "source_copies": self.source_copies,
            "duplicate_percent": 100 * self.duplicate_share,
        }
        all_figures |= figures
        if failures:
            all_figures["first_failure"] = failures[0]
        targets = {"every living receiver finishes": True, **targets}
        targets = {text: met and not failures for text, met in targets.items()}
        progress = {receiver.name: receiver.curve for receiver in self.receivers}
        return Outcome(all_figures, targets, progress, self._transfers(), self._lookup_seconds)

    async def _pin(self, receiver: SwarmReceiver) -> None:
        self._time_lookups(receiver.node)
        try:
            await receiver.node.core.pinner.pin(self.root, progress=receiver.progress)
            receiver.finished_at = self.seconds
        except (NotFound, Stalled) as error:
            receiver.failure = str(error)
        receiver.curve.append((self.seconds, self._share(receiver)))

    def _share(self, receiver: SwarmReceiver) -> float:
        if receiver.finished_at is not None:
            return 1.0
        return min(0.999, receiver.progress.fetched_bytes / self._size)

    def _transfers(self) -> dict[str, dict[str, int]]:
        senders = {f"source {n}": node for n, node in enumerate(self.sources, 1)}
        senders |= {receiver.name: receiver.node for receiver in self.receivers}
        return {
            name: {each.name: each.progress.peers.get(str(node.id), 0) for each in self.receivers}
            for name, node in senders.items()
        }

    def _time_lookups(self, node: SimNode) -> None:
        """Record how long each of the node's provider lookups takes to find its first provider."""
        find = node.core.routing.find_providers

        async def timed(key: bytes, **options: Any) -> AsyncGenerator[PeerInfo, None]:
            began: float | None = self._sim.now
            async with aclosing(find(key, **options)) as providers:
                async for provider in providers:
                    if began is not None:
                        self._lookup_seconds.append(self._sim.now - began)
                        began = None
                    yield provider

        node.core.routing.find_providers = timed  # type: ignore[method-assign]


async def random_content(size: int, seed: int) -> AsyncGenerator[bytes, None]:
    for chunk in random_chunks(size, seed):
        yield chunk


async def flash_crowd(
    sim: Simulation, *, receivers: int = 32, size: int = SIZE, mbit: int = 100, rtt: float = 0.04
) -> Outcome:
    """One source, and receivers that all start together."""
    link = Connectivity(up=mbit * MBIT, down=mbit * MBIT, rtt=rtt)
    swarm = await SimSwarm.start(sim, size, [link], [link] * receivers)
    await swarm.download()
    last_in_t = swarm.last_seconds / swarm.copy_seconds
    targets = {"the last finishes within 2 T": last_in_t <= 2}
    if receivers <= 32:
        targets = {
            "the last finishes within 1.6 T": last_in_t <= 1.6,
            "the source sends at most 1.5 copies": swarm.source_copies <= 1.5,
            "duplicates are under 2%": swarm.duplicate_share < 0.02,
        }
    return swarm.outcome(targets)


async def many_sources(sim: Simulation, *, sources: int = 4, size: int = SIZE) -> Outcome:
    """One receiver on a fast link; then the same with one more source, at 1% of their speed."""
    usual, fast = Connectivity(), Connectivity(up=1000 * MBIT, down=1000 * MBIT)
    slow = replace(usual, up=usual.up / 100, down=usual.down / 100)
    without = await SimSwarm.start(sim, size, [usual] * sources, [fast])
    await without.download()
    with_slow = await SimSwarm.start(sim, size, [*[usual] * sources, slow], [fast])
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
    swarm = await SimSwarm.start(sim, size, [Connectivity()], [Connectivity()] * receivers)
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
    swarm = await SimSwarm.start(sim, size, [link], [link])
    await swarm.download()
    curve = swarm.receivers[0].curve
    # Measure from the last sample before halfway, so that sampling error can only lower the result.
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
    """A flash crowd in which some nodes send bad blocks, stall, never read, or lie in the DHT."""
    count = round(receivers * percent / (100 - percent))
    swarm = await SimSwarm.start(sim, size, [Connectivity()], [Connectivity()] * receivers)
    await swarm_liars.start(sim, count, swarm.sources, swarm.root)
    await asyncio.sleep(SETTLE_SECONDS)
    await swarm.download()
    return swarm.outcome({}, liars=count)


SCENARIOS = [flash_crowd, many_sources, churn, long_fat_link, liars]
