"""A running node whose machine gets another address."""

import asyncio

from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.dht import publish, star
from tests.support.swarms import simulated, swarm


@simulated
async def test_peers_and_provider_records_follow_a_node_that_moves(sim):
    mover, *others = await star(sim, 4)
    cid = await publish(sim, mover)
    mover.move()
    new = (mover.addr.without_peer(),)

    def is_told(node):
        connection = node.core.host.connection(mover.id)
        records = node.core.routing.nodes[0].server.providers
        [record] = records.get(cid.multihash, node.env.wall_time())
        return connection and connection.listen_addrs == record.addrs == new

    await sim.until(lambda: all(map(is_told, others)), timeout=10)


@simulated
async def test_a_download_follows_its_only_source(sim):
    blocks = some_blocks(12)
    source, node = await star(sim, 2)
    await source.store.cache(blocks)
    download = asyncio.create_task(fetch_all(node.core, blocks))
    await sim.until(lambda: node.core.exchange.received_bytes > 2 * MIB)
    source.move()
    assert (await download).fetched_bytes == len(blocks) * MIB


@simulated
async def test_a_new_address_cuts_short_the_wait_for_the_next_bootstrap(sim):
    server = await sim.start_node()
    await server.stop()
    node = await sim.start_node(bootstrap=[server])
    await asyncio.sleep(130)
    await server.restart()
    node.move()
    await sim.until(lambda: node.core.host.connections(), timeout=2)


@simulated
async def test_a_confirmed_address_is_withdrawn_and_the_new_one_confirmed(sim):
    mover, *_ = await swarm(sim, 3, place="public", public=True)
    await sim.until(lambda: mover.core.host.own_addrs["confirmed"])
    mover.move()
    new = [mover.addr.without_peer()]
    assert mover.core.host.addrs == new
    await sim.until(lambda: mover.core.host.own_addrs["confirmed"] == new, timeout=30)
