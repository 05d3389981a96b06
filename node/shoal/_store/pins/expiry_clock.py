"""The date, for pins that lapse. A wrong clock must not cost anybody their only copy."""

import logging
import time

from shoal._runtime.environment import Environment

JUMP_SECONDS = 300.0
GRACE_SECONDS = 900.0
"""How long the clock must stand by a jump before pins lapse on its word."""

log = logging.getLogger("shoal.store")


class ExpiryClock:
    def __init__(self, env: Environment) -> None:
        self._env = env
        self._trusted = self._latest = env.wall_time() - time.monotonic()
        self._jumped_at = time.monotonic()

    def readings(self) -> tuple[float, float]:
        """The earliest and the latest that it may be now. They differ only after a jump."""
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
