"""Keeps this node's roster equal to those of the connected peers.

For each peer it remembers the digest of our own roster as that peer last had it. When the roster
changes, each peer is behind, and is offered an exchange. Nothing is sent otherwise, so an idle
swarm is silent. A removal goes to all peers at once. Other changes go to a few at a time, so that
in a large swarm several changes share one exchange.

An exchange, on a stream:

    -> summary
    <- summary        If the two digests are equal, that is all.
    <- pages
    -> pages, summary
    <- summary        Once the merge is durable.
"""

import asyncio
import logging
from collections import Counter

from shoal._membership.store import RosterStore
from shoal._membership.transfer import TRANSFER_SECONDS, RosterTransfers, next_message
from shoal._net import Connection, Host, Stream
from shoal._runtime import Environment, Tasks, now, pulse, woken
from shoal.errors import ShoalError
from shoal_protocol import FormatError
from shoal_protocol.membership.messages import PROTOCOL, RosterSummary
from shoal_protocol.membership.roster import Roster
from shoal_protocol.wire import PeerId

PEERS_PER_ROUND = 8
ROUND_SECONDS = 0.5
MAX_ANSWERS_PER_PEER = 3
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 300.0

log = logging.getLogger("shoal.members")


class RosterGossip:
    def __init__(
        self, host: Host, store: RosterStore, transfers: RosterTransfers, env: Environment
    ) -> None:
        self._host, self._store, self._transfers, self._env = host, store, transfers, env
        self.exchanges = 0
        """How many this node has begun."""
        self._offered: dict[PeerId, bytes | None] = {}
        """The connected peers that keep a roster, and our digest when each last had all of ours."""
        self._met: tuple[PeerId, bytes | None] | None = None
        self._offering: set[PeerId] = set()
        self._answering: Counter[PeerId] = Counter()
        self._changed, self._urgent, self._retry_now = (asyncio.Event() for _ in range(3))
        self._tasks = Tasks()
        host.handle(PROTOCOL, self._answer)
        host.on_opened.subscribe(self._opened)
        host.on_disconnected.subscribe(lambda connection: self._offered.pop(connection.peer, None))
        store.on_change.subscribe(self._roster_changed)

    def start(self) -> None:
        self._tasks.spawn(self._keep_spreading())

    async def close(self) -> None:
        await self._tasks.close()

    def meet(self, peer: PeerId, offered: bytes | None) -> None:
        """The next connection that the host opens is to this peer, which keeps a roster."""
        self._met = peer, offered

    def keeps_roster(self, peer: PeerId) -> bool:
        """For a connected peer: false if it is Kubo, or Shoal's first release."""
        return peer in self._offered

    def _opened(self, connection: Connection) -> None:
        met, self._met = self._met, None
        if met and met[0] == connection.peer:
            self._offered[connection.peer] = met[1]
            self._offer_if_behind(connection.peer)

    def _roster_changed(self, old: Roster) -> None:
        if self._store.roster.closings > old.closings:
            self._urgent.set()
            pulse(self._retry_now)
        self._changed.set()

    async def _keep_spreading(self) -> None:
        while True:
            await woken(self._changed, None)
            while behind := self._peers_behind():
                if not self._urgent.is_set() and len(behind) > PEERS_PER_ROUND:
                    behind = self._env.random.sample(behind, PEERS_PER_ROUND)
                self._urgent.clear()
                for peer in behind:
                    self._offer_if_behind(peer)
                if await woken(self._urgent, now() + ROUND_SECONDS):
                    self._urgent.set()

    def _peers_behind(self) -> list[PeerId]:
        digest = self._store.digest
        behind = (peer for peer, offered in self._offered.items() if offered != digest)
        return [peer for peer in behind if peer not in self._offering]

    def _is_behind(self, peer: PeerId) -> bool:
        return peer in self._offered and self._offered[peer] != self._store.digest

    def _offer_if_behind(self, peer: PeerId) -> None:
        if self._is_behind(peer) and peer not in self._offering:
            self._offering.add(peer)
            self._tasks.spawn(self._offer(peer))

    async def _offer(self, peer: PeerId) -> None:
        pause = FIRST_RETRY_SECONDS
        try:
            while self._is_behind(peer):
                closings = self._store.roster.closings
                succeeded = await self.exchange(peer)
                if self._store.roster.closings > closings:
                    continue
                if succeeded:
                    break
                await woken(self._retry_now, now() + pause)
                pause = min(2 * pause, MAX_RETRY_SECONDS)
        finally:
            self._offering.remove(peer)
            self._changed.set()

    async def exchange(self, peer: PeerId) -> RosterSummary | None:
        """Merge rosters with a connected peer. Returns what it then has, or None on a failure."""
        store, connection = self._store, self._host.connection(peer)
        if connection is None:
            return None
        self.exchanges += 1
        try:
            async with asyncio.timeout(TRANSFER_SECONDS):
                with connection.open_stream(PROTOCOL) as stream:
                    ours = store.summary()
                    await stream.write_message(ours.encode())
                    theirs = RosterSummary.decode(await next_message(stream))
                    sent = ours.digest
                    if theirs.digest != ours.digest:
                        await self._transfers.receive(stream)
                        sent = store.digest
                        await self._transfers.send(stream, theirs)
                        await stream.write_message(store.summary().encode())
                        theirs = RosterSummary.decode(await next_message(stream))
        except (ShoalError, FormatError, TimeoutError) as error:
            log.debug("no exchange of rosters with %s: %r", peer, error)
            return None
        finally:
            self._part_if_diverged(peer)
        self._note_offered(peer, sent, theirs)
        return theirs

    async def _answer(self, stream: Stream) -> None:
        peer = stream.peer
        if self._answering[peer] >= MAX_ANSWERS_PER_PEER:
            stream.reset()
            return
        self._answering[peer] += 1
        try:
            async with asyncio.timeout(TRANSFER_SECONDS):
                await self._take_part(stream)
        finally:
            self._answering -= Counter([peer])
            self._part_if_diverged(peer)

    def _part_if_diverged(self, peer: PeerId) -> None:
        """Only after the exchange, so that the peer has seen our records too."""
        if peer in self._store.diverged:
            self._host.disconnect(peer, "its roster cannot be merged with ours")

    async def _take_part(self, stream: Stream) -> None:
        store = self._store
        theirs = RosterSummary.decode(await next_message(stream))
        ours = store.summary()
        if theirs.digest != ours.digest:
            await stream.write_message(ours.encode())
            sent = store.digest
            await self._transfers.send(stream, theirs)
            await self._transfers.receive(stream)
            theirs = RosterSummary.decode(await next_message(stream))
            ours = store.summary()
        else:
            sent = ours.digest
        self._note_offered(stream.peer, sent, theirs)
        await store.save()
        await stream.write_message(ours.encode())

    def _note_offered(self, peer: PeerId, sent: bytes, theirs: RosterSummary) -> None:
        """`sent` is our digest when we sent our pages. The peer may have declined them."""
        if peer in self._offered:
            digest = self._store.digest
            self._offered[peer] = digest if theirs.digest == digest else sent
            self._changed.set()
