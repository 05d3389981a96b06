"""Uploads, downloads and gc on real nodes, while some are killed and the network is cut.

Every failure must have a fault to blame: its own node went down meanwhile or, for a download, so
did the uploader or the network. A third of the nodes are never killed, so that a leak has the
whole run to show in them.
"""

import asyncio
import random
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from subprocess import TimeoutExpired
from typing import NamedTuple

from shoal._settings import MIB
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real.lab import Lab, LabCluster
from shoal_simnet._real.process import ClusterError
from shoal_simnet._real.shoal import ShoalProcess
from shoal_simnet._scenarios.scenario import Outcome
from shoal_simnet._stress.gauges import Gauges

USERS = 4
LARGEST_UPLOAD_BYTES = 16 * MIB
PINS_PER_NODE = 8
STALL_SECONDS = 10
FINAL_STALL_SECONDS = 60
HANG_SECONDS = 120
RECOVERY_SECONDS = 20
"""For which a healed partition may still be blamed: TCP backs off about as long as it lasted."""
READINGS = 40

WRONG, LOST, HANG, BLAMELESS, CRASH = PROMISES = (
    "no wrong byte",
    "no acknowledged upload lost",
    "no hang",
    "no failure without a fault to blame",
    "no crash and no traceback",
)


class Upload(NamedTuple):
    cid: str
    digest: str


@dataclass(eq=False)
class SoakNode:
    node: ShoalProcess
    uploads: deque[Upload] = field(default_factory=deque)
    up: bool = True
    deaths: int = 0
    commands: int = 0


class Soak:
    def __init__(
        self, lab: Lab, cluster: LabCluster, seed: int, say: Callable[[str], object]
    ) -> None:
        self._lab = lab
        self._members = [SoakNode(node) for node in cluster]
        self._steady = self._members[: len(cluster) // 3]
        self._chance = random.Random(seed)
        self._say = say
        self._counts: Counter[str] = Counter()
        self._broken: Counter[str] = Counter()
        self._gauges = Gauges([member.node for member in self._steady])
        self._network_sound_from = 0.0
        self._ends_at = 0.0

    async def run(self, seconds: float) -> Outcome:
        self._ends_at = time.monotonic() + seconds
        await asyncio.gather(
            *(self._use() for _ in range(USERS)),
            self._kill_and_restart(),
            self._cut_and_heal(min(60.0, seconds / 2)),
            self._watch(seconds / READINGS),
        )
        await self._audit()
        return Outcome(
            {**dict(sorted(self._counts.items())), **self._gauges.figures()},
            {promise: not self._broken[promise] for promise in PROMISES} | self._gauges.targets(),
        )

    async def _pause(self, seconds: float) -> bool:
        """Whether the run goes on afterwards."""
        await asyncio.sleep(min(seconds, self._ends_at - time.monotonic()))
        return time.monotonic() < self._ends_at

    # What users do.

    async def _use(self) -> None:
        while await self._pause(self._chance.uniform(0, 0.4)):
            living = [member for member in self._members if member.up]
            member, holders = self._chance.choice(living), [m for m in living if m.uploads]
            if holders and self._chance.random() < 0.6:
                holder = self._chance.choice(holders)
                await self._download(member, holder, self._chance.choice(holder.uploads))
            elif len(member.uploads) < PINS_PER_NODE and self._chance.random() < 0.8:
                await self._upload(member)
            else:
                await self._collect(member)

    async def _upload(self, member: SoakNode) -> None:
        size = int(LARGEST_UPLOAD_BYTES * self._chance.random() ** 3) + 16
        content = b"".join(random_chunks(size, self._chance.getrandbits(64)))
        if cid := await self._command(member, "add", "-", input=content):
            member.uploads.append(Upload(cid.decode().strip(), digest_of_chunks([content])))
            self._counts.update(uploads=1, uploaded_bytes=size)

    async def _download(self, member: SoakNode, holder: SoakNode, upload: Upload) -> None:
        began, deaths = time.monotonic(), holder.deaths

        def excused() -> bool:
            gone = holder.deaths > deaths or upload not in holder.uploads
            return gone or began < self._network_sound_from

        await self._read(member, upload, excused)

    async def _collect(self, member: SoakNode) -> None:
        if len(member.uploads) >= PINS_PER_NODE:
            await self._command(member, "pin", "rm", member.uploads.popleft().cid)
        if member.up and await self._command(member, "gc") is not None:
            self._counts["collections"] += 1

    async def _read(
        self,
        member: SoakNode,
        upload: Upload,
        excused: Callable[[], bool] = lambda: False,
        timeout: int = STALL_SECONDS,
    ) -> None:
        words = ("cat", upload.cid, f"--timeout={timeout}")
        if (data := await self._command(member, *words, excused=excused)) is None:
            return
        self._counts.update(downloads=1, downloaded_bytes=len(data))
        if digest_of_chunks([data]) != upload.digest:
            self._break(WRONG, member, f"{upload.cid} differs from what was uploaded")

    async def _command(
        self,
        member: SoakNode,
        *words: str,
        input: bytes = b"",
        promise: str = BLAMELESS,
        excused: Callable[[], bool] = lambda: False,
    ) -> bytes | None:
        """Its output, or None if it failed: which breaks `promise`, unless a fault excuses it."""
        deaths = member.deaths
        member.commands += 1
        try:
            return await asyncio.to_thread(
                member.node.run, *words, input=input, timeout=HANG_SECONDS
            )
        except TimeoutExpired as error:
            self._break(HANG, member, str(error))
        except ClusterError as error:
            if member.deaths > deaths or excused():
                self._counts["failures_during_faults"] += 1
            else:
                self._break(promise, member, str(error))
        finally:
            member.commands -= 1
        return None

    # What goes wrong.

    async def _kill_and_restart(self) -> None:
        while await self._pause(self._chance.uniform(1, 4)):
            member = self._chance.choice(self._members[len(self._steady) :])
            self._require_running(member)
            gently = self._chance.random() < 0.25
            member.up, member.deaths = False, member.deaths + 1
            await asyncio.to_thread(member.node.stop if gently else member.node.kill)
            self._counts["stops" if gently else "kills"] += 1
            await self._pause(self._chance.uniform(0, 3))
            while member.commands:  # One that found no daemon holds the repo itself.
                await asyncio.sleep(0.05)
            await asyncio.to_thread(member.node.start)
            await self._require_uploads(member)
            member.up = True

    async def _cut_and_heal(self, period: float) -> None:
        while await self._pause(period * self._chance.uniform(0.5, 1)):
            side = self._chance.sample(
                self._members, self._chance.randint(1, len(self._members) // 2)
            )
            self._network_sound_from = float("inf")
            self._lab.partition([member.node.machine for member in side])
            self._counts["partitions"] += 1
            await self._pause(period * self._chance.uniform(0.1, 0.3))
            self._lab.partition([])
            self._network_sound_from = time.monotonic() + RECOVERY_SECONDS

    # What is checked.

    async def _watch(self, period: float) -> None:
        while True:
            self._say(await asyncio.to_thread(self._gauges.read))
            if not await self._pause(period):
                return

    async def _audit(self) -> None:
        """With every node up, each is whole, and gets what its neighbour uploaded last."""
        for member, neighbour in zip(
            self._members, self._members[1:] + self._members[:1], strict=True
        ):
            self._require_running(member)
            await self._require_uploads(member)
            if neighbour.uploads:
                await self._read(member, neighbour.uploads[-1], timeout=FINAL_STALL_SECONDS)
            if "Traceback" in (log := member.node.log()):
                self._break(CRASH, member, log[log.index("Traceback") :][:2000])

    async def _require_uploads(self, member: SoakNode) -> None:
        """Each is still pinned; and fsck, which asks no peer, finds every pin whole."""
        pins = await self._command(member, "pin", "ls", "--json") or b""
        for upload in list(member.uploads):
            if upload.cid.encode() not in pins:
                self._break(LOST, member, f"{upload.cid} is no longer pinned")
        await self._command(member, "fsck", promise=LOST)

    def _require_running(self, member: SoakNode) -> None:
        if not member.node.running:
            self._break(CRASH, member, f"it ended by itself: {member.node.log()[-2000:]}")

    def _break(self, promise: str, member: SoakNode, detail: str) -> None:
        self._broken[promise] += 1
        self._say(f"BROKEN ({promise}) on {member.node.repo.name}: {detail}")


def soak(
    nodes: int, seconds: float, seed: int, folder: Path | None, say: Callable[[str], object]
) -> Outcome:
    with Lab() as lab, LabCluster(lab, nodes, folder) as cluster:
        return asyncio.run(Soak(lab, cluster, seed, say).run(seconds))
