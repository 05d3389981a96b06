"""Whether memory, descriptors and tasks level off over a long run."""

import statistics
from collections.abc import Sequence

from shoal._settings import MIB
from shoal_simnet._real.process import footprint
from shoal_simnet._real.shoal import ShoalProcess
from shoal_simnet._report.text import figure

GROWTH = 1.2
SLACK = {"resident_bytes": 16 * MIB, "descriptors": 8, "tasks": 16}
"""What may be added on top of GROWTH, for caches that fill slowly."""


class Gauges:
    """The first quarter of a run is for warming up. The last is held against the second.

    A quarter's level is its lowest reading, which a leak raises and a busy moment does not.
    """

    def __init__(self, nodes: Sequence[ShoalProcess]) -> None:
        self._nodes = nodes
        self._readings: dict[str, list[float]] = {name: [] for name in SLACK}

    def read(self) -> str:
        """Note each gauge's mean over the nodes. Gives a line for the log."""
        used = [footprint(node.pid) for node in self._nodes]
        self.note(
            resident_bytes=statistics.fmean(each.resident_bytes for each in used),
            descriptors=statistics.fmean(each.descriptors for each in used),
            tasks=statistics.fmean(node.json("status")["tasks"] for node in self._nodes),
        )
        return ", ".join(f"{k} {figure(k, values[-1])}" for k, values in self._readings.items())

    def note(self, **values: float) -> None:
        for name, value in values.items():
            self._readings[name].append(value)

    def figures(self) -> dict[str, float]:
        return {
            f"{when}_{name}": self._level(name, quarter)
            for name in SLACK
            for when, quarter in (("early", 1), ("late", 3))
        }

    def targets(self) -> dict[str, bool]:
        return {
            f"no lasting growth in {name}": self._level(name, 3)
            <= GROWTH * self._level(name, 1) + slack
            for name, slack in SLACK.items()
        }

    def _level(self, name: str, quarter: int) -> float:
        values = self._readings[name]
        return min(values[len(values) * quarter // 4 :][: len(values) // 4 + 1])
