"""Publishes this node's IPNS records, and republishes them before they expire.

What is saved for each name is a *publication*: a value, a sequence number, a lifetime and a TTL.
The record itself is not saved. It is signed again for every send, with a later expiry. Of two
records with the same sequence, the later expiry wins, so republishing needs no new sequence.

A publication has two states:

    unconfirmed   `publish` has saved it with the next sequence, and no peer has accepted it.
                  The swarm may hold a higher sequence, signed on another machine or before a
                  backup was restored. So every send first looks the name up, and raises our
                  sequence above the swarm's if needed.
    confirmed     A peer has accepted it. Sends skip the lookup, until the next `publish` makes
                  the name unconfirmed again.

Every name is sent when the node starts. After a send, the next one is due at the earliest of:

- REPUBLISH_SECONDS, or half of the record's lifetime if that is shorter;
- if no peer took the record: RETRY_SECONDS for each *weak send* in a row, which is a send that
  fewer than ENOUGH_HOLDERS peers took;
- if the send was weak and a new peer appears: one second for each weak send in a row, up to
  RETRY_SECONDS.

Invariants:

- A publication is saved before it is sent, so this node never signs two values with the same
  sequence, even across a crash.
- Only a publication that can be signed is saved.
- The saved publications change only under the document's lock, which is never held while waiting
  for the network.
"""

import asyncio
import logging
import math
from dataclasses import astuple, dataclass
from typing import NamedTuple

from shoal._ipns.keychain import Keychain
from shoal._routing.routing import Routing
from shoal._runtime import Environment, Tasks, now, woken
from shoal._store.interface import State
from shoal._store.state_document import StateDocument
from shoal.errors import InvalidInput, ShoalError, Stalled
from shoal_protocol import FormatError
from shoal_protocol.names import ipns
from shoal_protocol.names.path import NamePath
from shoal_protocol.wire import PeerId, PrivateKey

LIFETIME_SECONDS = 48 * 3600.0
TTL_SECONDS = 300.0
MIN_LIFETIME_SECONDS = 1.0
REPUBLISH_SECONDS = 4 * 3600.0
RETRY_SECONDS = 60.0
ENOUGH_HOLDERS = 10
"""If fewer peers than this took a record, it is sent again soon after a new peer appears."""

log = logging.getLogger("shoal.names")


class PublishedRecord(NamedTuple):
    name: str
    value: str
    sequence: int
    peers: int
    """How many peers confirmed that they hold the record."""


@dataclass
class _Publication:
    value: str
    sequence: int
    lifetime: float
    ttl: float
    confirmed: bool = False
    """Whether a peer has accepted a record with this sequence."""


@dataclass
class _Schedule:
    due: float = 0.0
    weak_sends: int = 0
    """How many sends in a row reached fewer than ENOUGH_HOLDERS peers."""


class IpnsPublisher:
    def __init__(self, routing: Routing, keys: Keychain, state: State, env: Environment) -> None:
        self._routing, self._keys, self._env = routing, keys, env
        self._waits_for_peers = False
        self._document = StateDocument(state, "ipns")
        self._schedules: dict[PeerId, _Schedule] = {}
        self._rescheduled = asyncio.Event()
        self._peer_joined = asyncio.Event()
        self._tasks = Tasks()

    def start(self, *, waits_for_peers: bool) -> None:
        """With `waits_for_peers`, `publish` does not return before a peer holds the record."""
        self._waits_for_peers = waits_for_peers
        self._routing.on_peer.subscribe(self._on_peer)
        self._tasks.spawn(self._republish_forever())

    async def close(self) -> None:
        await self._tasks.close()

    async def publish(
        self, key: PrivateKey, path: NamePath, lifetime: float, ttl: float, timeout: float
    ) -> PublishedRecord:
        if lifetime < MIN_LIFETIME_SECONDS or ttl < 0:
            raise InvalidInput("a record's lifetime is at least 1s, and its TTL is not negative")
        name = key.peer_id
        async with self._document.lock:
            publications = await self._load()
            sequence = publications[name].sequence + 1 if name in publications else 0
            publications[name] = _Publication(str(path), sequence, float(lifetime), float(ttl))
            self._sign(key, publications[name])  # Fail now if it cannot be signed.
            await self._save(publications)
        try:
            async with asyncio.timeout(timeout):
                return await self._send_until_held(key)
        except TimeoutError:
            raise Stalled(
                f"no peer accepted the record within {timeout:g} s. It is saved, and a running "
                "node sends it when a peer appears. Check `shoal peers` and this machine's clock"
            ) from None

    async def own_record(self, name: PeerId) -> ipns.IpnsRecord | None:
        """A freshly signed record of what this node publishes under `name`, if anything."""
        if publication := (await self._load()).get(name):
            for key in (await self._keys.all()).values():
                if key.peer_id == name:
                    return self._sign(key, publication)
        return None

    async def _send_until_held(self, key: PrivateKey) -> PublishedRecord:
        while True:
            self._peer_joined.clear()
            published = await self._send(key)
            if published.peers or not self._waits_for_peers:
                return published
            await self._peer_joined.wait()

    async def _send(self, key: PrivateKey) -> PublishedRecord:
        name, peers = key.peer_id, 0
        publication = (await self._load())[name]
        try:
            if not publication.confirmed:
                publication = await self._raise_sequence_above_swarm(name)
            record = self._sign(key, publication)
            peers = await self._routing.put_value(ipns.routing_key(name), record.encoded)
        finally:
            self._schedule_next_send(name, publication, peers)
        if peers and not publication.confirmed:
            await self._mark_confirmed(name, publication.sequence)
        return PublishedRecord(name.to_base36(), publication.value, publication.sequence, peers)

    async def _raise_sequence_above_swarm(self, name: PeerId) -> _Publication:
        found = await self._routing.get_value(ipns.routing_key(name))
        async with self._document.lock:
            publications = await self._load()
            ours = publications[name]
            if found is not None:
                theirs = ipns.authenticate(name, found)
                conflicts = theirs.sequence == ours.sequence and theirs.value != ours.value
                if theirs.sequence > ours.sequence or conflicts:
                    ours.sequence = min(theirs.sequence + 1, ipns.MAX_SEQUENCE)
                    await self._save(publications)
        return ours

    async def _mark_confirmed(self, name: PeerId, sequence: int) -> None:
        async with self._document.lock:
            publications = await self._load()
            if publications[name].sequence == sequence:
                publications[name].confirmed = True
                await self._save(publications)

    def _sign(self, key: PrivateKey, publication: _Publication) -> ipns.IpnsRecord:
        value, sequence, ttl = publication.value, publication.sequence, publication.ttl
        expires = self._env.wall_time() + publication.lifetime
        try:
            return ipns.sign(key, value, sequence=sequence, expires=expires, ttl=ttl)
        except FormatError as error:
            raise InvalidInput(f"cannot make the record: {error}") from None

    def _schedule_next_send(self, name: PeerId, publication: _Publication, peers: int) -> None:
        schedule = self._schedules.setdefault(name, _Schedule())
        schedule.weak_sends = 0 if peers >= ENOUGH_HOLDERS else schedule.weak_sends + 1
        retry = math.inf if peers else RETRY_SECONDS * schedule.weak_sends
        pause = min(REPUBLISH_SECONDS, publication.lifetime / 2, retry)
        schedule.due = now() + pause
        self._rescheduled.set()

    def _on_peer(self, peer: PeerId) -> None:
        self._peer_joined.set()
        for schedule in self._schedules.values():
            if schedule.weak_sends:
                delay = min(schedule.weak_sends, RETRY_SECONDS)
                schedule.due = min(schedule.due, now() + delay)
                self._rescheduled.set()

    async def _republish_forever(self) -> None:
        try:
            for name in await self._load():
                self._schedules.setdefault(name, _Schedule())
        except ShoalError as error:
            log.error("cannot republish IPNS names: %s", error)
        while True:
            due = min((each.due for each in self._schedules.values()), default=None)
            if not await woken(self._rescheduled, due):
                await self._republish([n for n, each in self._schedules.items() if each.due == due])

    async def _republish(self, names: list[PeerId]) -> None:
        for name in names:
            self._schedules[name].due = now() + REPUBLISH_SECONDS
            try:
                keys = {key.peer_id: key for key in (await self._keys.all()).values()}
                if name in keys:
                    await self._send(keys[name])
            except ShoalError as error:
                log.warning("cannot republish %s: %s", name.to_base36(), error)

    async def _load(self) -> dict[PeerId, _Publication]:
        return await self._document.load(
            lambda rows: {PeerId.from_bytes(name): _Publication(*row) for name, *row in rows}
        )

    async def _save(self, publications: dict[PeerId, _Publication]) -> None:
        await self._document.save([(name, *astuple(each)) for name, each in publications.items()])
