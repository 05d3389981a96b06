"""How many batches to send at once.

Few is best while the uplink is the limit: each block is whole sooner and can be passed on, and
the wants that wait can still be reordered or cancelled. But slow receivers need many to fill the
uplink. So the number is raised now and then, and kept only if that moved more bytes.
"""

MIN_SLOTS = 4
MAX_SLOTS = 64
PERIOD_SECONDS = 0.5


class Slots:
    def __init__(self) -> None:
        self._limit = float(MIN_SLOTS)
        self._rate_to_beat = float("inf")

    @property
    def limit(self) -> int:
        return round(self._limit)

    def on_period(self, rate: float) -> None:
        """Report the bytes a second sent over a period in which wants waited for a slot."""
        if self._rate_to_beat == float("inf"):
            self._rate_to_beat = rate
        elif not 0.6 * self._rate_to_beat < rate <= 1.15 * self._rate_to_beat:
            # Either more slots have helped, or those in use are stuck.
            self._limit = min(MAX_SLOTS, self._limit * 1.5)
            self._rate_to_beat = rate
        else:
            self._limit = max(MIN_SLOTS, self._limit * 0.87)
            self._rate_to_beat *= 0.97
