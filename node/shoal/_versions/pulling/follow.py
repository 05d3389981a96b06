"""Pulling each new version of a name."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NoReturn

from shoal._catalogue.names import NameLookup
from shoal._catalogue.subscriptions import Subscription, Subscriptions
from shoal._exchange.session_state import FetchOptions
from shoal._runtime import now, woken
from shoal._versions.pulling.pull_run import WAITING_FOR_DISK, PullOptions, PullOutcome
from shoal._versions.pulling.puller import Puller
from shoal._versions.status import FolderState, FolderStatus
from shoal.errors import Conflict, NoSuchPath, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.formats import Cid
from shoal_protocol.names.catalogue import SignedEntry
from shoal_protocol.wire import PeerId

FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 15.0
RETRY_PAUSE_PER_SECOND = 5
"""An attempt that fails after much work on the disk is followed by a longer pause."""
STALL_SECONDS = 2.0
_CHECK_SECONDS = 0.25
_OUT_OF_REACH = (NotFound, Stalled, Unreachable)


class Follower:
    """Until it has pulled a version, any failure is raised, unless waiting may cure it. After
    that, each is reported and the pull is tried again."""

    def __init__(
        self,
        puller: Puller,
        segments: tuple[bytes, ...],
        options: PullOptions,
        fetch: FetchOptions,
        status: FolderStatus,
        on_version: Callable[[PullOutcome], Awaitable[None]],
    ) -> None:
        self._puller, self._segments, self._options, self._fetch = puller, segments, options, fetch
        self._status, self._on_version = status, on_version
        self._pulled: SignedEntry | None = None
        """The last listing that was pulled with a check of every file."""
        self._last_cid: Cid | None = None
        self._edited: set[bytes] = set()
        """The user's edits that have been reported."""

    async def run(
        self,
        name: str,
        publisher: PeerId | None,
        subscriptions: Subscriptions,
        dial: Callable[[], Awaitable[None]],
        *,
        resumed: bool = False,
    ) -> NoReturn:
        """`dial` connects to the peers that the user has named. If it is `resumed` after a restart
        of the daemon, it counts as having pulled a version."""
        found = await self._first_lookup(name, publisher, dial)
        async with subscriptions.open(found.newest, dial) as subscription:
            subscription.is_connected = found.confirmed
            pause = FIRST_RETRY_SECONDS
            while True:
                subscription.news.clear()
                started = now()
                try:
                    if subscription.newest != self._pulled:
                        await self._update(subscription)
                except ShoalError as error:
                    is_passing = isinstance(error, _OUT_OF_REACH) and type(error) is not NoSuchPath
                    if not (self._last_cid or resumed or is_passing):
                        raise
                    await self._status.held_up(_state_for(error, is_passing), str(error))
                    cost = 0 if is_passing else RETRY_PAUSE_PER_SECOND * (now() - started)
                    await woken(subscription.news, now() + max(pause, cost))
                    pause = min(2 * pause, MAX_RETRY_SECONDS)
                    continue
                if subscription.newest == self._pulled:
                    pause = FIRST_RETRY_SECONDS
                    await self._report_idle(subscription)
                    await subscription.news.wait()

    async def _first_lookup(
        self, name: str, publisher: PeerId | None, dial: Callable[[], Awaitable[None]]
    ) -> NameLookup:
        pause, path, timeout = FIRST_RETRY_SECONDS, self._options.path, self._fetch["timeout"]
        while True:
            await dial()
            try:
                return await self._puller.look_up(name, publisher, path, timeout)
            except _OUT_OF_REACH as error:
                await self._status.held_up("waiting", f"{error} Waiting for it.")
            await asyncio.sleep(pause)
            pause = min(2 * pause, MAX_RETRY_SECONDS)

    async def _update(self, subscription: Subscription) -> None:
        """The differences come first. The check of every file, which takes longer in a large
        folder, follows unless another version is waiting."""
        listing = subscription.newest
        self._status.updating()
        if self._last_cid and not await self._pull(subscription, listing, check_disk=False):
            return
        is_newest = listing is subscription.newest
        if is_newest and await self._pull(subscription, listing, check_disk=True):
            self._pulled = listing

    async def _pull(
        self, subscription: Subscription, listing: SignedEntry, check_disk: bool
    ) -> bool:
        """False if it was given up, because it was stalled and there is a newer version. Content
        in place vanishes when it is edited."""
        progress, options = self._fetch["progress"], replace(self._options, check_disk=check_disk)
        progress.restart()
        pulling = asyncio.create_task(
            self._puller.pull_version(listing, self._segments, options, **self._fetch)
        )
        try:
            moving_at = now()
            while not (await asyncio.wait([pulling], timeout=_CHECK_SECONDS))[0]:
                if progress.waiting_for in ("", WAITING_FOR_DISK):
                    moving_at = now()
                elif listing is not subscription.newest and now() - moving_at >= STALL_SECONDS:
                    return False
        finally:
            pulling.cancel()
            await asyncio.gather(pulling, return_exceptions=True)
        outcome = pulling.result()
        has_new_edits = not self._edited.issuperset(outcome.edited)
        is_news = outcome.cid != self._last_cid or any(outcome.counts) or has_new_edits
        self._last_cid = outcome.cid
        self._edited = {*outcome.edited, *(() if check_disk else self._edited)}
        self._status.done(outcome.cid)
        if is_news:
            await self._on_version(outcome)
        return True

    async def _report_idle(self, subscription: Subscription) -> None:
        name = subscription.newest.name
        if subscription.is_unpublished:
            await self._status.held_up("waiting", f"{name!r} has been unpublished. Its files stay.")
        elif not subscription.is_connected:
            await self._status.held_up("waiting", subscription.why_away)
        elif self._last_cid:
            self._status.done(self._last_cid)


def _state_for(error: ShoalError, is_passing: bool) -> FolderState:
    if isinstance(error, Conflict):
        return "conflict"
    return "waiting" if is_passing else "failed"
