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

import asyncio
import hashlib
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from shoal._runtime import Emitter, Environment, Tasks, put_bounded
from shoal._store.interface import State
from shoal.errors import CorruptData, InvalidInput, NoSpace, ShoalError
from shoal_protocol import FormatError, schema
from shoal_protocol.membership.invites import InviteToken
from shoal_protocol.membership.messages import DIGEST_BYTES, RosterSummary
from shoal_protocol.membership.profiles import (
    MemberProfile,
    Profiles,
    read_profile,
    read_saved_profile,
)
from shoal_protocol.membership.records import (
    MAX_SUBJECTS,
    RecordKind,
    RosterRecord,
    Statement,
    read_record,
    read_saved_record,
    swarm_id,
)
from shoal_protocol.membership.roster import MAX_RECORDS, Roster
from shoal_protocol.wire import PeerId, PrivateKey

SAVE_RETRY_SECONDS = 10.0
MAX_REDEEMED = 64
ROSTER_FULL = (
    f"the swarm's roster is full: it holds {MAX_RECORDS:,} records at most. Members can still be "
    "removed. To admit more machines, start a new swarm."
)

_CHECKSUM_BYTES = 32
_Sighting = schema.define("MemberSighting", member=(1, "bytes"), at=(2, "double"))
_InviteUse = schema.define(
    "InviteUse", nonce=(1, "bytes"), machine=(2, "bytes"), invitation=(3, "bytes")
)
_Document = schema.define(
    "RosterDocument",
    records=(1, schema.Repeated("bytes")),
    profiles=(2, schema.Repeated("bytes")),
    last_seen=(3, schema.Repeated(_Sighting)),
    invite_uses=(4, schema.Repeated(_InviteUse)),
    inviter=(5, "bytes"),
    token=(6, "bytes"),
    name=(7, "bytes"),
    is_frozen=(8, "bool"),
    dead_token=(9, "bytes"),
    why_dead=(10, "bytes"),
)

log = logging.getLogger("shoal.members")


class HeldInvite(NamedTuple):
    """An invite that this node was given."""

    inviter: PeerId
    token: InviteToken | None
    """An invite of Shoal's first release has none."""
    as_guest: bool = False


class InviteUse(NamedTuple):
    """A machine has used one of this node's one-time invites."""

    machine: PeerId
    invitation: bytes


class RosterStore:
    def __init__(self, key: PrivateKey, swarm_key: bytes, state: State, env: Environment) -> None:
        self.key, self.id, self.swarm = key, key.peer_id, swarm_id(swarm_key)
        self.roster, self.profiles = Roster(), Profiles()
        self.last_seen: dict[PeerId, float] = {}
        self.invite_uses: dict[bytes, InviteUse] = {}
        """By the invite's nonce."""
        self.invite: HeldInvite | None = None
        """The one that this node has yet to redeem. A guest's stays, and is never saved."""
        self.is_shut_out = False
        """For a guest: its invite has ended. It hears of no more removals, so it trusts nobody."""
        self.given_name: str | None = None
        """The last name that the user gave. It is in no profile until this node is a member."""
        self.awaits_pass = False
        """For a guest: the swarm is closed, and it has no pass. Until then it hears of nothing."""
        self.is_frozen = False
        self.diverged: dict[PeerId, None] = {}
        self.is_new = False
        """Whether nothing had been saved before."""
        self.on_change = Emitter[Roster]()
        """Called with the roster as it was, when that or a profile has changed."""
        self.on_frozen = Emitter[()]()
        self.on_diverged = Emitter[PeerId, Roster]()
        """Called with the peer, and the roster as it would be with that peer's records."""
        self._state, self._env = state, env
        self._name = f"roster-{self.swarm.hex()[:8]}"
        self._closed_mark = f"closed-{self.swarm.hex()[:8]}"
        """A document of its own, so that losing the roster does not open the swarm again. It holds
        the MACs of the invites that this node has redeemed: their makers may have been removed."""
        self._redeemed = self._dead_token = b""
        self._why_dead = ""
        self._saved_mark: bytes | None = None
        self._is_loaded = self._is_unsaved = False
        self._saving = asyncio.Lock()
        self._saver: asyncio.Task[None] | None = None
        self._tasks = Tasks()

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

    # On disk

    async def load(self) -> None:
        """Once this has succeeded, further calls do nothing."""
        if self._is_loaded:
            return
        data, mark = await self._state.load(self._name), await self._state.load(self._closed_mark)
        if self._is_loaded:
            return
        try:
            if data is not None:
                self._decode(data)
        except FormatError as error:
            # Starting with an empty roster would let every removed machine back in.
            raise CorruptData(
                f"the swarm's roster, in the repo's state/{self._name}, is damaged: {error}. "
                "Move that file away, and start the node with a new invite from a member"
            ) from None
        self._saved_mark, self._redeemed = mark, mark or b""
        token = self.invite.token if self.invite else None
        has_new_invite = token and token.closed and token.mac not in self._redeemed
        if mark is not None and not (self.roster.is_closed or has_new_invite):
            raise CorruptData(
                f"this swarm admits only its members, but their roster, state/{self._name} in the "
                "repo, is missing or out of date. Start the node with `--join` and a new invite "
                f"from a member. If none is left, move state/{self._closed_mark} away too: every "
                "machine that has the swarm key, a removed one included, can then join again"
            )
        if token and token.mac == self._dead_token:
            raise InvalidInput(f"cannot join the swarm: {self._why_dead}.")
        self._is_loaded, self.is_new = True, data is None
        self.awaits_pass = self.roster.is_closed or bool(token and token.closed)

    def shut_out(self, why: str) -> None:
        """For a guest whose invite has ended. Its inviter may be the removed machine, and would
        take that invite again after a restart, so the end is saved."""
        self.is_shut_out = True
        if self.invite and self.invite.token:
            self._dead_token, self._why_dead = self.invite.token.mac, why
            self.save_soon()

    def note_redeemed(self) -> None:
        assert self.invite
        if (token := self.invite.token) and token.mac not in self._redeemed:
            self._redeemed = (self._redeemed + token.mac)[-MAX_REDEEMED * len(token.mac) :]
        self.invite = None
        self.save_soon()

    def save_soon(self) -> None:
        self._is_unsaved = True
        if self._saver is None or self._saver.done():
            self._saver = self._tasks.spawn(self._keep_saving())

    def touch(self) -> None:
        """Something has changed that can wait for the next save."""
        self._is_unsaved = True

    async def save(self) -> None:
        """Returns once all that was changed before the call is durable."""
        async with self._saving:
            if self._is_unsaved and self._is_loaded:
                self._is_unsaved = False
                try:
                    is_closed = self.roster.is_closed
                    await self._state.save(self._name, self._encode())
                    if is_closed and self._saved_mark != (mark := self._redeemed):
                        await self._state.save(self._closed_mark, mark)
                        self._saved_mark = mark
                except BaseException:
                    self._is_unsaved = True
                    raise

    async def close(self) -> None:
        await self._tasks.close()
        try:
            await self.save()
        except ShoalError as error:
            log.warning("cannot save the swarm's roster: %s", error)

    async def _keep_saving(self) -> None:
        level = logging.WARNING
        while self._is_unsaved and self._is_loaded:
            try:
                await self.save()
            except ShoalError as error:
                log.log(level, "cannot save the swarm's roster, and will try again: %s", error)
                level = logging.DEBUG
                await asyncio.sleep(SAVE_RETRY_SECONDS)

    def _encode(self) -> bytes:
        document = _Document(
            records=[record.encoded for record in self.roster.records],
            profiles=[profile.encoded for profile in self.profiles],
            last_seen=[{"member": peer, "at": at} for peer, at in self.last_seen.items()],
            invite_uses=[{"nonce": it, **use._asdict()} for it, use in self.invite_uses.items()],
        )
        document.dead_token, document.why_dead = self._dead_token, self._why_dead.encode()
        document.is_frozen = self.is_frozen
        document.name = (self.given_name or "").encode()
        if (invite := self.invite) and invite.token and not invite.as_guest:
            document.inviter, document.token = invite.inviter, invite.token.encode()
        body = schema.serialize(document)
        return hashlib.sha256(body).digest() + body

    def _decode(self, data: bytes) -> None:
        checksum, body = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(body).digest():
            raise FormatError("its checksum is wrong")
        saved = schema.parse(_Document, body)
        self.roster = Roster(map(read_saved_record, saved.records))
        for profile in map(read_saved_profile, saved.profiles):
            self.profiles.add(profile)
        self.last_seen = {PeerId(each.member): each.at for each in saved.last_seen}
        self.invite_uses = {
            each.nonce: InviteUse(PeerId(each.machine), each.invitation)
            for each in saved.invite_uses
        }
        self.given_name, self.is_frozen = saved.name.decode() or None, saved.is_frozen
        self._dead_token, self._why_dead = saved.dead_token, saved.why_dead.decode()
        if saved.token and self.invite is None:
            self.invite = HeldInvite(PeerId(saved.inviter), InviteToken.decode(saved.token))
