"""The roster and the profiles that this node holds, and which changes to them it takes.

A change takes effect at once, and is saved just after. Whoever must know that it is durable
awaits `save`.

Three rules decide whether a peer's records are merged, beyond the roster's own:

- The peer is a member, before the merge or after it. So a removed machine is not heard, and a
  member that was away can be shown that a newcomer belongs.
- The merge leaves this node a member. A machine never adopts its own removal: if a thief has
  removed every machine, their owner can still start from one of them to put the swarm right.
- The roster stays within its limit. If records with a removal do not fit, this node can never hold
  that removal, and so can never again tell whom it bars. The node is then *frozen*: it removes
  the members that those records put out, and admits nobody new, for good. So filling the roster
  neither keeps a machine in nor lets one in.

A member whose records fail the last two rules has *diverged*, and the two refuse each other until
their rosters can be merged. Otherwise one of them could miss a removal, and still pass on all that
the other gives it.
"""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress

from shoal._membership.saved import SavedMembership
from shoal._runtime import Emitter, Environment, put_bounded
from shoal._store.interface import State
from shoal.errors import NoSpace
from shoal_protocol.membership.messages import DIGEST_BYTES, RosterSummary
from shoal_protocol.membership.profiles import (
    MemberProfile,
    read_profile,
)
from shoal_protocol.membership.records import (
    MAX_SUBJECTS,
    RecordKind,
    RosterRecord,
    Statement,
    read_record,
    swarm_id,
)
from shoal_protocol.membership.roster import MAX_RECORDS, Roster
from shoal_protocol.wire import PeerId, PrivateKey

ROSTER_FULL = (
    f"the swarm's roster is full: it holds {MAX_RECORDS:,} records at most. Members can still be "
    "removed. To admit more machines, start a new swarm."
)

log = logging.getLogger("shoal.members")


class RosterStore(SavedMembership):
    def __init__(self, key: PrivateKey, swarm_key: bytes, state: State, env: Environment) -> None:
        super().__init__(swarm_id(swarm_key), state)
        self.key, self.id, self._env = key, key.peer_id, env
        self.diverged: dict[PeerId, None] = {}
        self.on_change = Emitter[Roster]()
        """Called with the roster as it was, when that or a profile has changed."""
        self.on_frozen = Emitter[()]()
        self.on_diverged = Emitter[PeerId, Roster]()
        """Called with the peer, and the roster as it would be with that peer's records."""

    @property
    def is_member(self) -> bool:
        return self.id in self.roster.members

    @property
    def sole_trusted_peer(self) -> PeerId | None:
        """A newcomer to a closed swarm has no roster, or an old one, and a removed machine could
        offer it a false one. So until its inviter has admitted it, it trusts nobody else."""
        invite = self.invite
        if invite is None or self.is_member:
            return None
        is_waiting = self.awaits_pass if invite.as_guest else invite.token and invite.token.closed
        return invite.inviter if is_waiting else None

    def trusts(self, peer: PeerId) -> bool:
        """Whether the peer is a member, or needs to be none."""
        is_cut_off = self.is_shut_out or (self.is_frozen and not self.is_member)
        if is_cut_off or peer in self.roster.former:
            return False
        if inviter := self.sole_trusted_peer:
            return peer == inviter
        return peer in self.roster.members or not self.roster.is_closed

    @property
    def digest(self) -> bytes:
        everything = self.roster.digest + b"".join(self.profiles.digests())
        return hashlib.sha256(everything).digest()[:DIGEST_BYTES]

    def summary(self) -> RosterSummary:
        return RosterSummary(self.digest, self.roster.landmarks(), self.profiles.digests())

    # Changes

    def sign(self, statements: Iterable[Statement]) -> None:
        """Add records of our own. Raises NoSpace, and adds none, if the roster is full."""
        extended = self.roster.extended(self.key, self.swarm, statements)
        if not extended.is_within_limit or self._adds_members_while_frozen(extended):
            raise NoSpace(ROSTER_FULL)
        self._change(extended, ())

    def sign_removal(self, peers: Sequence[PeerId]) -> None:
        """This never lacks room. Some is set aside for each member, and for ending the invites,
        and a removal that does neither would change nothing."""

        def sign(named: Sequence[PeerId]) -> None:
            starts = range(0, max(1, len(named)), MAX_SUBJECTS)
            self.sign(Statement(RecordKind.REMOVE, named[n : n + MAX_SUBJECTS]) for n in starts)

        try:
            sign(peers)
        except NoSpace:
            with suppress(NoSpace):
                sign([peer for peer in peers if peer in self.roster.members])

    def _adds_members_while_frozen(self, roster: Roster) -> bool:
        return self.is_frozen and not roster.members.keys() <= self.roster.members.keys()

    def put_profile(self, profile: MemberProfile) -> None:
        self._change(self.roster, [profile])

    async def merge(
        self, sender: PeerId, encoded_records: Sequence[bytes], encoded_profiles: Sequence[bytes]
    ) -> None:
        """Take all of a peer's records, or none. Raises FormatError if one is not valid."""
        if not (encoded_records or encoded_profiles):
            self.diverged.pop(sender, None)
            return
        records, profiles = await self._env.offload(self._verify, encoded_records, encoded_profiles)
        new = self.roster.merged(records)
        proves_itself = sender in new.members and not (self.sole_trusted_peer or self.is_frozen)
        if not (self.trusts(sender) or proves_itself):
            log.debug("ignored the records of %s, which is not a member", sender)
        elif self.is_member and self.id not in new.members:
            put_bounded(self.diverged, sender, None, MAX_RECORDS)
            self._follow_removals_of_others(new, sender)
            self.on_diverged.emit(sender, new)
        elif new.is_within_limit and not self._adds_members_while_frozen(new):
            self.diverged.pop(sender, None)
            self._change(new, profiles)
        else:
            log.warning("the roster is full, so the records from %s were not merged", sender)
            if new.closings > self.roster.closings:
                self._freeze(new)
            if self.roster.is_closed:
                put_bounded(self.diverged, sender, None, MAX_RECORDS)
                self.on_diverged.emit(sender, new)

    def _follow_removals_of_others(self, unmerged: Roster, sender: PeerId) -> None:
        """A thief can make this node's admission rest on its own, so that removing the thief puts
        this node out too. That removal must hold here all the same. Records that name this node
        are another matter: see the second rule."""
        members = self.roster.members
        news = unmerged.records[len(self.roster.records) :]
        removals = [it for it in news if it.says.kind == RecordKind.REMOVE]
        if not any(self.id in removal.says.subjects for removal in removals):
            named = (peer for it in removals if it.signer in members for peer in it.says.subjects)
            if out := [peer for peer in dict.fromkeys(named) if peer in members and peer != sender]:
                self.sign_removal(out)

    def _freeze(self, unmerged: Roster) -> None:
        was_frozen, self.is_frozen = self.is_frozen, True
        out = [peer for peer in self.roster.members if peer not in unmerged.members]
        if self.is_member and (out or not self.roster.is_closed):
            self.sign_removal(out)
        if not was_frozen:
            self.save_soon()
            self.on_frozen.emit()

    def _verify(
        self, records: Sequence[bytes], profiles: Sequence[bytes]
    ) -> tuple[list[RosterRecord], list[MemberProfile]]:
        return (
            [read_record(each, self.swarm) for each in records],
            [read_profile(each, self.swarm) for each in profiles],
        )

    def _change(self, roster: Roster, profiles: Iterable[MemberProfile]) -> None:
        old, self.roster = self.roster, roster
        newer = [self.profiles.add(each) for each in profiles if each.member in roster]
        if roster is not old or any(newer):
            # A guest of an open swarm has nothing to remember, and a sync would delay its fetch.
            if roster.is_closed or not (self.invite and self.invite.as_guest):
                self.save_soon()
            self.on_change.emit(old)
