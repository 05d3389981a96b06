"""How many batches of blocks to send at once. Each batch being sent holds a slot.

Few slots are best while our uplink is the bottleneck: each block arrives sooner and can be passed
on, and the wants that wait can still be reordered or cancelled. But with slow receivers it takes
many slots to fill the uplink. So the limit is raised now and then, and stays up only if more bytes
were sent as a result.
"""

MIN_SLOTS = 4
MAX_SLOTS = 64
PERIOD_SECONDS = 0.5


class UploadSlots:
    def __init__(self) -> None:
        self._limit = float(MIN_SLOTS)
        self._rate_to_beat: float | None = None
        self._settling = False

    @property
    def limit(self) -> int:
        return round(self._limit)

    def on_period(self, rate: float) -> None:
        """Report the bytes a second sent over a period in which wants waited for a slot."""
        if not rate:
            self._raise(2, rate)  # The peers that hold the slots are not reading.
        elif self._settling:
            # Skip the period after a raise: new sends fill empty buffers, which inflates the rate.
            self._settling = False
        elif self._rate_to_beat is None:
            self._rate_to_beat = rate
        elif rate > 1.25 * self._rate_to_beat or rate <= 0.5 * self._rate_to_beat:
            # A rise means that more slots helped. A sharp fall means that those in use are stuck.
            self._raise(1.5, rate)
        else:
            self.on_idle_period()
            self._rate_to_beat *= 0.96

    def on_idle_period(self) -> None:
        """Report a period in which nobody had to wait."""
        self._limit = max(MIN_SLOTS, self._limit * 0.87)

    def _raise(self, factor: float, rate: float) -> None:
        self._limit = min(MAX_SLOTS, self._limit * factor)
        self._rate_to_beat, self._settling = rate, True
