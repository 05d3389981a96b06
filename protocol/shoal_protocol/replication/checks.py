"""Reading this machine's copies, to find damage before it matters.

Two jobs run at most: one slow scrub, and one check that something waits for.
"""

import heapq
from collections import OrderedDict
from itertools import count
from typing import NamedTuple

from shoal_protocol.replication.actions import CheckCopy, CheckKind
from shoal_protocol.replication.clock import NEVER, ROUNDING_SECONDS
from shoal_protocol.replication.inventory import Copy
from shoal_protocol.replication.view import SwarmView


class _RunningCheck(NamedTuple):
    copy: Copy
    kind: CheckKind
    began: float


class CopyChecks:
    def __init__(self, view: SwarmView) -> None:
        self._view = view
        self._prompt: OrderedDict[Copy, CheckKind] = OrderedDict()
        self._scrubs: list[tuple[float, int, Copy]] = []
        """A heap by `verified_at`, as that was when the entry was made."""
        self._running_prompt: _RunningCheck | None = None
        self._running_scrub: _RunningCheck | None = None
        self._order = count()
        self.deadline = NEVER

    def watch(self, copy: Copy) -> None:
        """Call it once, when the copy is pinned."""
        heapq.heappush(self._scrubs, (copy.verified_at, next(self._order), copy))

    def suspect_all(self) -> None:
        """The store may have lost blocks."""
        for copy in self._view.inventory.copies.values():
            self.suspect(copy)

    def suspect(self, copy: Copy) -> None:
        if copy.is_whole:
            self._prompt.setdefault(copy, CheckKind.PRESENCE)

    def is_sound(self, copy: Copy, verified_within: float | None) -> bool:
        """Whether the copy can be confirmed. If that takes a check, it is queued first."""
        clock, running = self._view.clock, self._running_prompt
        if verified_within is not None:
            since = max(clock.awake - verified_within, clock.running_since)
            is_being_read = (
                running and running.copy is copy and running.kind is CheckKind.CONFIRMATION
            )
            if copy.verified_at < since and not is_being_read:
                self._prompt[copy] = CheckKind.CONFIRMATION
        if copy in self._prompt:
            self._prompt.move_to_end(copy, last=False)
        return copy not in self._prompt and not (running and running.copy is copy)

    def step(self) -> None:
        while self._prompt and not self._running_prompt:
            copy, kind = self._prompt.popitem(last=False)
            if not self._prompt:
                self._prompt.clear()  # Or it would keep the memory of its largest size.
            if self._is_checkable(copy):
                self._start(copy, kind)
        clock, copies = self._view.clock, self._view.inventory.copies
        self.deadline = NEVER
        while self._scrubs and not self._running_scrub:
            verified_at, _, copy = self._scrubs[0]
            if (wait := verified_at + self._view.policy.scrub_every - clock.awake) > 0:
                self.deadline = clock.now + wait + ROUNDING_SECONDS
                break
            heapq.heappop(self._scrubs)
            if copies.get(copy.root) is not copy:
                continue
            is_due = copy.verified_at <= verified_at
            again = clock.awake if is_due else copy.verified_at
            heapq.heappush(self._scrubs, (again, next(self._order), copy))
            if is_due and self._is_checkable(copy) and copy.withdrawn_at is None:
                self._start(copy, CheckKind.SCRUB)

    def on_checked(self, kind: CheckKind, is_whole: bool) -> Copy | None:
        """Returns the copy if it has been found damaged."""
        if kind is CheckKind.SCRUB:
            ended, self._running_scrub = self._running_scrub, None
        else:
            ended, self._running_prompt = self._running_prompt, None
        assert ended
        copy, _, began = ended
        if not self._is_checkable(copy):
            return None
        if is_whole and kind is not CheckKind.PRESENCE:
            with self._view.inventory.changing(copy):
                copy.verified_at = max(copy.verified_at, began)
        return None if is_whole else copy

    def _is_checkable(self, copy: Copy) -> bool:
        return self._view.inventory.copies.get(copy.root) is copy and copy.is_whole

    def _start(self, copy: Copy, kind: CheckKind) -> None:
        check = _RunningCheck(copy, kind, self._view.clock.awake)
        if kind is CheckKind.SCRUB:
            self._running_scrub = check
        else:
            self._running_prompt = check
        self._view.actions.append(CheckCopy(copy.root.key, kind))
