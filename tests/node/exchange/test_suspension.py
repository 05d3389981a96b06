"""Time in which the process did not run is not a stall."""

import asyncio

import pytest

from shoal.errors import NotFound, Stalled
from shoal_simnet._sim import MBIT, Connectivity
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.swarms import simulated

BLOCKS = some_blocks(6)


def stop_the_process(sim, node, seconds):
    sim.loop.skip(seconds)


def close_the_lid(sim, node, seconds):
    node.env.clock_offset += seconds  # The event loop's clock stands still.


async def downloading(sim, **options):
    """A command's node, which only dials, and its source."""
    source = await sim.start_node(link=Connectivity(up=8 * MBIT))
    await source.store.cache(BLOCKS)
    node = await sim.start_node(bootstrap=[source], listen=())
    return source, node, asyncio.create_task(fetch_all(node.core, BLOCKS, **options))


@pytest.mark.parametrize("suspend", [stop_the_process, close_the_lid])
@pytest.mark.parametrize("timeout", [5, 30])
@pytest.mark.parametrize("received", [0, 2 * MIB])
@pytest.mark.parametrize("silently", [False, True], ids=["hung up", "dead line"])
@simulated
async def test_a_suspended_download_redials_and_finishes(sim, suspend, timeout, received, silently):
    source, node, download = await downloading(sim, timeout=timeout)
    exchange = node.core.exchange
    await sim.until(lambda: exchange.client.wants and exchange.received_bytes >= received)
    for channel in list(source.transport.channels):
        if silently:  # As when a router has forgotten the connection.
            channel._held = []
        channel.abort()
    node.silence()
    suspend(sim, node, 45)
    await asyncio.sleep(timeout + 2)  # The network is slow to come back.
    node.silence(False)
    assert (await download).fetched_bytes == len(BLOCKS) * MIB


@simulated
async def test_a_short_stop_does_not_count_against_a_short_timeout(sim):
    _, node, download = await downloading(sim, timeout=2)
    await sim.until(lambda: node.core.exchange.received_bytes)
    node.silence()
    await asyncio.sleep(0.5)
    sim.loop.skip(3)
    await asyncio.sleep(0.5)
    node.silence(False)
    assert (await download).duplicate_bytes == 0


@simulated
async def test_a_source_that_is_gone_after_waking_is_still_a_stall(sim):
    source, node, download = await downloading(sim)
    await sim.until(lambda: node.core.exchange.received_bytes)
    await source.crash()
    sim.loop.skip(3600)
    with pytest.raises(Stalled, match=r"nothing came for 30"):
        await asyncio.wait_for(download, 60)


@simulated
async def test_a_busy_event_loop_does_not_put_off_the_timeout_for_ever(sim):
    node = await sim.start_node()
    download = asyncio.create_task(fetch_all(node.core, BLOCKS, timeout=5))
    for _ in range(8):
        await asyncio.sleep(1)
        sim.loop.skip(2)
    assert isinstance(download.exception(), NotFound)
