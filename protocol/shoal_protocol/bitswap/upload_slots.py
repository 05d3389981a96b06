"""How many batches to send at once.

Few is best while the uplink is the limit: each block is whole sooner and can be passed on, and
the wants that wait can still be reordered or cancelled. But slow receivers need many to fill the
uplink. So the number is raised now and then, and kept only if that moved more bytes.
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
            self._raise(2, rate)  # Whoever holds the slots does not read.
        elif self._settling:
            self._settling = False  # New sends fill empty buffers, which looks like a gain.
        elif self._rate_to_beat is None:
            self._rate_to_beat = rate
        elif not 0.5 * self._rate_to_beat < rate <= 1.25 * self._rate_to_beat:
            # Either more slots have helped, or those in use are stuck.
            self._raise(1.5, rate)
        else:
            self.on_slack()
            self._rate_to_beat *= 0.96

    def on_slack(self) -> None:
        """Report a period in which nobody had to wait."""
        self._limit = max(MIN_SLOTS, self._limit * 0.87)

    def _raise(self, factor: float, rate: float) -> None:
        self._limit = min(MAX_SLOTS, self._limit * factor)
        self._rate_to_beat, self._settling = rate, True
