"""Waiting until copies are durable elsewhere: for `--wait`, and before a machine is retired.

Both ask the holders again and again. They fail at once when the rest cannot be done, and otherwise
only when no holder has made progress for the timeout.
"""

import asyncio
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from shoal._progress import ProgressState
from shoal._replication.driver import ReplicaDriver
from shoal._replication.explain import Explainer, copies_text
from shoal._runtime import now
from shoal._units import format_count, format_duration
from shoal.errors import NoSpace, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.queries import QueryRound
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.shortage import Shortage, shortage_of
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

ANSWER_SECONDS = 2.0
FIRST_POLL_SECONDS = 0.05
MAX_POLL_SECONDS = 0.5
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


class MetWish(NamedTuple):
    wish: Wish
    """The one that was waited for, or one that has taken its place."""
    holders: list[PeerId]
    """Those that have confirmed their copies, and the wish, as durable."""


class _Terms(NamedTuple):
    rereads: bool
    """Each holder looks for every block. With this, it also reads those that it had before."""
    accepts_newer_version: bool
    advice: str
    warning: str = ""
    check: Callable[[], None] = lambda: None
    """Called in each round. It raises if the wait has lost its purpose."""
    counts_own_copy: bool = True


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
        self._began = now()

    async def until_copied(self, wish: Wish, *, is_version: bool) -> MetWish:
        """`is_version` is for `publish`, whose wait costs only what has changed, and ends as well
        when a newer version is safe."""
        advice = "The wish stands, and is met as soon as it can be."
        terms = _Terms(rereads=not is_version, accepts_newer_version=is_version, advice=advice)
        return await self._until_copied(wish, self._progress, terms)

    async def _until_copied(self, wish: Wish, progress: ProgressState, terms: _Terms) -> MetWish:
        view, patience = self._view, _Patience(self._timeout)
        while True:
            terms.check()
            wish = self._in_force(wish, terms)
            counted = self._online_holders() & ~(0 if terms.counts_own_copy else OWN_BIT)
            holders = [it.id for it in view.machines.each(counted)]
            verified_within = now() - self._began if terms.rereads else None
            asked = await ask(self._driver, holders, wish, verified_within)
            if asked.confirmations >= wish.wanted:
                await self._driver.save()
                progress.done_bytes, progress.waiting_for = progress.total_bytes or 0, ""
                reports = asked.reports.items()
                return MetWish(wish, [peer for peer, report in reports if report.is_confirmed])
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
                what = f"{wish.cid} has {asked.confirmations} of {copies_text(wish.wanted)}"
                raise patience.error(shortage, terms.warning + what, reason, terms.advice)
            await patience.pause()

    def _in_force(self, wish: Wish, terms: _Terms) -> Wish:
        """The wish itself, or one that has taken its place."""
        view, roots = self._view, self._view.roots
        root, newest = roots.by_key.get(wish.root), roots.newest_version(wish.series)
        if newest and newest.ordinal > wish.ordinal and newest.root != wish.root:
            is_withdrawn = not (root and root.wanted)
            is_skipped = root and not (root.whole or root.claimed) and view.is_superseded(root)
            if (is_withdrawn or is_skipped) and terms.accepts_newer_version:
                return newest
            if is_withdrawn or is_skipped:
                raise NotFound(
                    f"a newer version, {newest.cid}, is copied in place of {wish.cid}. To keep "
                    f"both, run `shoal pin add {wish.cid} --copies {wish.wanted} --wait`."
                )
        if roots.wishes.get(wish.id):
            return wish
        if root and root.wanted >= wish.wanted:
            return max(root.wishes, key=lambda it: it.wanted)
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

    async def until_handed_over(
        self, pinned: Collection[bytes], is_retiring: Callable[[], bool]
    ) -> None:
        """Returns once other machines have confirmed every wanted root that this one holds, has
        wished for, or has `pinned`."""
        view, progress = self._view, self._progress
        warning = "it is not safe to switch this machine off: "

        def require_retiring() -> None:
            if not is_retiring():
                raise ShoalError(f"{warning}its retirement has been cancelled meanwhile.")

        terms = _Terms(
            rereads=True,
            accepts_newer_version=True,
            advice="It goes on handing over. `shoal copies retire --cancel` stops that.",
            warning=warning,
            check=require_retiring,
            counts_own_copy=False,
        )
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
                        await self._until_copied(wish, ProgressState(), terms)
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
        require_retiring()
        progress.waiting_for = ""
