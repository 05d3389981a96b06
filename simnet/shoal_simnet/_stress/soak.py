"""A private swarm of real nodes under load, while some are killed and the network is cut.

The load is in `soak_uploads` and `soak_copies`. A command may fail only if an injected fault
explains it: its own node went down meanwhile; for a download, the uploader or the network did; for
a wait for copies, the network did, or the small offers were full. A third of the nodes are never
killed, so that a leak has the whole run to show in them.
"""

import asyncio
import time
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path

from shoal_simnet._real import Cluster, NetnsCluster, NetnsLan
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._stress import soak_copies
from shoal_simnet._stress.leaks import LeakDetector
from shoal_simnet._stress.soak_copies import CopiesLoad
from shoal_simnet._stress.soak_run import SoakNode, SoakRun, SoakTarget
from shoal_simnet._stress.soak_uploads import UploadLoad

UPLOADING_USERS = 4
WISHING_USERS = 2
RECOVERY_SECONDS = 20
"""How long after it heals a partition still explains failures.

TCP backs off for about as long as the partition lasted.
"""
READINGS = 40


class Soak:
    def __init__(self, lan: NetnsLan, run: SoakRun) -> None:
        self._lan, self._run, self._rng = lan, run, run.rng
        self._uploads, self._copies = UploadLoad(run), CopiesLoad(run)
        self._never_killed = run.nodes[: len(run.nodes) // 3]
        self._leaks = LeakDetector([node.process for node in self._never_killed])

    async def run(self, seconds: float) -> Outcome:
        self._run.ends_at = time.monotonic() + seconds
        await asyncio.gather(
            *(self._uploads.act_as_user() for _ in range(UPLOADING_USERS)),
            *(self._copies.act_as_user() for _ in range(WISHING_USERS)),
            self._kill_and_restart(),
            self._partition_and_heal(min(60.0, seconds / 2)),
            self._watch_resources(seconds / READINGS),
        )
        await self._final_check()
        return Outcome(
            {**dict(sorted(self._run.counts.items())), **self._leaks.figures()},
            self._run.targets() | self._leaks.targets(),
        )

    # The faults that are injected.

    async def _kill_and_restart(self) -> None:
        run = self._run
        while await run.pause(self._rng.uniform(1, 4)):
            node = self._rng.choice(run.nodes[len(self._never_killed) :])
            self._require_running(node)
            gently = self._rng.random() < 0.25
            node.up = False
            node.shutdowns += 1
            await asyncio.to_thread(node.process.stop if gently else node.process.kill)
            run.counts["stops" if gently else "kills"] += 1
            await run.pause(self._rng.uniform(0, 3))
            # A command that found no daemon has locked the repo itself, so wait for it to end.
            while node.running_commands:
                await asyncio.sleep(0.05)
            await asyncio.to_thread(node.process.start)
            await self._uploads.require_stored(node)
            node.up = True

    async def _partition_and_heal(self, period: float) -> None:
        run = self._run
        while await run.pause(period * self._rng.uniform(0.5, 1)):
            side = self._rng.sample(run.nodes, self._rng.randint(1, len(run.nodes) // 2))
            run.network_recovers_at = float("inf")
            self._lan.partition([node.process.machine for node in side])
            run.counts["partitions"] += 1
            await run.pause(period * self._rng.uniform(0.1, 0.3))
            self._lan.partition([])
            run.network_recovers_at = time.monotonic() + RECOVERY_SECONDS

    # What is checked.

    async def _watch_resources(self, period: float) -> None:
        while True:
            self._run.say(await asyncio.to_thread(self._leaks.read))
            if not await self._run.pause(period):
                return

    async def _final_check(self) -> None:
        nodes = self._run.nodes
        await self._uploads.final_check()
        await self._copies.require_wishes_met()
        for node in nodes:
            self._require_running(node)
            node.process.ask_to_stop()
        for node in nodes:
            await asyncio.to_thread(node.process.stop)
            if "Traceback" in (log := node.process.log()):
                self._run.violate(SoakTarget.CRASH, node, log[log.index("Traceback") :][:2000])
        await self._copies.require_copies_whole()

    def _require_running(self, node: SoakNode) -> None:
        if not node.process.running:
            detail = f"it ended by itself: {node.process.log()[-2000:]}"
            self._run.violate(SoakTarget.CRASH, node, detail)


def start_swarm(cluster: Cluster, size: int) -> list[SoakNode]:
    """A private swarm in which every member offers space."""
    nodes: list[SoakNode] = []
    entry = "--private"
    for number, offer in enumerate(islice(cycle(soak_copies.OFFERS_BYTES), size)):
        flags = entry, f"--name=node{number}", f"--offer={offer}"
        nodes.append(SoakNode(cluster.add_node(*flags, env=soak_copies.SETTINGS), offer))
        if number == 0:
            entry = f"--join={cluster[0].json('invite')['invite']}"
    return nodes


def soak(
    nodes: int, seconds: float, seed: int, folder: Path | None, say: Callable[[str], object]
) -> Outcome:
    with NetnsLan() as lan, NetnsCluster(lan, 0, folder) as cluster:
        run = SoakRun(start_swarm(cluster, nodes), seed, say)
        return asyncio.run(Soak(lan, run).run(seconds))
