"""Answers other peers' DHT requests. A refusal is a reset of the stream, as in Kubo."""

import asyncio
from collections.abc import Sequence

from shoal._net import Connection, Stream, usable_addrs
from shoal._routing.dht_client import Dht
from shoal._routing.provided_keys import ProvidedKeys
from shoal._runtime import Emitter, Environment, now
from shoal_protocol import ProtocolError
from shoal_protocol.dht import Contact, DhtMessage, K, MessageType, position_of, providers, snapshot
from shoal_protocol.dht.message import MAX_REQUEST_BYTES
from shoal_protocol.dht.providers import ProviderStore
from shoal_protocol.dht.values import Validators, ValueStore
from shoal_protocol.wire import Multiaddr, PeerId

IDLE_TIMEOUT_SECONDS = 60.0


class DhtServer:
    def __init__(
        self, dht: Dht, provided: ProvidedKeys, validators: Validators, env: Environment
    ) -> None:
        self.providers = ProviderStore()
        self.values = ValueStore(validators)
        self.serving = False
        self.on_stored = Emitter[()]()
        self._dht = dht
        self._host = dht.host
        self._provided = provided
        self._env = env

    def set_serving(self, serving: bool) -> None:
        if serving == self.serving:
            return
        self.serving = serving
        if serving:
            self._host.handle(self._dht.scope.protocol, self._serve)
        else:
            self._host.unhandle(self._dht.scope.protocol)

    def put_value(self, key: bytes, value: bytes, sender: PeerId) -> bool:
        """False if a better value is held, or there is no room. Raises FormatError."""
        if stored := self.values.put(key, value, sender, self._env.wall_time()):
            self.on_stored.emit()
        return stored

    def expire(self) -> None:
        self.providers.expire(self._env.wall_time())
        self.values.expire(self._env.wall_time())

    def dump(self) -> bytes:
        return snapshot.dump_records(self.providers, self.values)

    def load(self, data: bytes) -> None:
        snapshot.load_records(data, self.providers, self.values)
        self.expire()

    async def _serve(self, stream: Stream) -> None:
        async with asyncio.timeout(IDLE_TIMEOUT_SECONDS) as idle:
            while (data := await stream.read_message(MAX_REQUEST_BYTES)) is not None:
                if not self.serving:
                    raise ProtocolError("this node has stopped serving the DHT")
                request = DhtMessage.decode(data)
                if answer := await self._answer(request, stream.connection):
                    await stream.write_message(answer.encode())
                # Move the timer at most once a second: that costs more than storing a record.
                if (idle.when() or 0.0) < now() + IDLE_TIMEOUT_SECONDS - 1:
                    idle.reschedule(now() + IDLE_TIMEOUT_SECONDS)

    async def _answer(self, request: DhtMessage, asker: Connection) -> DhtMessage | None:
        if not request.key and request.kind != MessageType.PING:
            raise ProtocolError("a DHT request has no key")
        match request.kind:
            case MessageType.FIND_NODE:
                return self._find_node(request.key, asker)
            case MessageType.GET_PROVIDERS:
                return await self._get_providers(request.key, asker)
            case MessageType.ADD_PROVIDER:
                # Kubo would take an echo for the answer to its next request.
                self._add_provider(request, asker)
                return None
            case MessageType.GET_VALUE:
                value = self.values.get(request.key, self._env.wall_time())
                closer = self._closer(request.key, asker)
                return DhtMessage(request.kind, request.key, value, closer)
            case MessageType.PUT_VALUE:
                return self._put_value(request, asker)
            case MessageType.PING:
                return DhtMessage(MessageType.PING)

    def _find_node(self, key: bytes, asker: Connection) -> DhtMessage:
        """Include the sought peer even if it is not in the table: only so can a client be found."""
        closer = self._closer(key, asker)
        if not closer or closer[0].id != key:
            peer = PeerId(key)
            if addrs := usable_addrs(self._addrs_of(peer), asker):
                closer.insert(0, Contact.of(peer, addrs))
        return DhtMessage(MessageType.FIND_NODE, closer=closer)

    def _addrs_of(self, peer: PeerId) -> Sequence[Multiaddr]:
        if peer == self._host.id:
            return self._host.addrs
        connection = self._host.connection(peer)
        return connection.listen_addrs if connection else self._host.book.addrs(peer)

    async def _get_providers(self, key: bytes, asker: Connection) -> DhtMessage:
        _require_provider_key(key)
        found = [self._dht.own_contact(asker)] if await self._provided.includes(key) else []
        for provider in self.providers.get(key, self._env.wall_time()):
            if not self._host.gate.refuses(provider.id):
                found.append(self._dht.usable(provider, asker))
        return DhtMessage(MessageType.GET_PROVIDERS, key, None, self._closer(key, asker), found)

    def _add_provider(self, request: DhtMessage, sender: Connection) -> None:
        _require_provider_key(request.key)
        contact = next((each for each in request.providers if each.id == sender.peer), None)
        if contact is None or not contact.addrs:
            raise ProtocolError("a provider record must name its sender, with an address")
        expiry = self._env.wall_time() + providers.LIFETIME_SECONDS
        if not self.providers.add(request.key, self._dht.usable(contact, sender), expiry):
            raise ProtocolError("there is no room for another provider record")
        self.on_stored.emit()

    def _put_value(self, request: DhtMessage, sender: Connection) -> DhtMessage:
        if request.value is None:
            raise ProtocolError("PUT_VALUE carries no record")
        if not self.put_value(request.key, request.value, sender.peer):
            raise ProtocolError("a better record is held, or there is no room")
        return DhtMessage(MessageType.PUT_VALUE, request.key, request.value)

    def _closer(self, key: bytes, asker: Connection) -> list[Contact]:
        nearest = self._dht.peers.table.nearest(position_of(key), K + 1)
        told = (self._dht.usable(each, asker) for each in nearest if each.id != asker.peer)
        return [contact for contact in told if contact.addrs][:K]


def _require_provider_key(key: bytes) -> None:
    if len(key) > providers.MAX_KEY_BYTES:
        raise ProtocolError(f"a provider key has at most {providers.MAX_KEY_BYTES} bytes")
