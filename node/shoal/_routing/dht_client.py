"""One DHT as a client sees it: requests to single peers, and lookups across them."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from shoal._net import Connection, Host, Stream, usable_addrs
from shoal._routing.table_members import TableMembers
from shoal._runtime import Tasks, now, woken
from shoal._settings import Settings
from shoal.errors import Unreachable
from shoal_protocol import FormatError, ProtocolError, varint
from shoal_protocol.dht import Contact, DhtMessage, K, Lookup, MessageType, position_of
from shoal_protocol.dht.lookup import RESILIENCY, Latency, Query
from shoal_protocol.dht.message import MAX_ANSWER_BYTES
from shoal_protocol.dht.scope import Scope
from shoal_protocol.wire import Multiaddr

REQUEST_TIMEOUT_SECONDS = 10.0
MAX_LOOKUPS = 128
BUSY_DIALS = 128
"""With more dials than this, overdue ones are cancelled. Otherwise dials to silent peers would
fill all of the host's dial slots."""

_PEER_FAULTS = (Unreachable, FormatError, TimeoutError)

log = logging.getLogger("shoal.dht")

_QueryTask = asyncio.Task[DhtMessage | None]
_Reply = tuple[Connection, DhtMessage]
OnAnswer = Callable[[Lookup, Contact, DhtMessage], None]


@dataclass
class Stats:
    lookups: int = 0
    queries: int = 0
    failed_queries: int = 0


def converged(lookup: Lookup) -> bool:
    return lookup.settled(RESILIENCY)


def complete(lookup: Lookup) -> bool:
    return lookup.settled(K)


class Dht:
    def __init__(
        self, host: Host, scope: Scope, settings: Settings, tasks: Tasks, stats: Stats
    ) -> None:
        self.host = host
        self.scope = scope
        self.tasks = tasks
        self.peers = TableMembers(host, scope, settings)
        self._stats = stats
        self._latency = Latency()
        self._lookups = asyncio.Semaphore(MAX_LOOKUPS)
        self._dials: dict[_QueryTask, float] = {}  # when each is overdue, oldest first

    @property
    def own_addrs(self) -> list[Multiaddr]:
        """Those of this node's addresses that its records on this DHT can carry."""
        addrs = self.host.addrs
        if not self.scope.public:
            return addrs
        relayed = [addr for addr in addrs if addr.is_relayed and addr.is_public]
        return list(dict.fromkeys(self.peers.in_scope(self.host.id, addrs) + relayed))

    @property
    def can_announce(self) -> bool:
        """Whether we know a peer to send records to, and have an address to put in them."""
        return bool(self.own_addrs and len(self.peers.table))

    async def look_up(
        self,
        request: DhtMessage,
        until: Callable[[Lookup], bool],
        on_answer: OnAnswer | None = None,
        *,
        narrow: bool = False,
    ) -> Lookup:
        """Send `request` to ever nearer peers, until the condition holds or nobody is left.

        Queries still in flight then go on, because their failures remove dead peers from the
        table. So `on_answer` may be called after this method has returned.
        """
        query_ended = asyncio.Event()

        def ended(query: Query, task: _QueryTask) -> None:
            query_ended.set()
            if task.cancelled() or task.exception() or (answer := task.result()) is None:
                lookup.failed(query)
                return
            lookup.answered(query, answer.closer)
            if on_answer is not None:
                on_answer(lookup, query.contact, answer)

        async with self._lookups:
            self._stats.lookups += 1
            target = position_of(request.key)
            lookup = Lookup(target, self.peers.seeds(target), self._latency.patience, narrow=narrow)
            while not (until(lookup) or lookup.exhausted):
                for query in lookup.next_queries(now()):
                    self._begin(query.contact, request).add_done_callback(partial(ended, query))
                if not await woken(query_ended, deadline := lookup.deadline):
                    lookup.on_timer(max(now(), deadline or 0.0))
        return lookup

    async def ask(
        self, contact: Contact, request: DhtMessage, *, useful: bool = True
    ) -> DhtMessage | None:
        """The peer's answer, with only the addresses that we may use. None if it gave none."""
        self._stats.queries += 1
        began, dialled = now(), self.host.connection(contact.id) is None
        try:
            connection, answer = await self._request(contact, request)
        except _PEER_FAULTS as error:
            log.debug("%s did not answer: %r", contact.id, error)
            self._stats.failed_queries += 1
            self.peers.failed(contact)
            return None
        self._latency.observe(now() - began, dialled=dialled)
        self.peers.heard(contact, connection, useful=useful)
        return answer._replace(
            closer=self._askable(answer.closer, connection, request.key),
            providers=[self.usable(each, connection) for each in answer.providers],
        )

    async def put_value(self, contact: Contact, key: bytes, value: bytes) -> bool:
        """True if the peer took the value. A refusal is no sign that it is dead."""
        try:
            _, echo = await self._request(contact, DhtMessage(MessageType.PUT_VALUE, key, value))
        except _PEER_FAULTS as error:
            log.debug("%s did not take a value: %r", contact.id, error)
            return False
        return echo.value == value

    async def add_provider(self, contact: Contact, keys: Sequence[bytes]) -> bool:
        """Tell a peer that we provide the keys. True if it took the records.

        There is no answer, but the peer ends the stream once it has dealt with them all, and
        resets it to refuse.
        """
        try:
            async with asyncio.timeout(REQUEST_TIMEOUT_SECONDS):
                with await self._open(contact) as stream:
                    own = [self.own_contact(stream.connection)]
                    records = (
                        DhtMessage(MessageType.ADD_PROVIDER, key, providers=own) for key in keys
                    )
                    await stream.write(b"".join(varint.prefixed(each.encode()) for each in records))
                    stream.close()
                    while await stream.read_message(MAX_ANSWER_BYTES) is not None:
                        pass  # The IPFS specification has an echo here. Kubo sends none.
        except _PEER_FAULTS as error:
            log.debug("%s did not take a record: %r", contact.id, error)
            return False
        return True

    def usable(self, contact: Contact, connection: Connection) -> Contact:
        """The contact with the addresses that mean the same at both ends of the connection."""
        return contact.with_only(usable_addrs(contact.addrs, connection))

    def own_contact(self, connection: Connection) -> Contact:
        """This node, as described to one peer."""
        addrs = usable_addrs(self.host.addrs, connection)
        # Kubo refuses a provider with no address. So on the LAN, if none is usable, send them
        # all: peers that know us already do not need one that works.
        return Contact.of(self.host.id, addrs if addrs or self.scope.public else self.host.addrs)

    def _begin(self, contact: Contact, request: DhtMessage) -> _QueryTask:
        task = self.tasks.spawn(self.ask(contact, request))
        if self.host.connection(contact.id) is None:
            self._dials[task] = now() + self._latency.patience
            task.add_done_callback(lambda task: self._dials.pop(task, None))
        while len(self._dials) > BUSY_DIALS:
            oldest, overdue_at = next(iter(self._dials.items()))
            if overdue_at > now():
                break
            del self._dials[oldest]
            oldest.cancel()
        return task

    async def _open(self, contact: Contact) -> Stream:
        return await self.host.open_stream(contact.id, self.scope.protocol, contact.addrs)

    async def _request(self, contact: Contact, request: DhtMessage) -> _Reply:
        async with asyncio.timeout(REQUEST_TIMEOUT_SECONDS):
            old = self.host.connection(contact.id)
            try:
                return await self._round_trip(contact, request)
            except Unreachable:
                if old is None or not old.closed:
                    raise
            # Try once more. An idle connection can die unnoticed, at a restart or in a NAT, while
            # the peer is still there.
            return await self._round_trip(contact, request)

    async def _round_trip(self, contact: Contact, request: DhtMessage) -> _Reply:
        with await self._open(contact) as stream:
            await stream.write_message(request.encode())
            data = await stream.read_message(MAX_ANSWER_BYTES)
            if data is None or (answer := DhtMessage.decode(data)).kind != request.kind:
                raise ProtocolError(f"no answer to {request.kind.name}")
            return stream.connection, answer

    def _askable(
        self, contacts: Sequence[Contact], told_by: Connection, sought: bytes
    ) -> list[Contact]:
        """The contacts that a lookup may query. The sought peer may be outside this DHT's scope."""
        askable = []
        for contact in contacts:
            addrs = usable_addrs(contact.addrs, told_by)
            if contact.id != sought:
                addrs = self.peers.in_scope(contact.id, addrs)
            if addrs and contact.id != self.host.id and not self.host.gate.refuses(contact.id):
                askable.append(contact.with_only(addrs))
        return askable
