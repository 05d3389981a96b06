"""A node's line to the network, and how flows share it."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

from shoal_simnet._sim.loop import VirtualLoop

MBIT = 1_000_000 / 8
"""One megabit a second, in bytes a second."""
EXPRESS_BACKLOG_BYTES = 16 * 1024
_ROUNDING_SECONDS = 1e-9


@dataclass(frozen=True, kw_only=True)
class Connectivity:
    """Rates are bytes a second; times are seconds."""

    up: float = 100 * MBIT
    down: float = 100 * MBIT
    rtt: float = 0.040
    """The round trip between two nodes is the mean of their two values."""
    jitter: float = 0.0
    """Each delivery is late by a random time, of up to the mean of the two nodes' values."""

    def __post_init__(self) -> None:
        if min(self.up, self.down) <= 0 or min(self.rtt, self.jitter) < 0:
            raise ValueError(f"rates must be above zero, and times not below it: {self}")


class Line:
    """One direction of a link. The segments on it advance at equal speeds.

    `_served` counts the bytes that a segment would have got, had it always been here. A segment
    ends at a known count, so one that comes or goes costs a heap operation and nothing for the
    others. Small messages go ahead of the segments, which stand still meanwhile.
    """

    __slots__ = ("_loop", "_segments", "_sequence", "_served", "_served_at", "_timer_at", "rate")

    def __init__(self, loop: VirtualLoop, rate: float) -> None:
        self.rate = rate
        self._loop = loop
        self._segments: list[tuple[float, int, Callable[[], None]]] = []
        self._sequence = 0
        self._served = 0.0
        self._served_at = loop.now  # Lies ahead while small messages hold the line.
        self._timer_at: float | None = None

    def has_express_room(self) -> bool:
        return (self._served_at - self._loop.now) * self.rate < EXPRESS_BACKLOG_BYTES

    def express(self, size: int) -> float:
        """Carry a small message, at the cost of no event. Returns when it is through."""
        self._catch_up()
        self._served_at += size / self.rate
        return self._served_at

    def carry(self, size: int, done: Callable[[], None]) -> None:
        self._catch_up()
        self._sequence += 1
        heapq.heappush(self._segments, (self._served + size, self._sequence, done))
        self._set_timer()

    def drop(self, done: Callable[[], None]) -> None:
        """Give up the segment that would have called `done`, if it is here."""
        self._catch_up()
        self._segments[:] = [segment for segment in self._segments if segment[2] != done]
        heapq.heapify(self._segments)
        self._set_timer()

    def _catch_up(self) -> None:
        elapsed = self._loop.now - self._served_at
        if elapsed > 0:
            if self._segments:
                self._served += elapsed * self.rate / len(self._segments)
            self._served_at = self._loop.now

    def _next_end(self) -> float:
        left = self._segments[0][0] - self._served
        return self._served_at + left * len(self._segments) / self.rate

    def _set_timer(self) -> None:
        # An alarm that has become too early is left to ring, and is set again then.
        if self._segments:
            end = max(self._next_end(), self._loop.now)
            if self._timer_at is None or end < self._timer_at:
                self._timer_at = end
                self._loop.schedule(end, self._on_timer)

    def _on_timer(self) -> None:
        now = self._loop.now
        if self._timer_at is None or now < self._timer_at:
            return
        self._catch_up()
        while self._segments and self._next_end() <= now + _ROUNDING_SECONDS:
            heapq.heappop(self._segments)[2]()
        self._timer_at = None
        self._set_timer()
