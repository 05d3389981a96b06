"""Uploads, downloads and gc on real nodes, while some are killed and the network is cut.

A command may fail only if an injected fault explains it: its own node went down meanwhile or, for a
download, the uploader or the network did. A third of the nodes are never killed, so that a leak has
the whole run to show in them.
"""

import asyncio
import random
import statistics
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import TimeoutExpired
from typing import NamedTuple

from shoal._settings import MIB
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import ClusterError, NetnsCluster, NetnsLan, ShoalProcess, resource_usage
from shoal_simnet._report.text import figure
from shoal_simnet._scenarios.scenario import Outcome

USERS = 4
LARGEST_UPLOAD_BYTES = 16 * MIB
PINS_PER_NODE = 8
STALL_SECONDS = 10
FINAL_STALL_SECONDS = 60
HANG_SECONDS = 120
RECOVERY_SECONDS = 20
"""How long after it heals a partition still explains failures.

TCP backs off for about as long as the partition lasted.
"""
READINGS = 40
MAX_GROWTH = 1.2
GROWTH_SLACK = {"resident_bytes": 16 * MIB, "descriptors": 8, "tasks": 16}
"""The growth allowed on top of MAX_GROWTH, for caches that fill slowly."""

WRONG_BYTES, LOST_UPLOAD, HANG, UNEXPLAINED, CRASH = TARGETS = (
    "no wrong byte",
    "no acknowledged upload lost",
    "no hang",
    "no failure without a fault to blame",
    "no crash and no traceback",
)


class SoakUpload(NamedTuple):
    cid: str
    digest: str


@dataclass(eq=False)
class SoakNode:
    process: ShoalProcess
    uploads: deque[SoakUpload] = field(default_factory=deque)
    up: bool = True
    shutdowns: int = 0
    running_commands: int = 0


class LeakDetector:
    """Checks that memory, descriptors and tasks level off over a long run.

    The first quarter of the run is warm-up. The last quarter is compared with the second. The level
    of a quarter is its lowest reading, because a leak raises that and a busy moment does not.
    """

    def __init__(self, nodes: Sequence[ShoalProcess]) -> None:
        self._nodes = nodes
        self._readings: dict[str, list[float]] = {name: [] for name in GROWTH_SLACK}

    def read(self) -> str:
        """Record each resource's mean over the nodes, and return a line for the log."""
        used = [resource_usage(node.pid) for node in self._nodes]
        self.record(
            resident_bytes=statistics.fmean(each.resident_bytes for each in used),
            descriptors=statistics.fmean(each.descriptors for each in used),
            tasks=statistics.fmean(node.json("status")["tasks"] for node in self._nodes),
        )
        return ", ".join(f"{k} {figure(k, values[-1])}" for k, values in self._readings.items())

    def record(self, **values: float) -> None:
        for name, value in values.items():
            self._readings[name].append(value)

    def figures(self) -> dict[str, float]:
        return {
            f"{when}_{name}": self._level(name, quarter)
            for name in GROWTH_SLACK
            for when, quarter in (("early", 1), ("late", 3))
        }

    def targets(self) -> dict[str, bool]:
        return {
            f"no lasting growth in {name}": self._level(name, 3)
            <= MAX_GROWTH * self._level(name, 1) + slack
            for name, slack in GROWTH_SLACK.items()
        }

    def _level(self, name: str, quarter: int) -> float:
        values = self._readings[name]
        start = len(values) * quarter // 4
        return min(values[start : start + len(values) // 4 + 1])


class Soak:
    def __init__(
        self, lan: NetnsLan, cluster: NetnsCluster, seed: int, say: Callable[[str], object]
    ) -> None:
        self._lan = lan
        self._nodes = [SoakNode(process) for process in cluster]
        self._never_killed = self._nodes[: len(cluster) // 3]
        self._rng = random.Random(seed)
        self._say = say
        self._counts: Counter[str] = Counter()
        self._violations: Counter[str] = Counter()
        self._leaks = LeakDetector([node.process for node in self._never_killed])
        self._network_recovers_at = 0.0
        self._ends_at = 0.0

    async def run(self, seconds: float) -> Outcome:
        self._ends_at = time.monotonic() + seconds
        await asyncio.gather(
            *(self._act_as_user() for _ in range(USERS)),
            self._kill_and_restart(),
            self._partition_and_heal(min(60.0, seconds / 2)),
            self._watch_resources(seconds / READINGS),
        )
        await self._final_check()
        return Outcome(
            {**dict(sorted(self._counts.items())), **self._leaks.figures()},
            {target: not self._violations[target] for target in TARGETS} | self._leaks.targets(),
        )

    async def _pause(self, seconds: float) -> bool:
        """Sleep, but not past the end of the run. Returns whether the run goes on."""
        await asyncio.sleep(min(seconds, self._ends_at - time.monotonic()))
        return time.monotonic() < self._ends_at

    # What users do.

    async def _act_as_user(self) -> None:
        while await self._pause(self._rng.uniform(0, 0.4)):
            living = [node for node in self._nodes if node.up]
            node = self._rng.choice(living)
            holders = [each for each in living if each.uploads]
            if holders and self._rng.random() < 0.6:
                holder = self._rng.choice(holders)
                await self._download(node, holder, self._rng.choice(holder.uploads))
            elif len(node.uploads) < PINS_PER_NODE and self._rng.random() < 0.8:
                await self._upload(node)
            else:
                await self._unpin_and_gc(node)

    async def _upload(self, node: SoakNode) -> None:
        size = int(LARGEST_UPLOAD_BYTES * self._rng.random() ** 3) + 16
        content = b"".join(random_chunks(size, self._rng.getrandbits(64)))
        if cid := await self._command(node, "add", "-", input=content):
            node.uploads.append(SoakUpload(cid.decode().strip(), digest_of_chunks([content])))
            self._counts.update(uploads=1, uploaded_bytes=size)

    async def _download(self, node: SoakNode, holder: SoakNode, upload: SoakUpload) -> None:
        began, shutdowns = time.monotonic(), holder.shutdowns

        def excused() -> bool:
            gone = holder.shutdowns > shutdowns or upload not in holder.uploads
            return gone or began < self._network_recovers_at

        await self._read(node, upload, excused)

    async def _unpin_and_gc(self, node: SoakNode) -> None:
        if len(node.uploads) >= PINS_PER_NODE:
            await self._command(node, "pin", "rm", node.uploads.popleft().cid)
        if node.up and await self._command(node, "gc") is not None:
            self._counts["collections"] += 1

    async def _read(
        self,
        node: SoakNode,
        upload: SoakUpload,
        excused: Callable[[], bool] = lambda: False,
        timeout: int = STALL_SECONDS,
    ) -> None:
        words = ("cat", upload.cid, f"--timeout={timeout}")
        if (data := await self._command(node, *words, excused=excused)) is None:
            return
        self._counts.update(downloads=1, downloaded_bytes=len(data))
        if digest_of_chunks([data]) != upload.digest:
            self._violate(WRONG_BYTES, node, f"{upload.cid} differs from what was uploaded")

    async def _command(
        self,
        node: SoakNode,
        *words: str,
        input: bytes = b"",
        target: str = UNEXPLAINED,
        excused: Callable[[], bool] = lambda: False,
    ) -> bytes | None:
        """Run a command and return its output, or None if it failed.

        A failure violates `target`, unless an injected fault explains it.
        """
        shutdowns = node.shutdowns
        node.running_commands += 1
        try:
            return await asyncio.to_thread(
                node.process.run, *words, input=input, timeout=HANG_SECONDS
            )
        except TimeoutExpired as error:
            self._violate(HANG, node, str(error))
        except ClusterError as error:
            if node.shutdowns > shutdowns or excused():
                self._counts["failures_during_faults"] += 1
            else:
                self._violate(target, node, str(error))
        finally:
            node.running_commands -= 1
        return None

    # The faults that are injected.

    async def _kill_and_restart(self) -> None:
        while await self._pause(self._rng.uniform(1, 4)):
            node = self._rng.choice(self._nodes[len(self._never_killed) :])
            self._require_running(node)
            gently = self._rng.random() < 0.25
            node.up = False
            node.shutdowns += 1
            await asyncio.to_thread(node.process.stop if gently else node.process.kill)
            self._counts["stops" if gently else "kills"] += 1
            await self._pause(self._rng.uniform(0, 3))
            # A command that found no daemon has locked the repo itself, so wait for it to end.
            while node.running_commands:
                await asyncio.sleep(0.05)
            await asyncio.to_thread(node.process.start)
            await self._require_uploads(node)
            node.up = True

    async def _partition_and_heal(self, period: float) -> None:
        while await self._pause(period * self._rng.uniform(0.5, 1)):
            side = self._rng.sample(self._nodes, self._rng.randint(1, len(self._nodes) // 2))
            self._network_recovers_at = float("inf")
            self._lan.partition([node.process.machine for node in side])
            self._counts["partitions"] += 1
            await self._pause(period * self._rng.uniform(0.1, 0.3))
            self._lan.partition([])
            self._network_recovers_at = time.monotonic() + RECOVERY_SECONDS

    # What is checked.

    async def _watch_resources(self, period: float) -> None:
        while True:
            self._say(await asyncio.to_thread(self._leaks.read))
            if not await self._pause(period):
                return

    async def _final_check(self) -> None:
        """With every node up, check each one's store, and fetch its neighbour's last upload."""
        for node, neighbour in zip(self._nodes, self._nodes[1:] + self._nodes[:1], strict=True):
            self._require_running(node)
            await self._require_uploads(node)
            if neighbour.uploads:
                await self._read(node, neighbour.uploads[-1], timeout=FINAL_STALL_SECONDS)
            if "Traceback" in (log := node.process.log()):
                self._violate(CRASH, node, log[log.index("Traceback") :][:2000])

    async def _require_uploads(self, node: SoakNode) -> None:
        """Check that every upload is still pinned, and complete according to the offline fsck."""
        pins = await self._command(node, "pin", "ls", "--json") or b""
        for upload in list(node.uploads):
            if upload.cid.encode() not in pins:
                self._violate(LOST_UPLOAD, node, f"{upload.cid} is no longer pinned")
        await self._command(node, "fsck", target=LOST_UPLOAD)

    def _require_running(self, node: SoakNode) -> None:
        if not node.process.running:
            self._violate(CRASH, node, f"it ended by itself: {node.process.log()[-2000:]}")

    def _violate(self, target: str, node: SoakNode, detail: str) -> None:
        self._violations[target] += 1
        self._say(f"BROKEN ({target}) on {node.process.repo.name}: {detail}")


def soak(
    nodes: int, seconds: float, seed: int, folder: Path | None, say: Callable[[str], object]
) -> Outcome:
    with NetnsLan() as lan, NetnsCluster(lan, nodes, folder) as cluster:
        return asyncio.run(Soak(lan, cluster, seed, say).run(seconds))
