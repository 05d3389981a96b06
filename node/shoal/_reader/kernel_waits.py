"""How long a mount waits for the node, while a program waits in the kernel for the mount.

That program cannot time out by itself, and during a lookup it cannot even be killed. So every
wait ends within the timeout, also if the node is frozen, and timeouts do not add up.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

from shoal._reader.cache import BlockRequest, BoundedCache
from shoal._units import format_duration
from shoal.errors import Stalled
from shoal_protocol.formats import Cid

RETRY_WINDOW_SECONDS, RETRY_TIMEOUT_SECONDS = 1.0, 0.05
"""The kernel tries a failed read again at once. That second try hardly waits."""
OUTAGE_TIMEOUTS, OUTAGE_TIMEOUT_SECONDS = 2, 2.0
"""After so many timeouts, one after the other, the sources are taken to be gone, and reads wait
only briefly. Otherwise `ls -l` would take a whole timeout for each entry."""
MIN_PATIENCE_SECONDS = 0.5
"""A node that works reports its progress several times within this."""

_POLL_SECONDS = 0.2
_NEVER = float("-inf")


class KernelWaits:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._failed_at = BoundedCache[bytes, float](4096)
        self._timeouts_in_a_row, self._last_timeout_at = 0, _NEVER
        self._thread = threading.local()

    def timeout_for(self, cid: Cid, now: float) -> float:
        if self._is_retry(cid, now):
            return min(self._timeout, RETRY_TIMEOUT_SECONDS)
        if now > self._last_timeout_at + self._timeout:
            self._timeouts_in_a_row = 0
        is_outage = self._timeouts_in_a_row >= OUTAGE_TIMEOUTS
        return min(self._timeout, OUTAGE_TIMEOUT_SECONDS) if is_outage else self._timeout

    def on_timeout(self, cid: Cid, began: float) -> None:
        if not self._is_retry(cid, began):
            self._timeouts_in_a_row += began >= self._last_timeout_at
            self._last_timeout_at = time.monotonic()
            self.expect_retry([cid])

    def on_fetched(self) -> None:
        self._timeouts_in_a_row = 0

    def expect_retry(self, cids: Iterable[Cid]) -> None:
        now = time.monotonic()
        for cid in cids:
            if not self._is_retry(cid, now):
                self._failed_at.put(cid.multihash, now)

    @contextmanager
    def giving_up_when(self, is_unwanted: Callable[[], bool]) -> Iterator[None]:
        """Within this, the calling thread's waits raise InterruptedError once that is true."""
        self._thread.is_unwanted = is_unwanted
        try:
            yield
        finally:
            self._thread.is_unwanted = None

    def await_answer(self, request: BlockRequest, timeout: float) -> None:
        """The node keeps the timeout itself. This only notices a node that has gone silent."""
        assert request.future
        patience = max(timeout, MIN_PATIENCE_SECONDS)
        while (left := request.heard_at + patience - time.monotonic()) > 0:
            with suppress(TimeoutError):
                request.future.exception(min(left, _POLL_SECONDS))
                return
            if (is_unwanted := getattr(self._thread, "is_unwanted", None)) and is_unwanted():
                raise InterruptedError
        raise Stalled(f"the node has not answered for {format_duration(patience)}.")

    def _is_retry(self, cid: Cid, now: float) -> bool:
        return now < self._failed_at.get(cid.multihash, _NEVER) + RETRY_WINDOW_SECONDS
