"""A search that nobody answered must not pass for one that found nothing."""

import asyncio

import pytest

from shoal._operations.routing import FindProviders
from shoal._operations.runner import Runner
from shoal.errors import NotFound, Stalled, Unreachable
from shoal_protocol.dht.scope import LAN
from tests.support.blocks import fetch_all, some_blocks
from tests.support.dht import publish, star
from tests.support.swarms import simulated

[ABSENT] = some_blocks(1, 10)


async def list_providers(node, cid=ABSENT.cid, **options):
    return await Runner(node.core, None).perform(FindProviders(str(cid), **options))


@pytest.mark.parametrize("others", ["auto", "client"])
@simulated
async def test_providers_is_empty_when_the_dht_knows_of_none(sim, others):
    node = await sim.start_node()
    await sim.start_node(bootstrap=[node], dht=others)
    await asyncio.sleep(5)
    assert await list_providers(node) == {"providers": [], "warnings": []}


@simulated
async def test_providers_fails_with_nobody_to_ask(sim):
    lone = await sim.start_node(dht="client")
    with pytest.raises(Unreachable, match="no peers"):
        await list_providers(lone)
    node = await sim.start_node(bootstrap=[lone], listen=())
    await sim.until(lambda: node.core.host.connection(lone.id).identified)
    with pytest.raises(Unreachable, match="serves the DHT"):
        await list_providers(node)


@pytest.mark.parametrize(("timeout", "error"), [(2, Stalled), (60, Unreachable)])
@simulated
async def test_providers_fails_when_nobody_answers(sim, timeout, error):
    source, node = await star(sim, 2)
    cid = await publish(sim, source)
    seeker = await sim.start_node(bootstrap=[node], dht="client")
    seeker.silence()
    with pytest.raises(error, match="cannot tell who has"):
        await list_providers(seeker, cid, timeout=timeout)


@pytest.mark.parametrize("timeout", [2, 60])
@simulated
async def test_providers_warns_of_a_list_that_may_be_short(sim, timeout):
    node, _ = await star(sim, 2)
    cid = await publish(sim, node)
    node.silence()
    found = await list_providers(node, cid, timeout=timeout)
    assert [each["id"] for each in found["providers"]] == [str(node.id)]
    assert "there may be more providers" in found["warnings"][0]


@simulated
async def test_providers_warns_when_only_the_local_dht_answered(sim):
    node, _ = await star(sim, 2, public=True)
    assert "public DHT" in (await list_providers(node))["warnings"][0]


@pytest.mark.parametrize("timeout", [3, 15])
@simulated
async def test_a_fetch_does_not_say_that_nobody_announced_what_it_could_not_look_up(sim, timeout):
    server, node = await star(sim, 2)
    server.core.host.protocols[LAN.protocol] = lambda _: asyncio.Event().wait()
    with pytest.raises(NotFound, match="not all could be asked"):
        await fetch_all(node.core, [ABSENT], timeout=timeout)


@simulated
async def test_a_peer_is_not_called_unknown_when_nobody_answered(sim):
    server, node = await star(sim, 2)
    server.core.host.protocols[LAN.protocol] = lambda _: asyncio.Event().wait()
    with pytest.raises(NotFound, match="no server of the DHT answered"):
        await node.core.routing.find_peer(sim.key().peer_id)


@simulated
async def test_advice_names_no_flag_since_python_has_none(sim):
    node = await sim.start_node()
    stranger = sim.key().peer_id
    for work in fetch_all(node.core, [ABSENT], timeout=1), node.core.routing.find_peer(stranger):
        with pytest.raises(NotFound, match="no peers") as caught:
            await work
        assert "--" not in str(caught.value)
