"""The clock by which pins expire. A jump of the system clock must not expire a pin early."""

import logging
import time

from shoal._runtime import Environment

JUMP_SECONDS = 300.0
GRACE_SECONDS = 900.0
"""After a jump, the new time must last this long before it is used to expire pins."""

log = logging.getLogger("shoal.store")


class ExpiryClock:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._trusted = self._latest = env.wall_time() - time.monotonic()
        self._jumped_at = time.monotonic()

    def readings(self) -> tuple[float, float]:
        """The time by the system clock, and the time if its recent jump is ignored.

        They differ only after a jump. To be safe, expire pins by the earlier of the two, and
        start a new pin's lifetime at the later.
        """
        steady = time.monotonic()
        offset = self._env.wall_time() - steady
        if abs(offset - self._latest) > JUMP_SECONDS:
            log.warning(
                "the clock jumped by %+.0f s; for %.0f s, no pin lapses because of that",
                offset - self._latest,
                GRACE_SECONDS,
            )
            self._jumped_at = steady
        self._latest = offset
        if abs(offset - self._trusted) <= JUMP_SECONDS or steady >= self._jumped_at + GRACE_SECONDS:
            self._trusted = offset
        return steady + offset, steady + self._trusted
