"""Sources and receivers of one file, and the record of how it spread."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Any

from shoal._progress import ProgressState
from shoal.errors import NotFound, Stalled
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.wire import PeerInfo
from shoal_simnet._content import random_chunks
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._sim import Connectivity, SimNode, Simulation

SETTLE_SECONDS = 30.0
"""From when the nodes join to when the download starts."""
SAMPLES_PER_COPY = 100


class Leecher:
    def __init__(self, name: str, node: SimNode) -> None:
        self.name = name
        self.node = node
        self.progress = ProgressState()
        self.curve: list[tuple[float, float]] = []
        """(seconds, share of the file held)."""
        self.finished_at: float | None = None
        self.failure = ""


class SwarmSetup:
    def __init__(
        self, sim: Simulation, root: Cid, size: int, sources: list[SimNode], others: list[SimNode]
    ) -> None:
        self.sources = sources
        self.receivers = [Leecher(f"receiver {n}", node) for n, node in enumerate(others, 1)]
        self.copy_seconds = size / sources[0].transport.link.up
        """T."""
        self._sim = sim
        self.root = root
        self._size = size
        self._began = sim.now
        self._lookup_seconds: list[float] = []

    @classmethod
    async def gather(
        cls,
        sim: Simulation,
        size: int,
        sources: Sequence[Connectivity],
        receivers: Sequence[Connectivity],
    ) -> "SwarmSetup":
        """Start a node on each link. All that they are told is the first source's address."""
        nodes = [await sim.start_node(link=sources[0])]
        for link in [*sources[1:], *receivers]:
            nodes.append(await sim.start_node(link=link, bootstrap=nodes[:1]))
        for node in nodes[: len(sources)]:
            root = (await node.core.importer.add(_content(size, sim.seed))).cid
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
    def survivors(self) -> list[Leecher]:
        return [receiver for receiver in self.receivers if receiver.node.running]

    @property
    def seconds(self) -> float:
        return self._sim.now - self._began

    @property
    def held_share(self) -> float:
        """Of the file, by the average survivor."""
        return sum(map(self._share, self.survivors)) / len(self.survivors)

    @property
    def last_seconds(self) -> float:
        """Until the last survivor had finished, or given up."""
        return max(receiver.curve[-1][0] for receiver in self.survivors)

    @property
    def source_copies(self) -> float:
        return sum(int(source.core.exchange.sent_bytes) for source in self.sources) / self._size

    @property
    def duplicate_share(self) -> float:
        """Counted at the survivors' exchanges, so that blocks which came too late count too."""
        received = sum(int(each.node.core.exchange.received_bytes) for each in self.survivors)
        return max(0.0, received / (self._size * len(self.survivors)) - 1)

    def outcome(self, targets: dict[str, bool], **figures: float) -> Outcome:
        """A target about speed counts as met only if everyone alive has the file."""
        failures = [each.failure for each in self.survivors if each.finished_at is None]
        times = sorted(each.curve[-1][0] for each in self.survivors)
        usual: dict[str, float | str] = {
            "finished": len(times) - len(failures),
            "t_seconds": self.copy_seconds,
            "median_seconds": times[len(times) // 2],
            "last_seconds": self.last_seconds,
            "last_in_t": self.last_seconds / self.copy_seconds,
            "source_copies": self.source_copies,
            "duplicate_percent": 100 * self.duplicate_share,
        }
        return Outcome(
            usual | figures | ({"first_failure": failures[0]} if failures else {}),
            {"every living receiver finishes": not failures}
            | {text: met and not failures for text, met in targets.items()},
            {receiver.name: receiver.curve for receiver in self.receivers},
            self._transfers(),
            self._lookup_seconds,
        )

    async def _pin(self, receiver: Leecher) -> None:
        self._time_lookups(receiver.node)
        try:
            await receiver.node.core.pinner.pin(self.root, progress=receiver.progress)
            receiver.finished_at = self.seconds
        except (NotFound, Stalled) as error:
            receiver.failure = str(error)
        receiver.curve.append((self.seconds, self._share(receiver)))

    def _share(self, receiver: Leecher) -> float:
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
        """Note how long each of the node's provider lookups takes to its first answer."""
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


async def _content(size: int, seed: int) -> AsyncGenerator[bytes, None]:
    for chunk in random_chunks(size, seed):
        yield chunk
