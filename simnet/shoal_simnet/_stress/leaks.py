"""Telling a leak from a warm-up or a busy moment, by readings over a long run."""

import statistics
from collections.abc import Sequence

from shoal._settings import MIB
from shoal_simnet._real import ShoalProcess, resource_usage
from shoal_simnet._report.text import figure

MAX_GROWTH = 1.2
GROWTH_SLACK = {"resident_bytes": 16 * MIB, "descriptors": 8, "tasks": 16}
"""The growth allowed on top of MAX_GROWTH, for caches that fill slowly."""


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
