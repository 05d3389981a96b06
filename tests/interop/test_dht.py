"""The DHT with Kubo, both ways.

Providers and seekers are DHT clients, which are in nobody's table. So they meet only through
the records and addresses that the server between them holds.
"""

import asyncio
import os

import pytest

from shoal_protocol.formats import Block, Cid
from shoal_protocol.wire import PeerId
from tests.support.importing import import_options
from tests.support.nodes import address, until

CLIENT = {"Routing.Type": "dhtclient"}
WAN_ON_LOOPBACK = {"config": {"Routing.Type": "dhtserver"}, "env": {"TEST_DHT_STUB": "1"}}


async def run(kubo, *args):
    return (await asyncio.to_thread(kubo.run, *args)).decode()


async def until_admitted(kubo, peer, dht="lan"):
    async with asyncio.timeout(60):
        while str(peer) not in await run(kubo, "stats", "dht", dht):
            await asyncio.sleep(0.1)


def members(core, dht="lan"):
    (view,) = [view for view in core.routing.table() if view.name == dht]
    return {str(peer.id) for bucket in view.buckets for peer in bucket}


@pytest.fixture(params=["kubo server", "shoal server"])
async def meeting(request, make_core, start_kubo):
    """A Shoal client and a Kubo client that know one server, and not each other."""
    if request.param == "kubo server":
        server = await start_kubo()
        server_addr, server_id = server.addr, server.peer_id
    else:
        server = await make_core()
        server_addr, server_id = address(server), str(server.host.id)
    kubo = await start_kubo(bootstrap=[server_addr], config=CLIENT)
    core = await make_core(bootstrap=[server_addr], dht="client")
    await until_admitted(kubo, server_id)
    assert core.host.connection(PeerId.parse(kubo.peer_id)) is None
    return core, kubo


@pytest.mark.parametrize("dht", ["lan", "wan"])
async def test_servers_are_admitted_both_ways_and_clients_are_not(make_core, start_kubo, dht):
    kubo = await start_kubo(**(WAN_ON_LOOPBACK if dht == "wan" else {}))
    client = await make_core(bootstrap=[kubo.addr], dht="client", public=dht == "wan")
    server = await make_core(bootstrap=[kubo.addr], dht="server", public=dht == "wan")
    await until_admitted(kubo, server.host.id, dht)
    await until(lambda: kubo.peer_id in members(server, dht) & members(client, dht))
    assert str(client.host.id) not in await run(kubo, "stats", "dht", dht)


async def test_a_kubo_server_that_calls_is_admitted_and_a_kubo_client_is_not(make_core, start_kubo):
    core = await make_core()
    await start_kubo(bootstrap=[address(core)], config=CLIENT)
    server = await start_kubo(bootstrap=[address(core)])
    await until(lambda: sum(each.identified for each in core.host.connections()) == 2)
    await until(lambda: members(core))
    assert members(core) == {server.peer_id}


@pytest.mark.parametrize("hash_name", ["blake3", "sha2-256"])
async def test_kubo_finds_and_fetches_from_shoal(meeting, hash_name):
    core, kubo = meeting
    data = os.urandom(3_000_000)
    cid = (await core.importer.add(data, import_options(core.settings, hash=hash_name))).cid
    await core.routing.announced(cid)
    assert await asyncio.to_thread(kubo.read, str(cid)) == data
    assert str(core.host.id) in await run(kubo, "routing", "findprovs", cid)


@pytest.mark.parametrize("hash_name", ["blake3", "sha2-256"])
async def test_shoal_finds_and_fetches_from_kubo(meeting, hash_name, tmp_path):
    core, kubo = meeting
    data = os.urandom(3_000_000)
    flags = (f"--hash={hash_name}", "--fast-provide-wait")
    cid = Cid.parse(await asyncio.to_thread(kubo.add, data, *flags))
    await core.downloader.get(cid, tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == data
    (found,) = [peer async for peer in core.routing.find_providers(cid.multihash)]
    assert str(found.addrs[0].with_peer(found.id)) == kubo.addr


async def test_shoal_finds_kubo_by_its_id(meeting):
    core, kubo = meeting
    found = await core.routing.find_peer(PeerId.parse(kubo.peer_id))
    assert str(found.addrs[0].with_peer(found.id)) == kubo.addr


async def test_kubo_finds_shoal_by_its_id(meeting):
    core, kubo = meeting
    assert (await run(kubo, "routing", "findpeer", core.host.id)).split() == [
        str(core.host.addrs[0])
    ]


async def test_kubo_takes_hundreds_of_records_from_one_lookup(make_core, start_kubo):
    kubo = await start_kubo()
    core = await make_core(bootstrap=[kubo.addr], dht="client")
    blocks = [Block(Cid.of(data), data) for data in (b"%d" % n for n in range(600))]
    await core.store.cache(blocks)
    for block in blocks:
        core.routing.announce(block.cid)
    await until(lambda: not core.routing.backlog)
    assert core.routing.stats.lookups < 10

    seeker = await make_core(bootstrap=[kubo.addr], dht="client")
    for block in blocks[::20]:
        found = [peer.id async for peer in seeker.routing.find_providers(block.cid.multihash)]
        assert found == [core.host.id]
