"""Noticing that the process did not run for a while.

The two causes show on different clocks. After SIGSTOP or a paused container, the event loop's
clock has jumped. While the machine sleeps, that clock stands still and only the date moves on.
"""

from typing import NamedTuple

from shoal._runtime.environment import Environment
from shoal._runtime.tasks import now

MIN_SUSPENSION_SECONDS = 1.0
LONG_SUSPENSION_SECONDS = 5.0


class Suspension(NamedTuple):
    loop_seconds: float
    """How far the event loop's clock moved during the suspension."""
    is_long: bool
    """Whether it lasted so long that peers may have hung up, or the network may have changed."""


class SuspensionDetector:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self.reset()

    def reset(self) -> None:
        self._loop_time, self._date = now(), self._env.wall_time()

    def check(self) -> Suspension | None:
        """Return the suspension since the last call, if there was one.

        Call `reset` first, and then call this several times a second.
        """
        by_loop, by_date = now() - self._loop_time, self._env.wall_time() - self._date
        self.reset()
        is_long = max(by_loop, by_date) >= LONG_SUSPENSION_SECONDS
        was_suspended = is_long or by_loop >= MIN_SUSPENSION_SECONDS
        return Suspension(by_loop, is_long) if was_suspended else None
