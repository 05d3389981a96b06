"""What a new connection in a private swarm must pass, before the host sees it.

Both ends do the same, side by side:

1. Send a hello, with an invite's token or a guest's pass if there is one.
2. Send a verdict on the other end. An end that refuses, is joining by a token, or has failed to
   merge the other's roster before, also asks for the records that it lacks.
3. If an end has asked, and the other admits it, that other sends them. So the roster goes to
   nobody who is not admitted.
4. An end that has been sent records gives its last verdict.

Steps 3 and 4 give a newcomer its roster, and show a member that was away that a newcomer belongs.

Kubo and Shoal's first release do none of this. They are judged by their ID alone.
"""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from shoal._membership import refusals
from shoal._membership.gossip import RosterGossip
from shoal._membership.invitations import Invitations
from shoal._membership.store import RosterStore
from shoal._membership.transfer import TRANSFER_SECONDS, RosterTransfers, next_message
from shoal._net import Host
from shoal._net.framed_channel import FramedChannel
from shoal._net.gate import NotAdmitted
from shoal._net.prelude import Prelude
from shoal._net.transport import Channel
from shoal._runtime import now, put_bounded
from shoal.errors import ShoalError, Unreachable
from shoal_protocol import FormatError
from shoal_protocol.membership.messages import AdmissionHello, AdmissionVerdict, Admittance
from shoal_protocol.membership.roster import Roster
from shoal_protocol.wire import PeerId

ADMISSION_SECONDS = 30.0
"""For a peer that we do not admit yet."""
MAX_REMEMBERED_REFUSALS = 256
MAX_LOGGED_PER_MINUTE = 20

_ADMITTED = AdmissionVerdict(Admittance.ADMITTED)
_DIVERGED = AdmissionVerdict(Admittance.DIVERGED)

log = logging.getLogger("shoal.members")


class Admission:
    """The gate's `Screen`."""

    def __init__(
        self,
        host: Host,
        store: RosterStore,
        invitations: Invitations,
        transfers: RosterTransfers,
        gossip: RosterGossip,
    ) -> None:
        self.refused_by: dict[PeerId, AdmissionVerdict] = {}
        """The peers that this node trusts, and that refused it at the last try. Newest last."""
        self.invite_fault = ""
        """Why the invite that this node holds is no good, once a member has said so."""
        self.is_joining = False
        """While this is set, whoever starts the node reports a refusal, so it is not logged."""
        self._host, self._store, self._invitations = host, store, invitations
        self._transfers, self._gossip = transfers, gossip
        self._own_pass = b""
        self._logged_at: dict[PeerId, float] = {}
        store.on_change.subscribe(self._roster_changed)
        store.on_diverged.subscribe(self._diverged)

    def is_invited_by(self, peer: PeerId) -> bool:
        invite = self._store.invite
        return bool(invite and invite.token and invite.inviter == peer)

    def is_member(self, peer: PeerId) -> bool:
        return peer == self._store.id or self._store.trusts(peer)

    def refusal(self, peer: PeerId) -> str | None:
        if self.is_member(peer) or self._invitations.is_guest(peer):
            return None
        return "it is not a member of the swarm"

    async def examine(self, channel: Channel, *, outbound: bool) -> PeerId | None:
        peer = channel.remote_key.peer_id
        if self._store.is_shut_out:
            raise NotAdmitted(self._host.exclusion)
        if not _speaks_admission(channel):
            if not self._store.trusts(peer):
                raise self._refuse(channel, self._why_not(peer))
            return None
        async with _conversation(channel) as (talk, deadline):
            digest = self._store.digest
            own_hello = self._hello_for(peer, digest)
            await talk.write_message(own_hello.encode())
            hello = AdmissionHello.decode(await next_message(talk))
            if hello.invitation_secret and not outbound:
                return await self._take_invitee(talk, hello.invitation_secret)
            ours, theirs = await self._trade_verdicts(talk, own_hello, hello, outbound, deadline)
        if not theirs.admits and self._store.trusts(peer):
            raise self._refused(peer, theirs)
        if not ours.admits:
            raise self._refuse(channel, ours)
        if not theirs.admits:
            raise NotAdmitted(f"the guest {peer} does not admit this node")
        self._accepted_by(peer, theirs)
        # If the rosters differ, the end that dialled starts the exchange.
        self._gossip.meet(peer, digest if hello.digest == digest or not outbound else None)
        return None

    async def ask_for_relay(self, channel: Channel) -> None:
        invite, relay = self._store.invite, channel.remote_key.peer_id
        if not (invite and invite.token and _speaks_admission(channel)):
            raise NotAdmitted(f"{relay} does not relay for this node")
        async with _conversation(channel) as (talk, _):
            await talk.write_message(AdmissionHello(invitation_secret=invite.token.secret).encode())
            await next_message(talk)
            verdict = AdmissionVerdict.decode(await next_message(talk))
        if not verdict.admits:
            why = refusals.explain(self._host, relay, verdict)
            self.invite_fault = why if verdict.outcome == Admittance.INVITE_ENDED else ""
            raise NotAdmitted(why)

    async def _take_invitee(self, talk: Prelude, secret: bytes) -> PeerId:
        found = self._invitations.inviter_behind(secret)
        if self._store.roster.removal_of(talk.peer):
            found = Admittance.REMOVED
        outcome = found if isinstance(found, Admittance) else Admittance.ADMITTED
        await talk.write_message(AdmissionVerdict(outcome).encode())
        if isinstance(found, Admittance):
            raise NotAdmitted(f"{talk.peer} has no invite that this node would relay for")
        return found

    def _hello_for(self, peer: PeerId, digest: bytes) -> AdmissionHello:
        hello = AdmissionHello(digest, guest_pass=self._own_pass)
        if (invite := self._store.invite) and invite.inviter == peer:
            return hello._replace(token=invite.token, as_guest=invite.as_guest)
        return hello

    async def _trade_verdicts(
        self,
        talk: Prelude,
        own_hello: AdmissionHello,
        hello: AdmissionHello,
        outbound: bool,
        deadline: asyncio.Timeout,
    ) -> tuple[AdmissionVerdict, AdmissionVerdict]:
        """Steps 2 to 4. Returns our last verdict, and the peer's."""
        ours = await self._judge(talk.peer, hello)
        if ours.admits:
            deadline.reschedule(now() + TRANSFER_SECONDS)
        is_joining = own_hello.token is not None and not self._store.is_member
        asks = not ours.admits or is_joining or talk.peer in self._store.diverged
        await talk.write_message(
            ours._replace(wants=self._store.summary() if asks else None).encode()
        )
        theirs = AdmissionVerdict.decode(await next_message(talk))
        wanted = theirs.wants if ours.admits else None
        receives = asks and theirs.admits

        # If both ends send, the one that dialled goes first.
        if receives and not outbound:
            await self._transfers.receive(talk)
        if wanted:
            if self.refusal(talk.peer):  # It was removed while it kept us waiting.
                raise NotAdmitted(f"{talk.peer} is no longer a member")
            await self._transfers.send(talk, wanted)
        if receives and outbound:
            await self._transfers.receive(talk)

        if receives:
            ours = ours if ours.admits else await self._judge(talk.peer, hello)
            ours = _DIVERGED if talk.peer in self._store.diverged else ours
            await talk.write_message(ours.encode())
        if wanted:
            theirs = AdmissionVerdict.decode(await next_message(talk))
        return ours, theirs

    async def _judge(self, peer: PeerId, hello: AdmissionHello) -> AdmissionVerdict:
        store, token = self._store, hello.token
        if peer in store.roster.members and store.trusts(peer):
            return await self._once_saved() if token else _ADMITTED
        if store.roster.removal_of(peer):
            return self._why_not(peer)
        if hello.guest_pass:
            outcome = self._invitations.take_pass(peer, hello.guest_pass)
            if outcome != Admittance.NOT_A_MEMBER:
                return AdmissionVerdict(outcome)
        if token:
            verdict = await self._invitations.redeem(peer, token, as_guest=hello.as_guest)
            if verdict.admits or token.closed or store.roster.is_closed:
                return verdict
        return _ADMITTED if store.trusts(peer) else self._why_not(peer)

    async def _once_saved(self) -> AdmissionVerdict:
        """For a member that shows its invite again. Its admission may have failed to be saved."""
        try:
            await self._store.save()
        except ShoalError:
            return AdmissionVerdict(Admittance.CANNOT_RECORD)
        return _ADMITTED

    def _why_not(self, peer: PeerId) -> AdmissionVerdict:
        if self._store.sole_trusted_peer:
            return AdmissionVerdict(Admittance.STILL_JOINING)
        return _verdict_on_outsider(self._store.roster, peer)

    def _refuse(self, channel: Channel, verdict: AdmissionVerdict) -> NotAdmitted:
        """Log our refusal, once for each peer, and return the error for it."""
        peer, outcome = channel.remote_key.peer_id, verdict.outcome
        why = {
            Admittance.REMOVED: "it has been removed from the swarm",
            Admittance.DIVERGED: "its roster cannot be merged with this node's",
            Admittance.STILL_JOINING: "this node has yet to reach its inviter",
            Admittance.CANNOT_RECORD: "its invite cannot be recorded: the disk or roster is full",
            Admittance.NOT_A_MEMBER: f"it is not a member. `shoal members add {peer}` admits it",
            Admittance.LEFT_OUT: f"it is no longer a member. `shoal members add {peer}` admits it",
        }.get(outcome, "its invite is used, expired or no longer valid")
        recently_logged = sum(now() - at < 60 for at in self._logged_at.values())
        if peer not in self._logged_at and recently_logged < MAX_LOGGED_PER_MINUTE:
            put_bounded(self._logged_at, peer, now(), MAX_REMEMBERED_REFUSALS)
            log.info("refused %s at %s: %s", self._host.label(peer), channel.remote_addr, why)
        return NotAdmitted(f"this node refuses {self._host.label(peer)}: {why}")

    def _refused(self, peer: PeerId, verdict: AdmissionVerdict) -> NotAdmitted:
        """Remember a trusted peer's refusal of us, and return the error for it."""
        why, invite = refusals.explain(self._host, peer, verdict), self._store.invite
        is_inviter = invite is not None and invite.inviter == peer
        is_guest = invite is not None and invite.as_guest
        if is_guest and not self._own_pass and verdict.outcome == Admittance.NOT_A_MEMBER:
            self._store.awaits_pass = True
            self._host.enforce_gate()
        # Until its invite is redeemed, a newcomer is rightly refused by everybody else.
        is_news = is_inviter or not invite or self._store.is_member or self._own_pass
        if is_news and verdict.outcome not in refusals.PASSING:
            if not (self._host.exclusion or self.is_joining):
                log.warning("%s", why)
            put_bounded(self.refused_by, peer, verdict, MAX_REMEMBERED_REFUSALS)
            self._host.exclusion = why
            self.invite_fault = why if is_inviter else self.invite_fault
            is_final = verdict.outcome in refusals.INVITE_FAULTS or is_inviter
            if is_guest and is_final:
                self._store.shut_out(why)
                self._host.enforce_gate()
        return NotAdmitted(why)

    def _diverged(self, peer: PeerId, unmerged: Roster) -> None:
        own = self._store.id
        is_put_out = own in unmerged.former
        self._refused(peer, _verdict_on_outsider(unmerged, own) if is_put_out else _DIVERGED)

    def _accepted_by(self, peer: PeerId, verdict: AdmissionVerdict) -> None:
        store = self._store
        self.refused_by.pop(peer, None)
        if store.invite and store.invite.inviter == peer:
            self.invite_fault = ""
            if verdict.guest_pass:
                self._own_pass, store.awaits_pass = verdict.guest_pass, False
                self.refused_by.clear()
            elif store.is_member:
                store.note_redeemed()
        self._update_exclusion()

    def _roster_changed(self, old: Roster) -> None:
        store = self._store
        if any(record.member == store.id for record in store.roster.records[len(old.records) :]):
            self.refused_by.clear()
        self.refused_by = {peer: it for peer, it in self.refused_by.items() if store.trusts(peer)}
        self._update_exclusion()

    def _update_exclusion(self) -> None:
        if self._store.is_shut_out:
            return
        last = next(reversed(self.refused_by.items()), None)
        self._host.exclusion = refusals.explain(self._host, *last) if last else ""


def _speaks_admission(channel: Channel) -> bool:
    return isinstance(channel, FramedChannel) and channel.needs_admission


def _verdict_on_outsider(roster: Roster, peer: PeerId) -> AdmissionVerdict:
    if removal := roster.removal_of(peer):
        return AdmissionVerdict(Admittance.REMOVED, removal.signer)
    if peer in roster.former:
        return AdmissionVerdict(Admittance.LEFT_OUT, roster.ender_of(peer).signer)
    return AdmissionVerdict(Admittance.NOT_A_MEMBER)


@asynccontextmanager
async def _conversation(channel: Channel) -> AsyncIterator[tuple[Prelude, asyncio.Timeout]]:
    peer = channel.remote_key.peer_id
    try:
        async with asyncio.timeout(ADMISSION_SECONDS) as deadline:
            yield Prelude(channel), deadline
    except TimeoutError:
        raise Unreachable(f"{peer} fell silent before it had admitted this node") from None
    except FormatError as error:
        raise Unreachable(f"{peer} broke the rules of admission: {error}") from None
