"""What a user can do about copies: wish for them, wait for them, and give this machine's up.

Each wish is durable here when its call returns, and spreads in the background.
"""

from collections.abc import Sequence
from typing import Unpack

from shoal._exchange.session_state import FetchOptions
from shoal._progress import ProgressState
from shoal._replication.explain import copies_text
from shoal._replication.names import PublishedName
from shoal._replication.reporter import CopiesReporter
from shoal._replication.service import ReplicaService, RunningReplica
from shoal._replication.waiting import MetWish, Waiter, ask, until
from shoal._store.copy_pins import copied_root, find_any_pin
from shoal._store.wrapper_pins import content_of
from shoal.errors import InvalidInput, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.formats import Cid
from shoal_protocol.replication.wishes import Wish


class Replication:
    def __init__(self, service: ReplicaService) -> None:
        self.service, self.reports = service, CopiesReporter(service)

    async def prepare(self, *, is_new_wish: bool) -> None:
        """Raises what a wish would, so that it is known before a long add."""
        running = await self.service.open()
        if is_new_wish:
            running.wisher.require_room()

    async def add_wish(
        self, root: Cid, wanted: int, name: str, manifest: Cid | None = None
    ) -> list[Wish]:
        """For content that is stored here. It replaces only this machine's own earlier wishes."""
        running = await self.service.open()
        _, size = await self.service.copier.measure(root, local=True)
        return await self._spread(running, running.wisher.add(root, wanted, size, name, manifest))

    async def carry_wish(self, name: str, root: Cid, wanted: int | None) -> list[Wish]:
        """For a version that has just been published. With no number, the last one stays."""
        if wanted is None and not await self.service.is_in_use():
            return []
        running = await self.service.open()
        _, size = await self.service.copier.measure(root, local=True)
        return await self._spread(running, running.wisher.carry(name, root, wanted, size))

    async def set_wanted(self, cid: Cid, wanted: int, **fetch: Unpack[FetchOptions]) -> list[Wish]:
        """Replaces every wish for the root that is known. Call `catch_up` first."""
        running = await self.service.open()
        root, table = running.wisher.find(cid), running.driver.replica.view.roots
        if root and table.described_by(root):
            wishes = running.wisher.change(root, wanted)
        elif wanted:
            content, size = await self.service.copier.measure(cid, **fetch)
            manifest = None if content.v1() == cid.v1() else cid
            pin = await find_any_pin(self.service.copier.store, content)
            wishes = running.wisher.add(content, wanted, size, pin.name if pin else "", manifest)
        elif unwanted := running.wisher.unwanted_copies(cid):
            running.wisher.let_go(unwanted, at_once=False)
            wishes = []
        else:
            raise NotFound(f"no copies of {cid} are wanted. `shoal copies` lists what is.")
        return await self._spread(running, wishes)

    async def set_versions(self, name: PublishedName, wanted: int) -> tuple[list[Cid], list[Wish]]:
        """Returns the roots whose wishes have changed, and the new wishes, each newest first."""
        running = await self.service.open()
        standing = running.driver.replica.view.roots.versions(name.series)
        if not (wanted or standing):
            raise NotFound(f"no copies of {name} are wanted. `shoal copies` lists what is.")
        wishes = running.wisher.change_versions(name.series, wanted)
        return [it.cid for it in wishes or standing[::-1]], await self._spread(running, wishes)

    async def _spread(self, running: RunningReplica, wishes: list[Wish]) -> list[Wish]:
        await running.driver.save()
        if running.links:
            running.links.call_all()
        return wishes

    async def hand_on(self) -> int:
        """Returns how many members have been given this node's wishes."""
        driver = (await self.service.open()).driver
        peers = driver.replica.view.peers(-1)
        return len((await ask(driver, peers)).reports)

    async def wait(
        self, wishes: Sequence[Wish], progress: ProgressState, timeout: float, *, is_version: bool
    ) -> MetWish:
        """Returns once all are met, with what became of the first. See `Waiter`."""
        driver, _, explainer, _ = await self.service.open()
        progress.total_bytes, progress.done_bytes, progress.waiting_for = None, 0, "the holders"
        waiter = Waiter(driver, explainer, progress, timeout)
        await self.service.catch_up(timeout)
        met = [await waiter.until_copied(wish, is_version=is_version) for wish in wishes]
        return met[0]

    async def until_handed_over(self, progress: ProgressState, timeout: float) -> None:
        driver, _, explainer, _ = await self.service.open()
        await self.service.catch_up(timeout)
        unsure = "cannot tell whether it is safe to switch this machine off"
        if doubt := await self.reports.why_out_of_date():
            raise Unreachable(f"{unsure}: {doubt}. Try again later.")
        if orphans := self.reports.own_copies(driver)["orphaned"]:
            raise ShoalError(
                f"{unsure}: it holds {copies_text(orphans)} whose wish is unknown. `shoal copies "
                "--withdrawn` lists them. Run `shoal copies set CID N` for each; 0 lets it go."
            )
        pins = await self.service.copier.store.pins()
        pinned = {bytes(content_of(pin.cid).v1()) for pin in pins if not copied_root(pin.cid)}
        waiter = Waiter(driver, explainer, progress, timeout)
        await waiter.until_handed_over(pinned, lambda: self.service.offer.is_retiring)

    async def purge(self, which: Cid | PublishedName | None, timeout: float) -> int:
        """End the grace period of withdrawn copies here: of one root, of one name, or all.
        Returns how many have gone. Call `catch_up` first."""
        driver, _, _, wisher = await self.service.open()
        if not self.service.is_serving:
            raise InvalidInput("only a running node can drop copies. Start `shoal daemon`.")
        wisher.let_go(chosen := wisher.unwanted_copies(which), at_once=True)
        if which is not None and not chosen:
            raise InvalidInput(f"this machine has no withdrawn copy of {which}.")
        inventory, roots = driver.replica.view.inventory, [copy.root for copy in chosen]

        def left() -> int:
            return sum(it in inventory.copies and not it.wanted for it in roots)

        while before := left():
            if not await until(driver, lambda: left() < before, timeout):
                cause = "other members have confirmed that no new wish exists. Too few answer now"
                if any(not it.is_pinned for old in chosen for it in inventory.later_versions(old)):
                    cause = "a newer version, which builds on them, has been fetched"
                raise Stalled(f"{copies_text(before)} will go once {cause}.")
        with driver.acting() as replica:
            for claim in replica.jobs.claims.values():
                if claim.lacks_room:
                    replica.jobs.end_pause(claim)
        return sum(it not in inventory.copies for it in roots)
