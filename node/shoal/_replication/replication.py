"""This node's part in keeping the swarm's copies, as the operations see it.

Nothing is loaded, dialled or written until it is needed: until this node or another member offers
space, or somebody wishes for copies.
"""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple, Unpack

from shoal._exchange.session_state import FetchOptions
from shoal._membership.membership import Membership
from shoal._net import Host, Stream
from shoal._progress import ProgressState
from shoal._replication.copier import Copier
from shoal._replication.driver import ReplicaDriver
from shoal._replication.explain import Explainer
from shoal._replication.links import CopyLinks
from shoal._replication.own_offer import OwnOffer
from shoal._replication.reports import CopiesInfo, CopiesSummary, OwnCopies
from shoal._replication.waiting import Waiter, ask, until
from shoal._replication.wishing import Wisher
from shoal._runtime import Environment, Tasks, now
from shoal._settings import Settings
from shoal._store.copy_pins import copied_root
from shoal._store.interface import PinRecord, State
from shoal.errors import InvalidInput, ShoalError
from shoal_protocol.formats import Cid
from shoal_protocol.membership.profiles import NO_OFFER
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.messages import PROTOCOL
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.shortage import is_unavailable
from shoal_protocol.replication.wishes import Wish
from shoal_protocol.wire import PeerId

ROSTER_SECONDS = 2.0
CALL_SECONDS = 3.0
"""How long a report waits for holders that are not linked."""
SHORTEST_SHOWN = 10
CAUSES_COUNTED = 1000

log = logging.getLogger("shoal.copies")


class _Running(NamedTuple):
    driver: ReplicaDriver
    links: CopyLinks | None
    """None while the node is offline."""
    explainer: Explainer
    wisher: Wisher


class Replication:
    def __init__(
        self,
        host: Host,
        membership: Membership,
        copier: Copier,
        state: State,
        settings: Settings,
        env: Environment,
    ) -> None:
        self._host, self._membership, self._copier = host, membership, copier
        self._settings, self._env = settings, env
        swarm = membership.store.swarm.hex()[:8]
        self._table = state.table(f"copies-{swarm}")
        self._offer = OwnOffer(state, f"offer-{swarm}")
        self._running: _Running | None = None
        self._opening = asyncio.Lock()
        self._is_online = self._is_serving = self._is_closed = False
        self._tasks = Tasks()

    @property
    def is_serving(self) -> bool:
        """Whether the node stays, as a daemon does. One that a command starts holds no copies."""
        return self._is_serving

    async def start(self, *, online: bool) -> None:
        self._is_online = online
        self._is_serving = online and bool(self._settings.listen) and not self._membership.is_guest
        self._membership.store.on_change.subscribe(lambda _: self._follow_roster())
        if not self._is_serving:
            return
        await self._offer.load(self._settings)
        self._membership.own_profile.set_offer(self._offer.in_force)
        self._host.handle(PROTOCOL, self._accept)
        if self._offer.size or self._has_holders() or await self._table.exists():
            await self._open()

    async def close(self) -> None:
        self._is_closed = True
        await self._tasks.close()
        async with self._opening:
            if running := self._running:
                self._running = None
                if running.links:
                    await running.links.close()
                await running.driver.close()

    async def _open(self) -> _Running:
        async with self._opening:
            if self._is_closed:
                raise ShoalError("the node is stopping.")
            if self._running is None:
                host = self._host
                driver = ReplicaDriver(
                    host.id, self._table, self._copier, self._settings, self._env
                )
                try:
                    await driver.open(is_active=self._is_serving)
                except BaseException:
                    await self._table.close()
                    raise
                links = CopyLinks(host, self._membership, driver) if self._is_online else None
                explainer = Explainer(driver.replica.view, host.name_of)
                self._running = _Running(driver, links, explainer, Wisher(driver, self._env))
                self._follow_roster()
            return self._running

    async def _accept(self, stream: Stream) -> None:
        if stream.peer not in self._membership.roster.members:
            stream.reset()
        elif links := (await self._open()).links:
            await links.accept(stream)

    def _has_holders(self) -> bool:
        store = self._membership.store
        return any(it.offer.size and it.member in store.roster.members for it in store.profiles)

    def _follow_roster(self) -> None:
        if (running := self._running) is None:
            if self._is_serving and not self._opening.locked() and self._has_holders():
                self._tasks.spawn(self._open_in_background())
            return
        store = self._membership.store
        profiles = ((peer, store.profiles.get(peer)) for peer in [store.id, *store.roster.members])
        members = {peer: profile.offer if profile else NO_OFFER for peer, profile in profiles}
        own_offer = self._offer.in_force if self._is_serving and store.is_member else NO_OFFER
        with running.driver.acting() as replica:
            replica.set_members(members, own_offer)
        if running.links:
            running.links.follow_members()

    async def _open_in_background(self) -> None:
        try:
            await self._open()
        except ShoalError as error:
            log.error("%s", error)

    async def _open_for_user(self) -> _Running:
        if self._membership.is_guest:
            raise InvalidInput("this node is only a guest of the swarm. Do that on a member.")
        await self._membership.store.load()
        return await self._open()

    async def is_in_use(self) -> bool:
        """Whether this node knows of any holder or wish. It is cheap to ask."""
        if self._membership.is_guest:
            return False
        return bool(self._running) or self._has_holders() or await self._table.exists()

    async def catch_up(self, timeout: float) -> list[PeerId]:
        """Call on every holder, and learn what they know. Returns those that are linked, but did
        not answer."""
        driver, links, *_ = await self._open_for_user()
        if links is None:
            return []
        began, view = now(), driver.replica.view
        await self._membership.call_on_connected(min(timeout, ROSTER_SECONDS))
        links.call_all()
        await until(driver, lambda: not links.unsettled(began), min(timeout, CALL_SECONDS))
        silent = list((await ask(driver, view.peers(-1))).unanswered)
        links.probe(silent)
        await until(driver, lambda: not driver.replica.wish_sync.is_busy, timeout)
        return silent

    # Wishes. Each is durable here when the call returns, and spreads in the background.

    async def prepare(self, *, is_new_wish: bool) -> None:
        """Raises what a wish would, so that it is known before a long add."""
        running = await self._open_for_user()
        if is_new_wish:
            running.wisher.require_room()

    async def add_wish(
        self, root: Cid, wanted: int, name: str, manifest: Cid | None = None
    ) -> list[Wish]:
        """For content that is stored here. It replaces only this machine's own earlier wishes."""
        running = await self._open_for_user()
        _, size = await self._copier.measure(root, local=True)
        return await self._spread(running, running.wisher.add(root, wanted, size, name, manifest))

    async def carry_wish(self, name: str, root: Cid, wanted: int | None) -> list[Wish]:
        """For a version that has just been published. With no number, the last one stays."""
        if wanted is None and not await self.is_in_use():
            return []
        running = await self._open_for_user()
        _, size = await self._copier.measure(root, local=True)
        return await self._spread(running, running.wisher.carry(name, root, wanted, size))

    async def set_wanted(self, cid: Cid, wanted: int, **fetch: Unpack[FetchOptions]) -> list[Wish]:
        """Replaces every wish for the root that is known. Call `catch_up` first."""
        running = await self._open_for_user()
        root = running.wisher.find(cid)
        if wanted and not (root and root.wishes):
            content, size = await self._copier.measure(cid, **fetch)
            manifest = None if content.v1() == cid.v1() else cid
            pin = await self._copier.find_any_pin(content)
            wishes = running.wisher.add(content, wanted, size, pin.name if pin else "", manifest)
        else:
            wishes = running.wisher.change(cid, wanted)
        return await self._spread(running, wishes)

    async def _spread(self, running: _Running, wishes: list[Wish]) -> list[Wish]:
        await running.driver.save()
        if running.links:
            running.links.call_all()
        return wishes

    async def hand_on(self) -> int:
        """Returns how many members have been given this node's wishes."""
        driver = (await self._open_for_user()).driver
        peers = driver.replica.view.peers(-1)
        return len((await ask(driver, peers)).reports)

    async def wait(
        self, wishes: Sequence[Wish], progress: ProgressState, timeout: float
    ) -> list[PeerId]:
        """Returns the holders of the first wish, once all are met. See `Waiter`."""
        driver, _, explainer, _ = await self._open_for_user()
        progress.total_bytes, progress.done_bytes, progress.waiting_for = None, 0, "the holders"
        await self.catch_up(timeout)
        waiter = Waiter(driver, explainer, progress, timeout)
        holders = [await waiter.until_copied(wish) for wish in wishes]
        return holders[0]

    # This machine

    async def set_retiring(self, is_retiring: bool) -> None:
        await self._open_for_user()
        if not self._is_serving:
            raise InvalidInput("only a running node can hand copies over. Start `shoal daemon`.")
        await self._offer.set_retiring(is_retiring)
        self._membership.own_profile.set_offer(self._offer.in_force)
        self._follow_roster()

    async def until_handed_over(self, progress: ProgressState, timeout: float) -> None:
        driver, _, explainer, _ = await self._open_for_user()
        await self.catch_up(timeout)
        await Waiter(driver, explainer, progress, timeout).until_handed_over()

    async def notice_damage(self) -> None:
        """The store has been found to lack blocks."""
        if self._running and self._is_serving:
            with self._running.driver.acting() as replica:
                replica.suspect_damage()

    # Reports, of what is known now

    async def info(self, cid: Cid, silent: Sequence[PeerId] = ()) -> CopiesInfo:
        running = await self._open_for_user()
        root = running.wisher.find(cid)
        info = running.explainer.info(root or Root(bytes(cid.v1())), silent)
        return info if root and root.wishes else {**info, "cid": str(cid)}

    async def roots_named(self, name: str) -> list[Cid]:
        roots = (await self._open_for_user()).explainer.wanted_roots()
        named = (root for root in roots if any(wish.name == name for wish in root.wishes))
        return [root.wishes[0].cid for root in named] if name else []

    async def obstacle(self, wish: Wish) -> str | None:
        """Why the wish cannot be met for now, if that is known already."""
        return (await self._open_for_user()).explainer.obstacle(wish)

    async def why_out_of_date(self) -> str | None:
        replica = (await self._open_for_user()).driver.replica
        machines = replica.view.machines
        if machines.present == OWN_BIT and machines.offering & ~OWN_BIT:
            return "no holder answers"
        return "wishes are still arriving" if replica.wish_sync.is_catching_up else None

    async def pins_without_wish(self) -> list[PinRecord]:
        """The user's own."""
        wisher = (await self._open_for_user()).wisher
        pins = (pin for pin in await self._copier.store.pins() if not copied_root(pin.cid))
        return [pin for pin in pins if not ((root := wisher.find(pin.cid)) and root.wanted)]

    async def infos(
        self, short: bool, withdrawn: bool, silent: Sequence[PeerId]
    ) -> list[CopiesInfo]:
        driver, _, explainer, _ = await self._open_for_user()
        if withdrawn:
            known = driver.replica.view.roots.by_key.values()
            roots = [root for root in known if root.whole and not root.wanted]
        else:
            roots = explainer.wanted_roots()
        infos = []
        for number, root in enumerate(roots, 1):
            if (info := explainer.info(root, silent))["shortage"] or not short:
                infos.append(info)
            if number % 1000 == 0:
                await asyncio.sleep(0)
        return infos

    async def summary(self) -> CopiesSummary | None:
        """None if the swarm has no holder and no wish."""
        if not await self.is_in_use():
            return None
        driver, _, explainer, _ = await self._open_for_user()
        short = explainer.short_roots(wanted := explainer.wanted_roots())
        return {
            "wanted": len(wanted),
            "short": len(short),
            "unavailable": sum(is_unavailable(driver.replica.view, root) for root in short),
            "causes": explainer.causes(short[:CAUSES_COUNTED]),
            "shortest": list(map(explainer.info, explainer.fewest_first(short, SHORTEST_SHOWN))),
            "holders": explainer.holders(),
            "here": self._own_copies(driver),
        }

    def _own_copies(self, driver: ReplicaDriver) -> OwnCopies:
        view = driver.replica.view
        copies = [copy for copy in view.inventory.copies.values() if copy.is_pinned]
        offer = view.own.offer if self._is_serving else view.machines.members[view.own.id]
        return {
            "offer": offer.size,
            "zone": offer.zone or None,
            "used": view.inventory.used,
            "count": len(copies),
            "damaged": sum(claim.copy.is_pinned for claim in driver.replica.jobs.claims.values()),
            "withdrawn": sum(copy.withdrawn_at is not None for copy in copies),
            "orphaned": sum(copy.is_orphan for copy in copies),
            "retiring": self._offer.is_retiring,
            "fetched_bytes": self._copier.fetched_bytes,
            "save_failure": driver.save_failure or None,
        }
