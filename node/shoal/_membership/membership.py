"""This node's place in its private swarm: joining it, and changing who else is in it.

A swarm starts *open*: whoever has the swarm key may connect, and the roster only lists who has.
The first removal, or limited invite, *closes* it for good. From then on a node admits only the
members on its roster, guests with a pass, and whoever shows it one of its own invites.

The swarm key never changes. A removed machine can still shake hands, and is refused just after.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress

from shoal._membership.admission import Admission
from shoal._membership.gossip import RosterGossip
from shoal._membership.invitations import Invitations
from shoal._membership.names import MemberNames
from shoal._membership.own_profile import OwnProfile
from shoal._membership.saved import HeldInvite
from shoal._membership.store import RosterStore
from shoal._membership.transfer import RosterTransfers
from shoal._net import Connection, Host
from shoal._runtime import Emitter, Environment, Tasks
from shoal._settings import Settings
from shoal._store.interface import State
from shoal.errors import CorruptData, InvalidInput, NoSpace, ShoalError
from shoal_protocol.membership.invites import InviteToken
from shoal_protocol.membership.messages import Admittance
from shoal_protocol.membership.records import RecordKind, Statement
from shoal_protocol.membership.roster import Roster
from shoal_protocol.wire import PeerId, PeerInfo

MAX_DIALS = 32
FIRST_EXCHANGE_SECONDS = 2.0
CALL_BACK_SECONDS = 1.0
UPKEEP_SECONDS = 3600.0
LAST_SEEN_PRECISION_SECONDS = 60.0
"""A smaller change is not worth a write to disk."""
MAX_LOGGED_CHANGES = 20

log = logging.getLogger("shoal.members")


class Membership:
    def __init__(
        self,
        host: Host,
        state: State,
        settings: Settings,
        env: Environment,
        invite: HeldInvite | None,
        find_peer: Callable[[PeerId], Awaitable[PeerInfo]],
    ) -> None:
        assert settings.swarm_key
        self.store = store = RosterStore(host.key, settings.swarm_key, state, env)
        self.names = MemberNames(store)
        self.own_profile = OwnProfile(store, settings.name, env)
        self.on_left = Emitter[PeerId]()
        """Called for each machine that stops being a member, after it has been disconnected."""
        self._host, self._env, self._find_peer = host, env, find_peer
        self._given_invite = store.invite = invite
        self._tasks = Tasks()
        self._is_online = False

        store.on_change.subscribe(self._roster_changed)  # First, so that nothing more is sent.
        store.on_frozen.subscribe(host.enforce_gate)
        transfers = RosterTransfers(store)
        self._invitations = Invitations(store, env)
        self._gossip = RosterGossip(host, store, transfers, env)
        self._admission = Admission(host, store, self._invitations, transfers, self._gossip)
        host.name_of, host.gate.screen = self.names.of, self._admission
        host.gate.rules.append(self._rule)
        host.on_identified.subscribe(self._enrol_if_unable)
        host.on_connected.subscribe(self._note_seen)
        host.on_disconnected.subscribe(self._note_seen)
        host.on_disconnected.subscribe(self._call_back_if_guest)

    @property
    def roster(self) -> Roster:
        return self.store.roster

    @property
    def exchanges(self) -> int:
        return self._gossip.exchanges

    @property
    def is_guest(self) -> bool:
        return bool(self._given_invite and self._given_invite.as_guest)

    def is_removed_by_a_member(self) -> bool:
        """Whether a member says so. This node's own roster never does."""
        verdicts = self._admission.refused_by.values()
        removers = (it.remover for it in verdicts if it.outcome == Admittance.REMOVED)
        return any(remover in self.roster.members for remover in removers)

    # Starting and stopping

    async def start_offline(self) -> None:
        """A damaged roster must not keep the user from the node's own content."""
        with suppress(CorruptData):
            await self.store.load()

    async def start(self) -> None:
        """Call it before the host listens or dials."""
        await self.store.load()
        self._is_online = True
        self._admission.is_joining = bool(self._given_invite) and self.store.id not in self.roster
        self._gossip.start()
        self._tasks.spawn(self._keep_up())
        if self.store.invite is None:
            self._enrol([self.store.id])
        self.own_profile.keep()

    async def finish_joining(self, earlier_peers: Sequence[PeerId]) -> None:
        """Call it once the bootstrap peers have been tried. Raises InvalidInput if a machine that
        was never in the swarm has been told that its invite is no good.

        `earlier_peers` are those that the DHT had saved. If the repo has had no roster before,
        they are enrolled, so that those that are offline stay in when the swarm is closed.
        """
        store = self.store
        was_joining, self._admission.is_joining = self._admission.is_joining, False
        if was_joining and (fault := self._admission.invite_fault):
            raise InvalidInput(f"cannot join the swarm: {fault}.")
        if store.invite and not self.is_guest:  # It is tried again after a restart.
            store.save_soon()
        self._enrol([store.id])
        if store.is_new and any(peer not in self.roster for peer in earlier_peers):
            await self.call_on_connected(FIRST_EXCHANGE_SECONDS)  # Others may have listed them.
            self._enrol(earlier_peers)
        for connection in self._host.connections():
            self._enrol_if_unable(connection)

    async def close(self) -> None:
        await self._tasks.close()
        await self._gossip.close()
        await self.store.close()

    # Changes. Each is durable when it returns, and spreads in the background.

    async def make_token(self, *, once: bool, lifetime: float | None) -> InviteToken | None:
        """None if the roster has no room for an INVITATION, and the invite can do without."""
        needs_token = once or lifetime or self.roster.is_closed or self.store.sole_trusted_peer
        try:
            await self.require_member()
            token = self._invitations.make(once=once, lifetime=lifetime)
        except (InvalidInput, NoSpace):
            if needs_token:
                raise
            return None
        await self.store.save()
        return token

    async def add(self, peers: Iterable[PeerId]) -> None:
        await self.require_member()
        new = [peer for peer in dict.fromkeys(peers) if peer not in self.roster.members]
        self.store.sign(Statement(RecordKind.ADMIT, [peer]) for peer in new)
        await self.store.save()

    async def remove(self, peers: Sequence[PeerId]) -> None:
        """With no peers, it only ends all invites. If the save fails, it is in force all the same,
        and spreads, for as long as the node runs."""
        await self.require_member()
        self.store.sign_removal(peers)
        await self.store.save()

    async def require_member(self) -> None:
        await self.store.load()
        if self.is_guest:
            raise InvalidInput("this node is only a guest of the swarm. Do that on a member.")
        if not self.store.is_member:
            why = self._host.exclusion or self._host.bootstrap_failure
            raise InvalidInput(
                "this machine is not a member of its swarm yet"
                + (f": {why}." if why else ". Start its daemon with `--join` and a new invite.")
            )

    # Calling on members

    async def call_on_connected(self, timeout: float) -> None:
        await self._call_on(lambda: [it.peer for it in self._host.connections()], timeout)

    async def call_on_members(self, timeout: float) -> dict[PeerId, bool]:
        """Dial every other member, and merge rosters with it.

        Returns those that answered in time, and for each whether it now enforces all that this
        node does. Kubo and Shoal's first release never do.
        """
        return await self._call_on(lambda: self.roster.members, timeout)

    async def _call_on(
        self, peers: Callable[[], Iterable[PeerId]], timeout: float
    ) -> dict[PeerId, bool]:
        answered: dict[PeerId, bool] = {}
        called, dials = {self.store.id}, asyncio.Semaphore(MAX_DIALS)

        def call_the_rest() -> None:
            for peer in [each for each in peers() if each not in called]:
                called.add(peer)
                calls.create_task(call(peer))

        async def call(peer: PeerId) -> None:
            with suppress(ShoalError):
                if not self._host.connection(peer):
                    async with dials:
                        await self.dial(peer)
                if self._gossip.keeps_roster(peer) and (
                    theirs := await self._gossip.exchange(peer)
                ):
                    answered[peer] = self.roster.closings_are_in(theirs.landmarks)
                    call_the_rest()  # It may have told us of more members.
                else:
                    await self._host.ping(peer)
                    answered[peer] = False

        with suppress(TimeoutError):
            async with asyncio.timeout(timeout), asyncio.TaskGroup() as calls:
                call_the_rest()
        return answered

    async def dial(self, peer: PeerId) -> None:
        with suppress(ShoalError):
            await self._host.connect(peer)
        if not self._host.connection(peer):
            await self._host.connect(*await self._find_peer(peer))

    # Following the roster

    def _rule(self, peer: PeerId) -> str | None:
        """It is not dialled. It may still call, to be told why, or to show that it is back."""
        return "it is no longer a member of the swarm" if peer in self.roster.former else None

    def _roster_changed(self, old: Roster) -> None:
        roster = self.roster
        left = [peer for peer in roster.former if peer not in old.former]
        if left or roster.closings > old.closings:
            self._host.enforce_gate()
        for peer in left:
            self.on_left.emit(peer)
        for peer in [each for each in left if each in old.members][:MAX_LOGGED_CHANGES]:
            remover = self._host.label(roster.ender_of(peer).signer)
            how = "removed" if roster.removal_of(peer) else "left out"
            log.info("%s has been %s by %s", self._host.label(peer), how, remover)
        if self._is_online:
            asyncio.get_running_loop().call_soon(self.own_profile.keep)

    def _enrol(self, peers: Iterable[PeerId]) -> None:
        """While the swarm is open, list these machines. This node must be first."""
        store, invite = self.store, self.store.invite
        if self.roster.is_closed or self.is_guest or store.sole_trusted_peer:
            return
        new = [peer for peer in dict.fromkeys(peers) if peer not in self.roster]
        with suppress(NoSpace):  # The swarm is open, so they can connect all the same.
            if new == [store.id]:
                store.sign([Statement(RecordKind.ENROL, new, inviter=invite and invite.inviter)])
            elif store.is_member:
                store.sign(Statement(RecordKind.ENROL, [peer]) for peer in new)

    def _enrol_if_unable(self, connection: Connection) -> None:
        """Kubo and Shoal's first release cannot enrol themselves. A Shoal node that listens nowhere
        is left out: it is a guest, or a command."""
        is_passing = connection.agent.startswith("shoal/") and not connection.claimed_addrs
        if connection.identified and not (is_passing or self._gossip.keeps_roster(connection.peer)):
            self._enrol([connection.peer])

    def _call_back_if_guest(self, connection: Connection) -> None:
        """A member drops its guests at a removal without a word. A new call gets the reason."""

        async def call_back() -> None:
            await asyncio.sleep(CALL_BACK_SECONDS)
            with suppress(ShoalError):
                await self._host.connect(connection.peer)

        is_ours_to_end = connection.relayed and connection.outbound  # It may have been idle.
        if self.is_guest and connection.peer in self.roster.members and not is_ours_to_end:
            self._tasks.spawn(call_back())

    def _note_seen(self, connection: Connection) -> None:
        store, at = self.store, self._env.wall_time()
        if connection.peer in self.roster and not self.is_guest:
            if abs(at - store.last_seen.get(connection.peer, 0.0)) > LAST_SEEN_PRECISION_SECONDS:
                store.touch()
            store.last_seen[connection.peer] = at

    async def _keep_up(self) -> None:
        """None of this sends anything."""
        while True:
            await asyncio.sleep(UPKEEP_SECONDS)
            if self._invitations.drop_lapsed_passes():
                self._host.enforce_gate()
            for connection in self._host.connections():
                self._note_seen(connection)
            with suppress(ShoalError):
                await self.store.save()
