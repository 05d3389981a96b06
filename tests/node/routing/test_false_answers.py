import asyncio
from contextlib import aclosing

from shoal_protocol.dht import Contact, DhtMessage, K, MessageType
from shoal_protocol.dht.providers import MAX_PER_KEY
from shoal_protocol.dht.scope import LAN
from shoal_protocol.formats import Cid
from shoal_simnet._scenarios.dht_setup import contact_of, new_content, time_to_find
from tests.support.contacts import contact, key
from tests.support.dht import answer_with, members, providers, publish, star
from tests.support.swarms import simulated


@simulated
async def test_invented_providers_do_not_bury_a_true_one(sim):
    seeker = await sim.start_node(dht="client")
    liar, provider = [await sim.start_node(bootstrap=[seeker]) for _ in range(2)]
    cid = await new_content(sim, provider)
    provider.core.routing.announce(cid)
    invented = [contact(number) for number in range(MAX_PER_KEY)]
    answer_with(liar, LAN, lambda request: request._replace(providers=invented))
    await sim.until(lambda: len(members(seeker)) == 2)
    provider.silence()  # so that it answers last
    sim.loop.call_later(0.1, provider.silence, False)
    async with aclosing(seeker.core.routing.find_providers(cid.multihash)) as search:
        await anext(search)
        await asyncio.sleep(1)  # as a session does, while it dials
        assert (await anext(search)).id == provider.id


@simulated
async def test_invented_peers_never_enter_the_table(sim):
    seeker, liar = await star(sim, 2)
    answer_with(liar, LAN, lambda request: request._replace(closer=list(map(contact, range(K)))))
    assert await providers(seeker, Cid.of(b"missing")) == []
    assert members(seeker) == {liar.id}


@simulated
async def test_a_false_address_does_not_evict_a_member(sim):
    seeker, liar, honest = await star(sim, 3)
    seeker.core.routing.nodes[0].dht.peers.failed(Contact.of(honest.id, contact(1).addrs))
    assert members(seeker) == {liar.id, honest.id}


@simulated
async def test_a_peer_that_answers_the_wrong_question_is_dropped(sim):
    seeker, liar = await star(sim, 2)
    answer_with(liar, LAN, lambda request: DhtMessage(MessageType.PING))
    assert await seeker.core.routing.closest_peers(key(1)) == []
    assert members(seeker) == set()


@simulated
async def test_hundreds_of_silent_addresses_do_not_hold_up_the_dial_of_a_live_peer(sim):
    provider, _ = await star(sim, 2)
    cid = await publish(sim, provider)

    def guide(request):
        if request.key == cid.multihash:
            return request._replace(closer=[contact_of(provider)])
        return request._replace(closer=[contact((request.key, n)) for n in range(K)])

    seeker, hub = await star(sim, 2)
    answer_with(hub, LAN, guide)
    async with asyncio.TaskGroup() as group:
        for number in range(20):
            group.create_task(providers(seeker, Cid.of(b"missing %d" % number)))
        await asyncio.sleep(2)
        assert await time_to_find(seeker, cid, provider) < 1
