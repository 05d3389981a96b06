"""How fast a peer delivers, and so how much to ask of it at once."""

INITIAL_RATE = 2.5 * 1024 * 1024
INITIAL_RTT_SECONDS = 0.1
QUEUE_SECONDS = 0.2
"""How much work to queue at a peer beyond two round trips. More only slows the end of a fetch."""
MAX_QUEUE_BYTES = 12 * 1024 * 1024
"""On a fast link, a longer queue would only push blocks out of the processor's cache."""
MIN_RATE = 1024.0


class Bandwidth:
    def __init__(self) -> None:
        self.rtt = INITIAL_RTT_SECONDS
        self.rate = INITIAL_RATE
        """Bytes a second."""
        self.delivered = 0

    @property
    def window(self) -> float:
        """The bytes to keep in flight.

        It covers two round trips, so while the window is the bottleneck, the rate doubles with
        each round trip.
        """
        return self.rate * 2 * self.rtt + min(self.rate * QUEUE_SECONDS, MAX_QUEUE_BYTES)

    def time_for(self, size: int) -> float:
        return self.rtt + size / self.rate

    def on_block(self, size: int, delivered_before: int, latency: float) -> None:
        """Update the rate. `delivered_before` is the value of `delivered` when we asked."""
        self.delivered += size
        sample = (self.delivered - delivered_before) / max(latency, 0.001)
        if latency <= 2 * self.rtt + QUEUE_SECONDS:
            # A prompt answer does not show the peer's top speed, so it never lowers the rate.
            self.rate = max(self.rate, sample)
        else:
            self.rate = max(MIN_RATE, sample, min(self.rate, 2 * sample) * 0.75)

    def on_late(self, size: int, waited: float) -> None:
        self.rate = max(MIN_RATE, min(self.rate, size / max(waited, 0.001)) / 2)
