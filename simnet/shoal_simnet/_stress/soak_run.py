"""What the parts of a soak share: its nodes, its clock, and the record of what went wrong."""

import asyncio
import random
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import StrEnum
from subprocess import TimeoutExpired

from shoal_simnet._real import ClusterError, ShoalProcess

HANG_SECONDS = 120


class SoakTarget(StrEnum):
    WRONG_BYTES = "no wrong byte"
    LOST_UPLOAD = "no acknowledged upload lost"
    WISH_NOT_MET = "every standing wish has its holders, and no withdrawn one returns"
    LOST_COPY = "every counted copy is whole"
    OVER_OFFER = "no offer exceeded"
    HANG = "no hang"
    UNEXPLAINED = "no failure without a fault to blame"
    CRASH = "no crash and no traceback"


@dataclass(eq=False)
class SoakNode:
    process: ShoalProcess
    offer: int
    up: bool = True
    shutdowns: int = 0
    running_commands: int = 0


class SoakRun:
    def __init__(self, nodes: Iterable[SoakNode], seed: int, say: Callable[[str], object]) -> None:
        self.nodes = list(nodes)
        self.rng = random.Random(seed)
        self.say = say
        self.counts: Counter[str] = Counter()
        self.network_recovers_at = 0.0
        """A command that began before this time may fail because of a partition."""
        self.ends_at = 0.0
        self._violated: set[SoakTarget] = set()

    def living(self) -> list[SoakNode]:
        return [node for node in self.nodes if node.up]

    async def pause(self, seconds: float) -> bool:
        """Sleep, but not past the end of the run. Returns whether the run goes on."""
        await asyncio.sleep(min(seconds, self.ends_at - time.monotonic()))
        return time.monotonic() < self.ends_at

    async def command(
        self,
        node: SoakNode,
        *words: str,
        input: bytes = b"",
        target: SoakTarget = SoakTarget.UNEXPLAINED,
        excused: Callable[[ClusterError], bool] = lambda _: False,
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
            self.violate(SoakTarget.HANG, node, str(error))
        except ClusterError as error:
            if node.shutdowns > shutdowns or excused(error):
                self.counts["failures_during_faults"] += 1
            else:
                self.violate(target, node, str(error))
        finally:
            node.running_commands -= 1
        return None

    def violate(self, target: SoakTarget, node: SoakNode, detail: str) -> None:
        self._violated.add(target)
        self.say(f"BROKEN ({target}) on {node.process.repo.name}: {detail}")

    def targets(self) -> dict[str, bool]:
        return {target.value: target not in self._violated for target in SoakTarget}
