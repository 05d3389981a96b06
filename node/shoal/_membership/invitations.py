"""Making invites, redeeming them, and guests' passes."""

import math

from shoal._membership.saved import InviteUse
from shoal._membership.store import ROSTER_FULL, RosterStore
from shoal._runtime import Environment, put_bounded
from shoal.errors import NoSpace, ShoalError
from shoal_protocol import FormatError
from shoal_protocol.membership import invites
from shoal_protocol.membership.invites import GuestPass, InviteToken
from shoal_protocol.membership.messages import AdmissionVerdict, Admittance
from shoal_protocol.membership.records import NONCE_BYTES, RecordKind, RosterRecord, Statement
from shoal_protocol.wire import PeerId

PASS_SECONDS = 48 * 3600
"""Each member judges this by its own clock, so it is long enough for clocks a day apart. A guest
whose invite is still good then gets a new pass."""
MAX_UNUSED = 4
MAX_PASSES = 4096
MAX_USES = 4096


class Invitations:
    def __init__(self, store: RosterStore, env: Environment) -> None:
        self._store, self._env = store, env
        self._passes: dict[PeerId, GuestPass] = {}
        """Those that guests have shown here, or were given here."""

    def make(self, *, once: bool, lifetime: float | None) -> InviteToken:
        """A limited invite closes the swarm: its holder has the swarm key too. Raises NoSpace."""
        store = self._store
        if store.is_frozen:
            raise NoSpace(ROSTER_FULL)
        statements = []
        if (once or lifetime) and not store.roster.is_closed:
            statements.append(Statement(RecordKind.CLOSE))
        salt = self._reusable_salt() or self._env.secret(NONCE_BYTES)
        secret = invites.invitation_secret(store.key, store.swarm, salt)
        if self._own_invitation(secret) is None:
            lock = invites.lock_of(secret)
            statements.append(Statement(RecordKind.INVITATION, nonce=salt, lock=lock))
        store.sign(statements)
        expires = math.ceil(self._env.wall_time() + lifetime) if lifetime else 0
        nonce = self._env.secret(NONCE_BYTES) if once else bytes(NONCE_BYTES)
        closed = store.roster.is_closed
        token = InviteToken(secret, once, closed, min(expires, invites.LAST_SECOND), nonce)
        return token.signed(store.key)

    def _reusable_salt(self) -> bytes | None:
        """An invite gets an INVITATION of its own, so that a removal made without knowing of it
        can tell that it is new. But after a few that nobody has used, invites share the last. So a
        script that makes thousands does not fill the roster."""
        roster = self._store.roster
        used = {record.says.invitation for record in roster.records}
        own = [it for it in roster.invitations() if it.signer == self._store.id]
        spare = [it for it in own[:MAX_UNUSED] if it.id not in used and roster.is_in_force(it)]
        return spare[0].says.nonce if len(spare) == MAX_UNUSED else None

    def _opened_by(self, secret: bytes) -> list[RosterRecord]:
        """The invitations with this secret's lock, newest first. Any member could copy a lock."""
        lock = invites.lock_of(secret)
        return [it for it in self._store.roster.invitations() if it.says.lock == lock]

    def _own_invitation(self, secret: bytes) -> RosterRecord | None:
        return next((it for it in self._opened_by(secret) if it.signer == self._store.id), None)

    async def redeem(self, peer: PeerId, token: InviteToken, *, as_guest: bool) -> AdmissionVerdict:
        """Put the peer on the roster, or give it a pass. Both are durable when this returns."""
        store = self._store
        invitation = self._own_invitation(token.secret) if token.is_from(store.key) else None
        if invitation is None:
            return AdmissionVerdict(Admittance.INVITE_UNKNOWN)
        if fault := self._fault_of(token, invitation, peer):
            return AdmissionVerdict(fault)
        nonce = token.nonce if token.once else b""
        try:
            if nonce:
                # Nothing is awaited between that check and this note, so of two machines that try
                # at once, only one gets past. The note is durable before anybody hears of its use.
                if not self._note_use(nonce, InviteUse(peer, invitation.id)):
                    return AdmissionVerdict(Admittance.CANNOT_RECORD)
                await store.save()
            if not self._is_in_force(invitation.id):
                return AdmissionVerdict(Admittance.INVITE_ENDED)
            if not as_guest and peer not in store.roster.members:
                store.sign([Statement(RecordKind.ADMIT, [peer], invitation.id, nonce)])
                await store.save()
        except ShoalError:
            return AdmissionVerdict(Admittance.CANNOT_RECORD)
        if not as_guest:
            return AdmissionVerdict(Admittance.ADMITTED)
        issued = int(self._env.wall_time())
        granted = invites.sign_pass(store.key, store.swarm, peer, invitation.id, issued)
        put_bounded(self._passes, peer, granted, MAX_PASSES)
        return AdmissionVerdict(Admittance.ADMITTED, guest_pass=granted.encoded)

    def _fault_of(
        self, token: InviteToken, invitation: RosterRecord, peer: PeerId
    ) -> Admittance | None:
        if token.once and self._user_of(token.nonce) not in (None, peer):
            return Admittance.INVITE_USED
        if token.expires and self._env.wall_time() >= token.expires:
            return Admittance.INVITE_EXPIRED
        return None if self._is_in_force(invitation.id) else Admittance.INVITE_ENDED

    def _user_of(self, nonce: bytes) -> PeerId | None:
        store = self._store
        if use := store.invite_uses.get(nonce):
            return use.machine
        # The note is missing if the repo was restored from a backup.
        own = (record for record in store.roster.records if record.signer == store.id)
        return next((it.member for it in own if it.member and it.says.nonce == nonce), None)

    def _note_use(self, nonce: bytes, use: InviteUse) -> bool:
        """False if there is no room. The uses of invites that have ended give theirs up."""
        store = self._store
        if len(store.invite_uses) >= MAX_USES:
            uses = store.invite_uses.items()
            store.invite_uses = {key: it for key, it in uses if self._is_in_force(it.invitation)}
        if len(store.invite_uses) >= MAX_USES and nonce not in store.invite_uses:
            return False
        store.invite_uses[nonce] = use
        store.touch()
        return True

    def inviter_behind(self, secret: bytes) -> PeerId | Admittance:
        """For a relay: whom the holder of an invite with this secret may call, or why nobody."""
        matching = self._opened_by(secret)
        if not matching:
            return Admittance.NOT_A_MEMBER
        first = matching[-1]  # Any later one is a copy.
        return first.signer if self._is_in_force(first.id) else Admittance.INVITE_ENDED

    # Passes

    def take_pass(self, peer: PeerId, encoded: bytes) -> Admittance:
        try:
            shown = invites.read_pass(encoded, self._store.swarm)
        except FormatError:
            return Admittance.NOT_A_MEMBER
        if shown.guest == peer and self._is_good(shown):
            put_bounded(self._passes, peer, shown, MAX_PASSES)
            return Admittance.ADMITTED
        is_known = self._store.roster.get(shown.invitation) is not None
        has_ended = is_known and not self._is_in_force(shown.invitation)
        return Admittance.INVITE_ENDED if has_ended else Admittance.NOT_A_MEMBER

    def is_guest(self, peer: PeerId) -> bool:
        return peer in self._passes and self._is_good(self._passes[peer])

    def drop_lapsed_passes(self) -> bool:
        """Returns whether there were any."""
        lapsed = [peer for peer, shown in self._passes.items() if not self._is_good(shown)]
        for peer in lapsed:
            del self._passes[peer]
        return bool(lapsed)

    def _is_good(self, shown: GuestPass) -> bool:
        invitation = self._store.roster.get(shown.invitation)
        is_issuers = invitation is not None and invitation.signer == shown.issuer
        is_current = abs(self._env.wall_time() - shown.issued) < PASS_SECONDS
        return is_issuers and is_current and self._is_in_force(shown.invitation)

    def _is_in_force(self, invitation_id: bytes) -> bool:
        if self._store.is_frozen:
            return False
        roster = self._store.roster
        found = roster.get(invitation_id)
        return bool(
            found and found.says.kind == RecordKind.INVITATION and roster.is_in_force(found)
        )
