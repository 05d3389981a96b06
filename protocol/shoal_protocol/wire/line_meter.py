"""Measures a connection from the sending side, to size its fragments and to choose compression.

Two rates are measured, because the two choices must err in opposite directions:

- The *throughput* is the bytes sent over the time that passed. It is never above the line's rate,
  so a fragment of QUEUE_SECONDS at that throughput never holds up a small message for longer.
- The *line rate* is the bytes sent over the time for which the line was full. If something else is
  the limit, such as compression itself, the line is seldom full, and so it looks faster.
"""

MIN_FRAGMENT_BYTES = 16 * 1024
MAX_FRAGMENT_BYTES = 4 * 1024 * 1024
QUEUE_SECONDS = 0.025
PERIOD_SECONDS = 0.2
PERIOD_FRAGMENTS = 16
"""A period ends early after this many fragments, so that a fast line is soon used in full."""
MAX_GROWTH = 4
TELLING_SECONDS = 0.05
TELLING_BYTES = 2 * 1024 * 1024
"""The line rate is unknown until the line has been full for TELLING_SECONDS, or has taken this
much. Less than that may only have filled a buffer."""
MEMORY_BYTES = 16 * 1024 * 1024
MEMORY_SECONDS = 0.5
"""The line rate covers about the last MEMORY_BYTES, or MEMORY_SECONDS of a full line."""


class LineMeter:
    __slots__ = (
        "_began", "_full_seconds", "_full_since", "_period_bytes", "_sent", "fragment_bytes",
    )  # fmt: skip

    def __init__(self, now: float) -> None:
        self.fragment_bytes = MIN_FRAGMENT_BYTES
        """How much to write at once, and how much to leave queued below."""
        self._began = now
        self._period_bytes = 0
        self._sent = self._full_seconds = 0.0
        self._full_since: float | None = None

    @property
    def line_rate(self) -> float | None:
        """Bytes a second, or None if it is too early to tell."""
        if self._full_seconds < TELLING_SECONDS and self._sent < TELLING_BYTES:
            return None
        return self._sent / self._full_seconds if self._full_seconds else float("inf")

    def on_write(self, size: int, now: float, *, full: bool) -> None:
        """`full` says that the line takes no more until `on_drained`."""
        self._fade(size / MEMORY_BYTES)
        self._sent += size
        if full and self._full_since is None:
            self._full_since = now
        elapsed = now - self._began
        if (
            elapsed >= PERIOD_SECONDS
            or self._period_bytes >= PERIOD_FRAGMENTS * self.fragment_bytes
        ):
            fitting = self._period_bytes * QUEUE_SECONDS / max(elapsed, 1e-6)
            largest = min(MAX_FRAGMENT_BYTES, MAX_GROWTH * self.fragment_bytes)
            self.fragment_bytes = int(max(MIN_FRAGMENT_BYTES, min(fitting, largest)))
            self._began, self._period_bytes = now, 0
        self._period_bytes += size

    def on_drained(self, now: float) -> None:
        if self._full_since is not None:
            waited, self._full_since = now - self._full_since, None
            self._full_seconds += waited
            self._fade(waited / MEMORY_SECONDS)

    def _fade(self, share: float) -> None:
        """Let the past count for less, to make room for this share of the memory."""
        self._sent /= 1 + share
        self._full_seconds /= 1 + share
