"""What a node remembers of its private swarm over a restart, as two documents in its state."""

import asyncio
import hashlib
import logging
from typing import NamedTuple

from shoal._runtime import Tasks
from shoal._store.interface import State
from shoal.errors import CorruptData, InvalidInput, ShoalError
from shoal_protocol import FormatError, schema
from shoal_protocol.membership.invites import InviteToken
from shoal_protocol.membership.profiles import (
    Profiles,
    read_saved_profile,
)
from shoal_protocol.membership.records import (
    read_saved_record,
)
from shoal_protocol.membership.roster import Roster
from shoal_protocol.wire import PeerId

SAVE_RETRY_SECONDS = 10.0
MAX_REDEEMED = 64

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


class SavedMembership:
    def __init__(self, swarm: bytes, state: State) -> None:
        self.swarm = swarm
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
        """Whether a removal has failed to fit the roster. `store.py` says what follows."""
        self.is_new = False
        """Whether nothing had been saved before."""
        self._state = state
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
