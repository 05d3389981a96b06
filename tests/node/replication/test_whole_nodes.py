"""Copies on whole nodes, in the simulator: real blocks, streams and operations."""

import asyncio

import pytest

from shoal._operations.copies import ListCopies, ListHolders, PurgeCopies, Retire
from shoal._progress import ProgressState
from shoal.errors import InvalidInput, NoSpace, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.formats import RAW, Block, Cid, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_protocol.replication.messages import PROTOCOL
from shoal_simnet._sim.link import Connectivity
from shoal_simnet._sim.private_swarm import join, make_invite
from tests.support.members import named_swarm, perform
from tests.support.simulated_holders import (
    MB,
    add,
    copies_on,
    set_copies,
    swarm,
)
from tests.support.swarms import HOUR, simulated


@simulated
async def test_a_swarm_with_no_offer_and_no_wish_opens_no_stream_and_saves_nothing(sim):
    nodes = await named_swarm(sim, "a", "b")
    await asyncio.sleep(HOUR)
    for node in nodes:
        assert node.core.replication.service._running is None
        assert not await node.core.replication.service.is_in_use()


@simulated
async def test_holders_behind_symmetric_routers_get_their_copies_through_a_member(sim):
    [server] = await named_swarm(sim, "server", place="public")
    word, behind = await make_invite(server), {"place": "nat", "nat": "symmetric"}
    author = await join(sim, word, **behind)
    holders = [await join(sim, word, offer=10 * MB, **behind) for _ in range(2)]
    await asyncio.sleep(30)
    cid = await add(author, 300_000)
    assert len((await set_copies(author, cid, 2, wait=True))["holders"]) == 2
    assert [await copies_on(it) for it in holders] == [{cid}] * 2


@simulated
async def test_the_wait_outlasts_its_timeout_while_bytes_move(sim):
    author, _ = await swarm(sim, 100 * MB, link=Connectivity(down=500_000))
    cid, began = await add(author, 8 * MB), sim.now
    assert (await set_copies(author, cid, 1, wait=True, timeout=10))["holders"]
    assert sim.now - began > 10


@simulated
async def test_a_holder_that_hangs_is_not_listed_and_a_wait_has_another_copy_made(sim):
    author, holders = await swarm(sim, MB, MB, MB)
    first = (await set_copies(author, cid := await add(author), 2, wait=True))["holders"]
    hung = next(it for it in holders if str(it.id) in first)
    hung.silence()
    [listed] = (await perform(author, ListCopies()))["copies"]
    assert (len(listed["holders"]), listed["offline"]) == (1, [str(hung.id)])
    again = (await set_copies(author, cid, 2, wait=True))["holders"]
    assert len(again) == 2 and str(hung.id) not in again


@simulated
async def test_content_that_understates_its_size_does_not_overfill_an_offer(sim):
    author, [holder] = await swarm(sim, MB)
    wisher = (await author.core.replication.service.open()).wisher
    wishes = wisher.add(await add(author, 3 * MB), 1, 1000, "liar", None)
    with pytest.raises(NoSpace, match="h0 could not copy it: it does not fit"):
        await author.core.replication.wait(wishes, ProgressState(), 30, is_version=False)
    assert not await copies_on(holder)
    assert (await holder.core.replication.reports.summary())["here"]["used"] == 0


@simulated
async def test_a_wish_whose_source_is_gone_says_so_and_is_met_when_it_returns(sim):
    author, holders = await swarm(sim, 10 * MB, 10 * MB, link=Connectivity(down=MB))
    await set_copies(author, cid := await add(author, 3 * MB), 2)
    await sim.until(lambda: holders[0].core.exchange.received_bytes)
    await author.crash()
    with pytest.raises(Stalled, match=r"no machine that has it is online\. Start author"):
        await set_copies(holders[0], cid, 2, wait=True, timeout=60)
    await asyncio.sleep(HOUR)
    await author.restart()
    await asyncio.sleep(60)
    assert [await copies_on(it) for it in holders] == [{cid}] * 2


@simulated
async def test_any_dag_is_measured_and_copied_whole(sim):
    author, [holder] = await swarm(sim, MB)
    leaf = Block(Cid.of(b"leaf" * 1000, RAW, multihash.SHA2_256), b"leaf" * 1000)
    data = dagcbor.encode([leaf.cid, leaf.cid])
    await author.store.cache([leaf, Block(cid := Cid.of(data, DAG_CBOR, multihash.SHA2_256), data)])
    assert (await set_copies(author, cid, 1, wait=True))["size"] == 4000 + len(data)
    assert await holder.store.read([leaf.cid]) == [leaf.data]


@simulated
async def test_a_machine_is_not_called_safe_to_switch_off_while_it_is_needed(sim):
    author, holders = await swarm(sim, MB, MB)
    await set_copies(author, cid := await add(author), 2, wait=True)
    with pytest.raises(Unreachable, match=r"not safe .* too few holders"):
        await perform(holders[0], Retire())
    await holders[0].restart()
    third = await join(sim, await make_invite(author), offer=MB)
    assert (await perform(holders[0], Retire()))["here"]["count"] == 0
    assert await copies_on(third) == {cid}


@simulated
async def test_a_wish_that_cannot_be_found_is_not_called_absent_while_no_holder_answers(sim):
    author, [holder] = await swarm(sim, MB)
    cid = await add(author)
    with pytest.raises(NotFound, match="no copies of"):
        await set_copies(author, cid, 0)
    await holder.stop()
    with pytest.raises(Unreachable, match="no holder answers"):
        await set_copies(author, cid, 0)
    assert "out of date" in (await perform(author, ListCopies()))["warnings"]


@simulated
async def test_a_guest_can_neither_wish_nor_link(sim):
    author, [holder] = await swarm(sim, MB)
    guest = await join(sim, await make_invite(author), as_guest=True, offer=MB)
    with pytest.raises(InvalidInput, match="only a guest"):
        await set_copies(guest, await add(guest), 1)
    connection = await guest.core.host.connect_address(holder.addr)
    with pytest.raises(Unreachable), connection.open_stream(PROTOCOL) as stream:
        await stream.read_message(1000)


@simulated
async def test_purging_frees_the_room_of_withdrawn_copies_and_of_no_others(sim):
    author, [holder] = await swarm(sim, MB)
    kept, gone, new = [await add(author, 400_000, seed) for seed in range(3)]
    for cid in (kept, gone):
        await set_copies(author, cid, 1, wait=True)
    await set_copies(author, gone, 0)
    with pytest.raises(NoSpace, match="shoal copies purge"):
        await set_copies(author, new, 1, wait=True)
    with pytest.raises(InvalidInput, match="no withdrawn copy"):
        await perform(holder, PurgeCopies(str(kept)))
    assert (await perform(holder, PurgeCopies()))["dropped"] == 1
    await asyncio.sleep(10)
    assert await copies_on(holder) == {kept, new}


@simulated
async def test_the_only_source_of_another_machines_wish_may_not_be_switched_off(sim):
    source, [holder] = await swarm(sim, 100)
    await set_copies(holder, await add(source), 1)
    with pytest.raises(NoSpace, match="not safe"):
        await perform(source, Retire())


@simulated
async def test_a_machine_that_has_lost_its_record_is_not_called_safe_to_switch_off(sim):
    author, [holder] = await swarm(sim, MB)
    await set_copies(author, await add(author), 1, wait=True)
    await author.stop(), await holder.stop()
    holder.state._tables.clear()
    await holder.restart()
    with pytest.raises(ShoalError, match="1 copy whose wish is unknown"):
        await perform(holder, Retire())


@simulated
async def test_retiring_does_not_wait_for_a_holder_that_is_away(sim):
    author, holders = await swarm(sim, MB, MB, MB, MB)
    first = (await set_copies(author, cid := await add(author), 2, wait=True))["holders"]
    retiring, away = [it for it in holders if str(it.id) in first]
    await away.stop()
    await perform(retiring, Retire())
    assert [cid in await copies_on(it) for it in holders if it is not away].count(True) == 2
    assert not await copies_on(retiring)


@simulated
async def test_a_retirement_that_is_cancelled_is_not_called_safe(sim):
    author, [holder] = await swarm(sim, 10 * MB)
    await set_copies(author, await add(author, MB), 1, wait=True)
    await join(sim, await make_invite(author), offer=10 * MB, link=Connectivity(down=20_000))
    await asyncio.sleep(10)
    retiring = asyncio.create_task(perform(holder, Retire()))
    await asyncio.sleep(5)
    assert sorted(it["offer"] for it in (await perform(author, ListHolders()))["holders"]) == [
        0,
        10 * MB,
    ]
    await perform(holder, Retire(cancel=True))
    with pytest.raises(ShoalError, match=r"not safe .* cancelled"):
        await retiring


@simulated
async def test_a_machine_that_retires_tells_of_a_shortage_that_is_not_its_own(sim):
    author, [holder] = await swarm(sim, 100)
    await set_copies(author, await add(author), 1)
    assert "short of copies of 1 root" in (await perform(holder, Retire()))["warnings"]


@simulated
async def test_a_wait_has_a_copy_read_again_however_new_it_is(sim):
    author, [holder] = await swarm(sim, MB)
    await set_copies(author, cid := await add(author), 1, wait=True)
    [copy] = (
        await holder.core.replication.service.open()
    ).driver.replica.view.inventory.copies.values()
    first = copy.verified_at
    await set_copies(author, cid, 1, wait=True)
    assert copy.verified_at > first
