"""A replica's sense of time. The date decides nothing that could lose data."""

NEVER = float("inf")
ROUNDING_SECONDS = 1e-3
"""Added to a deadline that was converted from another clock, so that it is not just missed."""
SUSPENSION_SECONDS = 5.0
"""A step that comes so much later than it was due shows that the process did not run."""


class ReplicaClock:
    def __init__(self, now: float, date: float) -> None:
        self.now = now
        """The driver's monotonic time. It may stand still while the machine sleeps."""
        self.date = date
        self.awake = 0.0
        """For how long this replica has run, over all its starts. Sleep does not count."""
        self.running_since = 0.0
        """The value of `awake` at the last start, or at the end of the last suspension."""

    def advance(self, now: float, date: float, due: float) -> tuple[float, float]:
        """`due` is when the next step was to come. Returns the seconds for which the replica ran,
        and those for which it was suspended. A jump of the date counts as a suspension."""
        elapsed = ran = max(0.0, now - self.now)
        if now > due + SUSPENSION_SECONDS:
            ran = max(0.0, due - self.now)
        suspended = max(elapsed, abs(date - self.date)) - ran
        self.now, self.date = now, date
        self.awake += ran
        if suspended <= SUSPENSION_SECONDS:
            return ran, 0.0
        self.running_since = self.awake
        return ran, suspended
