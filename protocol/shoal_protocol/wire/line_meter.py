"""Measures a connection from the sending side, to size its fragments and to choose compression.

Both come from the bytes sent over the time for which the line was *full*, and would take no more.
Idle time does not count. If something else is the limit, such as compression itself, the line is
seldom full, and so it looks faster.

A short burst fits in the buffers below, and makes any line look fast. So fragments grow in steps,
and only by the evidence of writes that left more waiting, or filled the line.
"""

MIN_FRAGMENT_BYTES = 16 * 1024
MAX_FRAGMENT_BYTES = 4 * 1024 * 1024
QUEUE_SECONDS = 0.025
PERIOD_SECONDS = 0.1
PERIOD_FRAGMENTS = 8
"""The size of fragments is chosen anew when the line has been full for PERIOD_SECONDS, or has
taken this many."""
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
        "_full_seconds", "_full_since", "_period_bytes", "_period_seconds", "_sent",
        "fragment_bytes",
    )  # fmt: skip

    def __init__(self) -> None:
        self.fragment_bytes = MIN_FRAGMENT_BYTES
        """How much to write at once, and how much to leave queued below."""
        self._period_bytes, self._period_seconds = 0, 0.0
        self._sent = self._full_seconds = 0.0
        self._full_since: float | None = None

    @property
    def line_rate(self) -> float | None:
        """Bytes a second, or None if it is too early to tell."""
        if self._full_seconds < TELLING_SECONDS and self._sent < TELLING_BYTES:
            return None
        return self._sent / self._full_seconds if self._full_seconds else float("inf")

    def on_write(self, size: int, now: float, *, cut: bool, full: bool) -> None:
        """`cut` says that more was waiting to be written, and `full` that the line takes no more
        until `on_drained`."""
        self._fade(size / MEMORY_BYTES)
        self._sent += size
        if full and self._full_since is None:
            self._full_since = now
        ended = self._period_bytes >= PERIOD_FRAGMENTS * self.fragment_bytes
        if ended or self._period_seconds >= PERIOD_SECONDS:
            fitting = self._period_bytes * QUEUE_SECONDS / max(self._period_seconds, 1e-6)
            largest = min(MAX_FRAGMENT_BYTES, MAX_GROWTH * self.fragment_bytes)
            self.fragment_bytes = int(max(MIN_FRAGMENT_BYTES, min(fitting, largest)))
            self._period_bytes, self._period_seconds = 0, 0.0
        if cut or full:
            self._period_bytes += size

    def on_drained(self, now: float) -> None:
        if self._full_since is not None:
            waited, self._full_since = now - self._full_since, None
            self._full_seconds += waited
            self._period_seconds += waited
            self._fade(waited / MEMORY_SECONDS)

    def _fade(self, share: float) -> None:
        """Let the past count for less, to make room for this share of the memory."""
        self._sent /= 1 + share
        self._full_seconds /= 1 + share
