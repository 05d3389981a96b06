import asyncio

import pytest

from shoal._net import StreamError
from shoal._routing.server import IDLE_TIMEOUT_SECONDS
from shoal_protocol.dht import Contact, DhtMessage, MessageType
from shoal_protocol.dht.message import MAX_REQUEST_BYTES
from shoal_protocol.dht.scope import LAN
from shoal_simnet._scenarios.dht_setup import contact_of
from tests.support.contacts import contact, key
from tests.support.dht import records, send, star
from tests.support.swarms import simulated

BAD_REQUESTS = {
    "third party": lambda own: DhtMessage(MessageType.ADD_PROVIDER, key(1), providers=[contact(1)]),
    "no address": lambda own: DhtMessage(
        MessageType.ADD_PROVIDER, key(1), providers=[Contact.of(own.id, [])]
    ),
    "long key": lambda own: DhtMessage(MessageType.ADD_PROVIDER, bytes(81), providers=[own]),
    "no key": lambda own: DhtMessage(MessageType.FIND_NODE),
    "no record": lambda own: DhtMessage(MessageType.PUT_VALUE, b"/ipns/x"),
    "oversized": lambda own: DhtMessage(MessageType.FIND_NODE, bytes(MAX_REQUEST_BYTES)),
    "unknown type": lambda own: b"\x08\x63\x12\x01k",
    "garbage": lambda own: b"\xff\xff",
}


@pytest.mark.parametrize("fault", BAD_REQUESTS)
@simulated
async def test_a_bad_request_is_refused_and_the_next_is_served(sim, fault):
    server, sender = await star(sim, 2)
    with pytest.raises(StreamError):
        await send(sender, server, BAD_REQUESTS[fault](contact_of(sender)))
    assert records(server) == 0
    (answer,) = await send(sender, server, DhtMessage(MessageType.PING))
    assert answer.kind == MessageType.PING


@simulated
async def test_add_provider_has_no_answer_and_keeps_only_the_sender(sim):
    server, sender = await star(sim, 2)
    add = DhtMessage(MessageType.ADD_PROVIDER, key(1), providers=[contact(1), contact_of(sender)])
    (answer,) = await send(sender, server, add, DhtMessage(MessageType.GET_PROVIDERS, key(1)))
    assert (answer.kind, answer.providers) == (MessageType.GET_PROVIDERS, [contact_of(sender)])


@simulated
async def test_a_stream_is_reset_once_idle_but_not_while_in_use(sim):
    server, sender = await star(sim, 2)
    stream = await sender.core.host.open_stream(server.id, LAN.protocol)
    for _ in range(3):
        await asyncio.sleep(IDLE_TIMEOUT_SECONDS - 5)
        await stream.write_message(DhtMessage(MessageType.PING).encode())
        assert await stream.read_message(100)
    with pytest.raises(StreamError):
        await asyncio.wait_for(stream.read_message(100), IDLE_TIMEOUT_SECONDS + 1)
