"""Puts values on the peers nearest to their keys, and gets the best one back."""

import asyncio
from collections.abc import Sequence

from shoal._routing.dht import Dht, complete
from shoal._routing.dht_node import DhtNode, note_answers
from shoal._routing.search_report import SearchReport
from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.lookup import Lookup
from shoal_protocol.dht.message import DhtMessage, MessageType
from shoal_protocol.dht.values import Validators
from shoal_protocol.wire.peer_id import PeerId


async def put(dht: Dht, key: bytes, value: bytes) -> int:
    """Gives the number of peers that took the value."""
    lookup = await dht.look_up(DhtMessage(MessageType.FIND_NODE, key), complete)
    return await _send(dht, lookup.nearest(), key, value)


class ValueSearch:
    """Hears all of the nearest peers, since any one of them may alone have the newest value."""

    def __init__(self, validators: Validators, key: bytes, known: bytes | None) -> None:
        self._validators = validators
        self._key = key
        self._best = known
        self._held: dict[tuple[Dht, PeerId], bytes] = {}

    async def run(self, nodes: Sequence[DhtNode], report: SearchReport) -> bytes | None:
        lookups = await asyncio.gather(*(self._search(node.dht) for node in nodes))
        note_answers(report, nodes, lookups)
        for node, lookup in zip(nodes, lookups, strict=True):
            if self._best is None:
                node.refresh.recall()
            else:
                self._correct(node.dht, lookup.nearest(), self._best)
        return self._best

    async def _search(self, dht: Dht) -> Lookup:
        def on_answer(lookup: Lookup, contact: Contact, answer: DhtMessage) -> None:
            if answer.key == self._key and answer.value is not None and self._judge(answer.value):
                self._held[dht, contact.id] = answer.value

        def enough(lookup: Lookup) -> bool:
            return self._best is not None and complete(lookup)

        return await dht.look_up(DhtMessage(MessageType.GET_VALUE, self._key), enough, on_answer)

    def _judge(self, value: bytes) -> bool:
        """Whether it is valid. The best so far is kept."""
        if value == self._best:
            return True
        if not self._validators.accepts(self._key, value):
            return False
        rivals = [value] if self._best is None else [self._best, value]
        self._best = self._validators.best(self._key, rivals)
        return True

    def _correct(self, dht: Dht, nearest: list[Contact], best: bytes) -> None:
        """Only on a DHT that knows the key: a name on the LAN is not ours to make public."""
        stale = [each for each in nearest if self._held.get((dht, each.id)) != best]
        if stale and (not dht.scope.public or any(where is dht for where, _ in self._held)):
            dht.tasks.spawn(_send(dht, stale, self._key, best))


async def _send(dht: Dht, contacts: list[Contact], key: bytes, value: bytes) -> int:
    return sum(await asyncio.gather(*(dht.put_value(contact, key, value) for contact in contacts)))
