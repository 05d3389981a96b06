"""Noticing that the process did not run for a while.

The two causes show on different clocks. After SIGSTOP or a paused container, the event loop's
clock has jumped. While the machine sleeps, that clock stands still and only the date moves on.
"""

from typing import NamedTuple

from shoal._runtime.environment import Environment
from shoal._runtime.tasks import now

MIN_GAP_SECONDS = 1.0
LONG_SECONDS = 5.0


class Suspension(NamedTuple):
    loop_seconds: float
    """How far the event loop's clock moved meanwhile."""
    is_long: bool
    """Whether peers may have hung up, or the machine may be on another network."""


class SuspensionDetector:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self.reset()

    def reset(self) -> None:
        self._loop_time, self._date = now(), self._env.wall_time()

    def check(self) -> Suspension | None:
        """Call it several times a second, beginning with `reset`."""
        by_loop, by_date = now() - self._loop_time, self._env.wall_time() - self._date
        self.reset()
        is_long = max(by_loop, by_date) >= LONG_SECONDS
        return Suspension(by_loop, is_long) if is_long or by_loop >= MIN_GAP_SECONDS else None
