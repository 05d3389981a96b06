"""What a benchmark hands back."""

import statistics
from dataclasses import dataclass, field
from typing import NamedTuple


class Sample(NamedTuple):
    """One run of one contender."""

    value: float
    cpu_seconds: float | None = None
    """Of every process that took part."""
    peak_bytes: int | None = None
    """Resident, of the largest process."""


class Goal(NamedTuple):
    text: str
    measured: float
    met: bool


@dataclass
class Result:
    title: str
    unit: str
    samples: dict[str, list[Sample]]
    """By contender."""
    targets: list[Goal] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def median(self, contender: str) -> float:
        return statistics.median(sample.value for sample in self.samples[contender])

    def peak(self, contender: str) -> int:
        return max(sample.peak_bytes or 0 for sample in self.samples[contender])

    def at_least(self, bound: float, what: str, measured: float) -> None:
        self.targets.append(Goal(f"{what} ≥ {bound:g}", measured, measured >= bound))

    def at_most(self, bound: float, what: str, measured: float) -> None:
        self.targets.append(Goal(f"{what} ≤ {bound:g}", measured, measured <= bound))
