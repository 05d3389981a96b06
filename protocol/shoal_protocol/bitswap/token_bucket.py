"""A limit on bytes a second."""

BURST_SECONDS = 0.1


class TokenBucket:
    """The bucket may go into debt, so a block of any size passes and the average rate holds."""

    def __init__(self, rate: float | None) -> None:
        self.limited = bool(rate)
        self._rate = rate or 0.0
        self.ready_at = float("-inf")

    def spend(self, size: int, now: float) -> None:
        """A negative size is a refund."""
        if self.limited:
            self.ready_at = max(self.ready_at, now - BURST_SECONDS) + size / self._rate
