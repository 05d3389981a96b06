"""Starts this node's replica when it is needed, and keeps it in step with the roster.

Nothing is loaded, dialled or written until this node or another member offers space, or somebody
wishes for copies.
"""

import asyncio
import logging
from typing import NamedTuple

from shoal._membership.membership import Membership
from shoal._net import Host, Stream
from shoal._replication.copier import Copier
from shoal._replication.driver import ReplicaDriver
from shoal._replication.explain import Explainer
from shoal._replication.links import CopyLinks
from shoal._replication.own_offer import OwnOffer
from shoal._replication.waiting import ask, until
from shoal._replication.wishing import Wisher
from shoal._runtime import Environment, Tasks, now
from shoal._settings import MIB, Settings
from shoal._store.interface import State
from shoal._units import format_size
from shoal.errors import InvalidInput, ShoalError
from shoal_protocol.membership.profiles import NO_OFFER
from shoal_protocol.replication.messages import PROTOCOL
from shoal_protocol.wire import PeerId

ROSTER_SECONDS = 2.0
CALL_SECONDS = 3.0
"""How long a user waits for holders that are not linked."""

log = logging.getLogger("shoal.copies")


class RunningReplica(NamedTuple):
    driver: ReplicaDriver
    links: CopyLinks | None
    """None while the node is offline."""
    explainer: Explainer
    wisher: Wisher


class ReplicaService:
    def __init__(
        self,
        host: Host,
        membership: Membership,
        copier: Copier,
        state: State,
        settings: Settings,
        env: Environment,
    ) -> None:
        self._host, self._membership, self.copier = host, membership, copier
        self._settings, self._env = settings, env
        swarm = membership.store.swarm.hex()[:8]
        self._table = state.table(f"copies-{swarm}")
        self.offer = OwnOffer(state, f"offer-{swarm}")
        self._running: RunningReplica | None = None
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
        await self.offer.load(self._settings)
        self._membership.own_profile.set_offer(self.offer.in_force)
        if 0 < self.offer.size < MIB:
            log.warning("the offer is only %s. Is a unit missing?", format_size(self.offer.size))
        self._host.handle(PROTOCOL, self._accept)
        if self.offer.size or self._has_holders() or await self._table.exists():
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

    async def _open(self) -> RunningReplica:
        async with self._opening:
            if self._is_closed:
                raise ShoalError("the node is stopping.")
            if self._running is None:
                host = self._host
                driver = ReplicaDriver(host.id, self._table, self.copier, self._settings, self._env)
                try:
                    await driver.open(is_active=self._is_serving)
                except BaseException:
                    await self._table.close()
                    raise
                links = CopyLinks(host, self._membership, driver) if self._is_online else None
                explainer = Explainer(driver.replica.view, host.name_of)
                self._running = RunningReplica(driver, links, explainer, Wisher(driver, self._env))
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
        own_offer = self.offer.in_force if self._is_serving and store.is_member else NO_OFFER
        with running.driver.acting() as replica:
            replica.set_members(members, own_offer)
        if running.links:
            running.links.follow_members()

    async def _open_in_background(self) -> None:
        try:
            await self._open()
        except ShoalError as error:
            log.error("%s", error)

    async def open(self) -> RunningReplica:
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
        driver, links, *_ = await self.open()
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

    async def set_retiring(self, is_retiring: bool) -> None:
        await self.open()
        if not self._is_serving:
            raise InvalidInput("only a running node can hand copies over. Start `shoal daemon`.")
        await self.offer.set_retiring(is_retiring)
        self._membership.own_profile.set_offer(self.offer.in_force)
        self._follow_roster()

    async def notice_damage(self) -> None:
        """The store has been found to lack blocks."""
        if self._running and self._is_serving:
            with self._running.driver.acting() as replica:
                replica.suspect_damage()
