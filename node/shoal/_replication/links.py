"""One stream to each member that this node exchanges wishes and holdings with.

Every holder is dialled. Other members are linked while they happen to be connected. If two open a
stream to each other at once, that of the lower peer ID stays.
"""

import asyncio
import logging
from collections import deque
from contextlib import suppress

from shoal._membership.membership import Membership
from shoal._net import Connection, Host, Stream
from shoal._replication.driver import ReplicaDriver
from shoal._runtime import Tasks, now, woken
from shoal.errors import ShoalError
from shoal_protocol import FormatError, ProtocolError
from shoal_protocol.replication import messages
from shoal_protocol.replication.actions import SendToMembers
from shoal_protocol.replication.messages import (
    MAX_MESSAGE_BYTES,
    PROTOCOL,
    CopiesMessage,
    CopyQuery,
    CopyReport,
)
from shoal_protocol.wire import PeerId

FIRST_RETRY_SECONDS = 0.25
MAX_RETRY_SECONDS = 120.0
DIAL_SECONDS = 30.0
MAX_DIALS = 32
MIN_PROBE_SECONDS = 1.0
MAX_PROBE_SECONDS = 60.0
MAX_QUEUED_BYTES = 32 * 1024 * 1024
"""A peer that leaves more unread loses its link. It catches up when it links again."""
_PROTECTION = "copies"

log = logging.getLogger("shoal.copies")


class _StreamLink:
    def __init__(self, stream: Stream, is_ours: bool) -> None:
        self.stream, self.is_ours = stream, is_ours
        self.is_answered = False
        self.queue: deque[tuple[bytes, CopyReport | None]] = deque()
        self.queued_bytes = 0
        self.has_output, self.ended = asyncio.Event(), asyncio.Event()


class CopyLinks:
    def __init__(self, host: Host, membership: Membership, driver: ReplicaDriver) -> None:
        self._host, self._membership, self._driver = host, membership, driver
        self._view = driver.replica.view
        self._links: dict[PeerId, _StreamLink] = {}
        self._callers: dict[PeerId, asyncio.Event] = {}
        """For each peer that a task keeps a link to: set it to have the task try at once."""
        self._failed_at: dict[PeerId, float] = {}
        self._user_waits = asyncio.Event()
        self._dials = asyncio.Semaphore(MAX_DIALS)
        self._tasks = Tasks()
        driver.on_send.subscribe(self._send)
        driver.on_store_failed.subscribe(self._end_all)
        host.on_identified.subscribe(self._identified)
        host.on_network_changed.subscribe(self.call_all)
        self._tasks.spawn(self._keep_probing())

    async def close(self) -> None:
        await self._tasks.close()
        self._end_all()

    def _end_all(self) -> None:
        for link in list(self._links.values()):
            self._end(link)

    def call_all(self) -> None:
        connected = [it.peer for it in self._host.connections()]
        for peer in dict.fromkeys([*self._view.machines.by_id, *connected]):
            self._call(peer)

    def follow_members(self) -> None:
        for peer, link in list(self._links.items()):
            if peer not in self._view.machines.members:
                self._end(link)
        for peer in self._view.machines.members:
            if peer not in self._callers:
                self._call(peer)

    def unsettled(self, since: float) -> list[PeerId]:
        """The peers that are not linked yet, and that no call has failed to reach since then."""
        machines = self._view.machines.by_id
        unlinked = (it for it in self._callers if not (it in machines and machines[it].is_linked))
        return [peer for peer in unlinked if self._failed_at.get(peer, 0.0) < since]

    def _identified(self, connection: Connection) -> None:
        self._call(connection.peer)

    def _call(self, peer: PeerId) -> None:
        if peer in self._callers:
            self._callers[peer].set()
        elif self._is_wanted(peer):
            self._callers[peer] = asyncio.Event()
            self._tasks.spawn(self._keep_linked(peer))

    def _is_wanted(self, peer: PeerId) -> bool:
        view = self._view
        if peer == self._host.id or peer not in view.machines.members:
            return False
        machine, connection = view.machines.by_id.get(peer), self._host.connection(peer)
        if machine and (machine.offer.size or machine.digest):
            return True
        has_news = view.roots.wishes.weight or view.own.offer.size
        return bool(has_news and connection and PROTOCOL in connection.protocols)

    async def _keep_linked(self, peer: PeerId) -> None:
        pause, again = FIRST_RETRY_SECONDS, self._callers[peer]
        try:
            while self._is_wanted(peer):
                again.clear()
                began = now()
                with suppress(ShoalError, TimeoutError):
                    await self._open(peer)
                while link := self._links.get(peer):
                    await link.ended.wait()
                    if link.is_answered:
                        pause = FIRST_RETRY_SECONDS
                self._failed_at[peer] = now()
                with self._driver.acting():  # So that whoever waits for this call looks again.
                    pass
                await asyncio.sleep(max(0.0, began + FIRST_RETRY_SECONDS - now()))
                await woken(again, began + pause)
                pause = min(2 * pause, MAX_RETRY_SECONDS)
        finally:
            del self._callers[peer]
            self._failed_at.pop(peer, None)

    async def _open(self, peer: PeerId) -> None:
        if not self._host.connection(peer):
            async with self._dials, asyncio.timeout(DIAL_SECONDS):
                await self._membership.dial(peer)
        connection = self._host.connection(peer)
        if connection and peer not in self._links and self._may_link(peer):
            link = _StreamLink(connection.open_stream(PROTOCOL), is_ours=True)
            self._begin(link)
            self._tasks.spawn(self._run(link))

    async def accept(self, stream: Stream) -> None:
        other = self._links.get(peer := stream.peer)
        ours_stays = other and other.is_ours and not other.is_answered and self._host.id < peer
        if ours_stays or not self._may_link(peer):
            stream.reset()
        else:
            self._begin(link := _StreamLink(stream, is_ours=False))
            await self._run(link)

    def _may_link(self, peer: PeerId) -> bool:
        return peer in self._view.machines.members and not self._driver.store_failure

    def _begin(self, link: _StreamLink) -> None:
        if old := self._links.get(peer := link.stream.peer):
            self._end(old)
        self._links[peer] = link
        self._host.protect(peer, _PROTECTION)
        with self._driver.acting() as replica:
            replica.link(peer)

    async def _run(self, link: _StreamLink) -> None:
        writer = self._tasks.spawn(self._keep_writing(link))
        try:
            await self._keep_reading(link)
        except (ShoalError, FormatError) as error:
            log.debug("the link to %s has ended: %r", link.stream.peer, error)
        finally:
            writer.cancel()
            self._end(link)

    def _end(self, link: _StreamLink) -> None:
        if self._links.get(peer := link.stream.peer) is link:
            del self._links[peer]
            self._host.unprotect(peer, _PROTECTION)
            link.stream.reset()
            link.ended.set()
            with self._driver.acting() as replica:
                replica.unlink(peer)

    async def _keep_reading(self, link: _StreamLink) -> None:
        while (data := await link.stream.read_message(MAX_MESSAGE_BYTES)) is not None:
            message = messages.decode(data)
            if link.ended.is_set():
                return
            if not (link.is_answered or isinstance(message, messages.Subscribe)):
                raise ProtocolError("its first message is not a subscription")
            link.is_answered = True
            self._note_query(message)
            if message is not None:
                with self._driver.acting() as replica:
                    replica.receive(link.stream.peer, message)
                if isinstance(message, messages.Subscribe | messages.KnownWishes):
                    await asyncio.sleep(0)  # The answer is large, and must count before the next.

    def _send(self, action: SendToMembers) -> None:
        message = action.message
        data = messages.encode(message)
        self._note_query(message)
        confirmation = message if isinstance(message, CopyReport) and message.is_confirmed else None
        for peer in action.peers:
            if link := self._links.get(peer):
                link.queue.append((data, confirmation))
                link.queued_bytes += len(data)
                link.has_output.set()
                if link.queued_bytes > MAX_QUEUED_BYTES:
                    log.debug("%s does not read what it is sent", peer)
                    self._end(link)

    async def _keep_writing(self, link: _StreamLink) -> None:
        with suppress(ShoalError):
            while True:
                await woken(link.has_output, None)
                while link.queue:
                    data, confirmation = link.queue.popleft()
                    link.queued_bytes -= len(data)
                    if confirmation:
                        data = messages.encode(await self._once_durable(confirmation))
                    await link.stream.write_message(data)
        self._end(link)

    async def _once_durable(self, report: CopyReport) -> CopyReport:
        """Whoever gets a confirmation may vanish, and its wish must not vanish with it."""
        try:
            await self._driver.save()
        except ShoalError as error:
            return report._replace(is_confirmed=False, failure=str(error))
        return report

    def probe(self, peers: list[PeerId]) -> None:
        for peer in peers:
            if link := self._links.get(peer):
                link.stream.connection.probe()

    async def _keep_probing(self) -> None:
        """A process that has been stopped, or a machine that hangs, keeps its connections open.
        While a user waits, that must be found out soon."""
        view = self._view
        pause = min(MAX_PROBE_SECONDS, view.policy.overdue_after / 2)
        while True:
            await asyncio.sleep(MIN_PROBE_SECONDS)
            await woken(self._user_waits, now() + pause - MIN_PROBE_SECONDS)
            if view.roots.wishes.standing_count:
                self.probe(view.peers(view.machines.offering))

    def _note_query(self, message: CopiesMessage | None) -> None:
        if isinstance(message, CopyQuery) and message.awaited_wish is not None:
            self._user_waits.set()
