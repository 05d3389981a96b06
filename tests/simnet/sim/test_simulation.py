"""The virtual clock, and the actions that a scenario can take."""

import asyncio

import pytest

from shoal.errors import NotFound
from shoal_protocol.formats import Block, Cid
from shoal_simnet._sim import simulate
from shoal_simnet._sim.loop import Deadlock


def test_timers_fall_due_in_order_and_ties_in_the_order_they_were_set():
    async def main(sim):
        woken = []

        async def sleep(name, hours):
            await asyncio.sleep(hours * 3600)
            woken.append((name, sim.now))

        await asyncio.gather(sleep("c", 50), sleep("a", 1), sleep("b", 1))
        return woken

    assert simulate(main) == [("a", 3600), ("b", 3600), ("c", 180_000)]


def test_a_run_that_cannot_end_says_so_and_names_its_seed():
    with pytest.raises(Deadlock, match="no timer is left") as caught:
        simulate(lambda _: asyncio.Event().wait(), seed=7)
    assert "simulation seed: 7" in caught.value.__notes__
    with pytest.raises(Deadlock, match="still running after 10 "):
        simulate(lambda _: asyncio.sleep(11), limit=10)


def test_a_failure_in_a_nodes_background_fails_the_run():
    async def fail():
        raise KeyError("lost")

    async def main(sim):
        (await sim.start_node()).core.exchange.tasks.spawn(fail())
        await asyncio.sleep(1)

    with pytest.raises(RuntimeError, match="background") as caught:
        simulate(main)
    assert isinstance(caught.value.__cause__, KeyError)


def test_nodes_share_a_blocks_bytes_but_never_a_wrong_blocks():
    async def main(sim):
        a, b, c = (sim.add_node().store for _ in range(3))
        cid = Cid.of(b"right")
        for store in (a, b):
            await store.cache([Block(cid, memoryview(bytearray(b"right")))])
        assert (await a.read([cid]))[0] is (await b.read([cid]))[0]
        with pytest.raises(AssertionError, match="different bytes"):
            await c.cache([Block(cid, b"wrong")])

    simulate(main)


def test_content_is_out_of_reach_during_a_partition_and_back_after_it():
    async def main(sim):
        holder = await sim.start_node()
        taker = await sim.start_node(bootstrap=[holder])
        cid = (await holder.core.importer.add(b"beyond the cut")).cid
        sim.partition([holder])
        with pytest.raises(NotFound):
            await taker.core.pinner.pin(cid, timeout=5)
        sim.heal()
        await taker.core.pinner.pin(cid)

    simulate(main)


def test_a_crashed_node_restarts_elsewhere_with_its_identity_and_content():
    async def main(sim):
        taker = await sim.start_node()
        holder = await sim.start_node(bootstrap=[taker])
        cid, old = (await holder.core.importer.add(b"kept")).cid, holder.addr
        await holder.crash()
        await sim.until(lambda: not taker.core.host.connections())
        await holder.restart(new_address=True)
        assert holder.addr.peer_id == old.peer_id and holder.addr.ip != old.ip
        await taker.core.pinner.pin(cid)

    simulate(main)
