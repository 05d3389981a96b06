"""Waiting until copies are durable elsewhere: for `--wait`, and before a machine is retired.

Both ask the holders again and again. They fail at once when the rest cannot be done, and otherwise
only when no holder has made progress for the timeout.
"""

import asyncio
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress

from shoal._progress import ProgressState
from shoal._replication.driver import ReplicaDriver
from shoal._replication.explain import Explainer, copies_text
from shoal._runtime import now
from shoal._units import format_count, format_duration
from shoal.errors import NoSpace, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.replication.queries import QueryRound
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.shortage import Shortage, shortage_of
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

ANSWER_SECONDS = 2.0
FIRST_POLL_SECONDS = 0.05
MAX_POLL_SECONDS = 0.5
EARLY_SECONDS = 5.0
"""A copy that was read so shortly before the wait began, as a new one is, is not read again."""
ROOTS_AT_ONCE = 8
DROP_SECONDS = 10.0
BLOCKED_SECONDS = 1.5
"""For so long nothing must have been possible, so that the holders have had time to begin."""

_ERRORS: dict[Shortage, type[ShoalError]] = {
    Shortage.TOO_FEW_HOLDERS: Unreachable,
    Shortage.NO_SPACE: NoSpace,
    Shortage.FAILING: Stalled,
}


async def until(driver: ReplicaDriver, condition: Callable[[], object], timeout: float) -> bool:
    """Returns whether the condition came true in time."""
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            while not condition():
                await driver.stepped.wait()
    return bool(condition())


async def ask(
    driver: ReplicaDriver,
    peers: Sequence[PeerId],
    wish: Wish | None = None,
    verified_within: float | None = None,
) -> QueryRound:
    """One round of questions. Without a wish, it only finds out who answers."""
    view = driver.replica.view
    with driver.acting() as replica:
        root, wish_id = (wish.root, wish.id) if wish else (b"", None)
        asked = replica.queries.ask(peers, root, verified_within, wish_id)

    def is_over() -> bool:
        is_enough = wish and asked.confirmations >= wish.wanted
        return is_enough or asked.unanswered.isdisjoint(view.peers(-1))

    try:
        await until(driver, is_over, ANSWER_SECONDS)
    finally:
        driver.replica.queries.end(asked)
    return asked


class _Patience:
    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._worked: dict[PeerId, int] = {}
        self._mark: object = None
        self._progress_at = self._possible_at = now()
        self._pause = FIRST_POLL_SECONDS

    def note(self, asked: QueryRound, mark: object, *, is_possible: bool) -> None:
        """A change of `mark` is progress, and so are bytes that any of the peers has handled."""
        worked = self._worked | {peer: it.worked_bytes for peer, it in asked.reports.items()}
        if (worked, mark) != (self._worked, self._mark):
            self._worked, self._mark, self._progress_at = worked, mark, now()
        if is_possible:
            self._possible_at = now()

    @property
    def is_blocked(self) -> bool:
        return now() - self._possible_at >= BLOCKED_SECONDS

    @property
    def has_run_out(self) -> bool:
        return now() - self._progress_at >= self._timeout

    def error(self, shortage: Shortage, what: str, reason: str, advice: str) -> ShoalError:
        if self.is_blocked:
            return _ERRORS.get(shortage, Stalled)(f"{what}: {reason}. {advice}")
        waited = format_duration(self._timeout)
        return Stalled(f"{what}, and nothing has moved for {waited}: {reason}. {advice}")

    async def pause(self) -> None:
        await asyncio.sleep(self._pause)
        self._pause = min(1.5 * self._pause, MAX_POLL_SECONDS)


class Waiter:
    def __init__(
        self, driver: ReplicaDriver, explainer: Explainer, progress: ProgressState, timeout: float
    ) -> None:
        self._driver, self._view, self._explainer = driver, driver.replica.view, explainer
        self._progress, self._timeout = progress, timeout
        self._began = now() - EARLY_SECONDS

    async def until_copied(self, wish: Wish, *, reread: bool) -> list[PeerId]:
        """Returns the holders that have confirmed their copies, and this wish, as durable.

        Each looks for every block first. With `reread`, it also reads those that it had before.
        """
        advice = "The wish stands, and is met as soon as it can be."
        return await self._until_copied(wish, self._progress, reread, "", advice)

    async def _until_copied(
        self, wish: Wish, progress: ProgressState, reread: bool, warning: str, advice: str
    ) -> list[PeerId]:
        view, patience = self._view, _Patience(self._timeout)
        while True:
            wish = self._in_force(wish)
            holders = [it.id for it in view.machines.each(self._online_holders())]
            asked = await ask(self._driver, holders, wish, now() - self._began if reread else None)
            if asked.confirmations >= wish.wanted:
                await self._driver.save()
                progress.done_bytes, progress.waiting_for = progress.total_bytes or 0, ""
                return [peer for peer, report in asked.reports.items() if report.is_confirmed]
            if view.roots.wishes.get(wish.id) is None:
                continue
            root = view.roots.by_key[wish.root]
            shortage = shortage_of(view, root, wanted=wish.wanted)
            reason = self._explainer.reason(root, shortage)
            for peer, report in asked.reports.items():
                if report.failure and shortage in (Shortage.FAILING, Shortage.COPYING):
                    reason = self._explainer.failure(peer, report.failure)
            progress.total_bytes = wish.wanted * wish.size
            done = sum(min(it.done_bytes, wish.size) for it in asked.reports.values())
            done = min(done, progress.total_bytes)
            progress.waiting_for = "" if done > progress.done_bytes else f"copies: {reason}"
            progress.done_bytes = done
            is_confirming = (root.held & self._online_holders()).bit_count() > asked.confirmations
            is_possible = is_confirming or self._is_possible(root, shortage)
            patience.note(
                self._of_takers(asked, root), asked.confirmations, is_possible=is_possible
            )
            if patience.is_blocked or patience.has_run_out:
                if shortage is Shortage.FAILING and any(
                    it.lacks_room for it in asked.reports.values()
                ):
                    shortage = Shortage.NO_SPACE
                what = (
                    f"{warning}{wish.cid} has {asked.confirmations} of {copies_text(wish.wanted)}"
                )
                raise patience.error(shortage, what, reason, advice)
            await patience.pause()

    def _in_force(self, wish: Wish) -> Wish:
        """The wish itself, or one that has taken its place."""
        roots = self._view.roots
        if roots.wishes.get(wish.id):
            return wish
        root, newest = roots.by_key.get(wish.root), roots.newest_version(wish.series)
        if root and root.wanted >= wish.wanted:
            return max(root.wishes, key=lambda it: it.wanted)
        if newest and newest.ordinal > wish.ordinal and not (root and root.wanted):
            return newest
        what = "lowered" if root and root.wanted else "withdrawn"
        raise NotFound(f"the wish for copies of {wish.cid} has been {what} meanwhile.")

    def _online_holders(self) -> int:
        return self._view.machines.present & self._view.machines.offering

    def _of_takers(self, asked: QueryRound, root: Root) -> QueryRound:
        """What other holders do for other roots is no progress for this one."""
        takers = {it.id for it in self._view.machines.each(root.claimed | root.held)}
        return QueryRound(0, set(), {p: it for p, it in asked.reports.items() if p in takers})

    def _is_possible(self, root: Root, shortage: Shortage) -> bool:
        """Whether one more copy can still be made."""
        free = self._online_holders() & ~(root.held | root.failed)
        is_under_way = root.claimed & free or self._view.placement.with_room(root, free)
        return shortage not in _ERRORS or bool(is_under_way)

    async def until_handed_over(self, pinned: Collection[bytes]) -> None:
        """Returns once other machines have confirmed every wanted root that this one holds, has
        wished for, or has `pinned`."""
        view, progress = self._view, self._progress
        warning = "it is not safe to switch this machine off: "
        advice = "It goes on handing over. `shoal copies retire --cancel` stops that."
        confirmed: set[Root] = set()

        def is_needed(root: Root) -> bool:
            is_ours = any(wish.author == view.own.id for wish in root.wishes)
            return is_ours or root in view.inventory.copies or root.key in pinned

        async def confirm(roots: Iterator[Root]) -> None:
            for root in roots:
                progress.waiting_for = (
                    f"other machines to confirm {format_count(len(left), 'root')}"
                )
                with suppress(NotFound):  # Its wish has changed, so the next round looks again.
                    if wish := max(root.wishes, key=lambda it: it.wanted, default=None):
                        await self._until_copied(wish, ProgressState(), True, warning, advice)
                        confirmed.add(root)
                        progress.done_bytes += root.size

        while left := [
            root
            for root in view.roots.by_key.values()
            if root.wanted and root not in confirmed and is_needed(root)
        ]:
            progress.total_bytes = progress.done_bytes + sum(root.size for root in left)
            queue = iter(left)
            try:
                async with asyncio.TaskGroup() as tasks:
                    for _ in range(ROOTS_AT_ONCE):
                        tasks.create_task(confirm(queue))
            except* ShoalError as failures:
                raise failures.exceptions[0] from None
        copies = view.inventory.copies
        await until(self._driver, lambda: not any(root.wanted for root in copies), DROP_SECONDS)
        progress.waiting_for = ""
