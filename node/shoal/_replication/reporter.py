"""Answers questions about the copies, from what this node knows now. It calls no peer."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from shoal._replication import names
from shoal._replication.driver import ReplicaDriver
from shoal._replication.reports import CopiesInfo, CopiesSummary, HolderInfo, OwnCopies
from shoal._replication.service import ReplicaService
from shoal._store.copy_pins import copied_root
from shoal._store.interface import PinRecord
from shoal._store.wrapper_pins import content_of, direct_root
from shoal_protocol.formats import Cid
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.shortage import has_no_copy_elsewhere, is_unavailable
from shoal_protocol.replication.wishes import Wish, series_of
from shoal_protocol.wire import PeerId

SHORTEST_SHOWN = 10
CAUSES_COUNTED = 1000


class CopiesReporter:
    def __init__(self, service: ReplicaService) -> None:
        self._service = service

    async def info(self, cid: Cid, silent: Sequence[PeerId] = ()) -> CopiesInfo:
        running = await self._service.open()
        root = running.wisher.find(cid)
        info = running.explainer.info(root or Root(bytes(cid.v1())), silent)
        return info if root and root.key != bytes(cid.v1()) else {**info, "cid": str(cid)}

    async def roots_named(self, name: str) -> list[Cid]:
        return names.roots_named((await self._service.open()).driver.replica.view, name)

    async def meaning_of(self, name: str) -> Cid | names.PublishedName | None:
        return names.meaning_of((await self._service.open()).driver.replica.view, name)

    async def obstacle(self, wish: Wish) -> str | None:
        """Why the wish cannot be met for now, if that is known already."""
        return (await self._service.open()).explainer.obstacle(wish)

    async def why_out_of_date(self) -> str | None:
        replica = (await self._service.open()).driver.replica
        machines = replica.view.machines
        if machines.present == OWN_BIT and machines.offering & ~OWN_BIT:
            return "no holder answers"
        return "wishes are still arriving" if replica.wish_sync.is_catching_up else None

    async def pins_without_wish(self) -> list[PinRecord]:
        """All but the swarm's copies, each under its content's CID."""
        wisher = (await self._service.open()).wisher
        stored = await self._service.copier.store.pins()
        pins = (replace(pin, cid=content_of(pin.cid)) for pin in stored if not copied_root(pin.cid))
        return [pin for pin in pins if not ((root := wisher.find(pin.cid)) and root.wanted)]

    async def uncopied(self, *, pinned: bool) -> list[Wish]:
        """The wishes for short roots that have no copy on another machine, and that are, or are
        not, pinned here."""
        if not await self._service.is_in_use():
            return []
        view = (await self._service.open()).driver.replica.view
        roots = [it for it in view.roots.by_key.values() if has_no_copy_elsewhere(view, it)]
        pins = await self._service.copier.store.pins() if roots else []
        keys = {bytes(content_of(pin.cid).v1()) for pin in pins if not direct_root(pin.cid)}
        return [wish for root in roots if (root.key in keys) == pinned for wish in root.wishes]

    async def has_versions(self, name: str) -> bool:
        """Whether a version of this name has a wish, or has lately had one."""
        view = (await self._service.open()).driver.replica.view
        return bool(view.roots.versions(series_of(view.own.id, name))) or await self.had_copies(
            name
        )

    async def had_copies(self, name: str) -> bool:
        if not await self._service.is_in_use():
            return False
        return (await self._service.open()).wisher.had_copies(name)

    async def ends_versions(self, cid: Cid) -> bool:
        """Whether the wish for this root was the last for its name, and has been withdrawn."""
        running = await self._service.open()
        root, table = running.wisher.find(cid), running.driver.replica.view.roots
        former = table.former.get(root, ()) if root else ()
        return any(it.series and not table.newest_version(it.series) for it in former)

    async def infos(
        self, short: bool, withdrawn: bool, silent: Sequence[PeerId]
    ) -> list[CopiesInfo]:
        explainer = (await self._service.open()).explainer
        roots = explainer.withdrawn_roots() if withdrawn else explainer.wanted_roots()
        infos = []
        for number, root in enumerate(roots, 1):
            if (info := explainer.info(root, silent))["shortage"] or not short:
                infos.append(info)
            if number % 1000 == 0:
                await asyncio.sleep(0)
        return infos

    async def holders(self) -> list[HolderInfo]:
        """With the machines that offer no space any more, and still have copies."""
        return (await self._service.open()).explainer.holders(with_former=True)

    async def summary(self) -> CopiesSummary | None:
        """None if the swarm has no holder and no wish."""
        if not await self._service.is_in_use():
            return None
        driver, _, explainer, _ = await self._service.open()
        short = explainer.short_roots(wanted := explainer.wanted_roots())
        return {
            "wanted": len(wanted),
            "short": len(short),
            "unavailable": sum(is_unavailable(driver.replica.view, root) for root in short),
            "causes": explainer.causes(short[:CAUSES_COUNTED]),
            "shortest": list(map(explainer.info, explainer.fewest_first(short, SHORTEST_SHOWN))),
            "holders": explainer.holders(),
            "here": self.own_copies(driver),
        }

    def own_copies(self, driver: ReplicaDriver) -> OwnCopies:
        view = driver.replica.view
        copies = [copy for copy in view.inventory.copies.values() if copy.is_pinned]
        offer = view.own.offer if self._service.is_serving else view.machines.members[view.own.id]
        return {
            "offer": offer.size,
            "zone": offer.zone or None,
            "used": view.inventory.used,
            "count": len(copies),
            "damaged": sum(claim.copy.is_pinned for claim in driver.replica.jobs.claims.values()),
            "withdrawn": sum(copy.withdrawn_at is not None for copy in copies),
            "orphaned": sum(copy.is_orphan for copy in copies),
            "retiring": self._service.offer.is_retiring,
            "fetched_bytes": self._service.copier.fetched_bytes,
            "save_failure": driver.store_failure or driver.save_failure or None,
        }
