"""A node's link to the network, and how connections share its bandwidth."""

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
    """The properties of a node's link. Rates are in bytes a second, and times in seconds."""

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
    """One direction of a link. The segments on it share its rate equally.

    `_served` is the number of bytes that a segment would have sent if it had been on the line from
    the start. Each segment ends at a known value of `_served`. So adding or removing a segment
    costs one heap operation, and the other segments need no update.

    Small ("express") messages go ahead of the segments, which pause meanwhile.
    """

    __slots__ = ("_loop", "_segments", "_sequence", "_served", "_served_at", "_timer_at", "rate")

    def __init__(self, loop: VirtualLoop, rate: float) -> None:
        self.rate = rate
        self._loop = loop
        self._segments: list[tuple[float, int, Callable[[], None]]] = []
        self._sequence = 0
        self._served = 0.0
        self._served_at = loop.now  # This is in the future while express messages use the line.
        self._timer_at: float | None = None

    def has_express_room(self) -> bool:
        return (self._served_at - self._loop.now) * self.rate < EXPRESS_BACKLOG_BYTES

    def express(self, size: int) -> float:
        """Carry a small message without scheduling an event. Returns the time when it is sent."""
        self._catch_up()
        self._served_at += size / self.rate
        return self._served_at

    def carry(self, size: int, done: Callable[[], None]) -> None:
        self._catch_up()
        self._sequence += 1
        heapq.heappush(self._segments, (self._served + size, self._sequence, done))
        self._set_timer()

    def drop(self, done: Callable[[], None]) -> None:
        """Remove the segment whose callback is `done`, if it is on this line."""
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
        # A timer that is now too early is not cancelled: it fires, and sets the next one.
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
