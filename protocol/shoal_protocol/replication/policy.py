"""The settings that a replica's decisions depend on."""

from typing import NamedTuple

OVERDUE_FRACTION = 0.25


class ReplicaPolicy(NamedTuple):
    repair_after: float
    scrub_every: float
    keep_withdrawn: float

    @property
    def overdue_after(self) -> float:
        """After so long away, a machine's copy is replaced if it was the last but one."""
        return OVERDUE_FRACTION * self.repair_after
