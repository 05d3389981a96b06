"""Copies on whole nodes, in the simulator: real blocks, streams and operations."""

import asyncio
import random

import pytest

from shoal._files.streams import one_piece
from shoal._operations.copies import ListCopies, PurgeCopies, Retire, SetCopies
from shoal._operations.publish import Publish
from shoal._progress import ProgressState
from shoal._replication.stored_dag import read_dag
from shoal._store.copy_pins import copied_root
from shoal.errors import InvalidInput, NoSpace, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol.formats import RAW, Block, Cid, dagcbor, multihash
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_protocol.replication.messages import PROTOCOL
from shoal_simnet._sim.link import Connectivity
from shoal_simnet._sim.private_swarm import join, make_invite
from tests.support.members import named_swarm, perform
from tests.support.swarms import HOUR, simulated

MB = 10**6


async def swarm(sim, *offers, **options):
    """The author, which offers nothing, and a holder for each offer."""
    [author] = await named_swarm(sim, "author")
    word = await make_invite(author)
    named = enumerate(offers)
    return author, [await join(sim, word, name=f"h{n}", offer=it, **options) for n, it in named]


async def add(node, size=1000, seed=0):
    return (await node.core.importer.add(one_piece(random.Random(seed).randbytes(size)))).cid


async def copies_on(node):
    return {root for pin in await node.store.pins() if (root := copied_root(pin.cid))}


async def set_copies(node, cid, count, **options):
    return (await perform(node, SetCopies(str(cid), count, **options)))["copies"][0]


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
        await author.core.replication.wait(wishes, ProgressState(), 30, reread=True)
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
async def test_versions_are_charged_for_what_they_add_and_the_charge_passes_on(sim, tmp_path):
    author, holders = await swarm(sim, 3 * MB, 3 * MB, keep_withdrawn=600.0)
    (tmp_path / "large").write_bytes(random.Random(1).randbytes(2 * MB))
    for number in range(5):
        (tmp_path / "small").write_text(str(number))
        request = Publish(str(tmp_path), "data", copies=None if number else 1, wait=True)
        cid = Cid.parse((await perform(author, request))["cid"])
    [holder] = [it for it in holders if await copies_on(it)]
    await asyncio.sleep(5)
    here = (await holder.core.replication.reports.summary())["here"]
    assert (here["count"], here["withdrawn"]) == (5, 4) and here["fetched_bytes"] < 2.1 * MB
    await holder.restart()
    await asyncio.sleep(HOUR)

    async def ignore(_):
        pass

    stored = await read_dag(holder.store, holder.env, cid, every_block=True, on_read=ignore)
    assert await copies_on(holder) == {cid} and stored.missing is None
    assert (
        stored.size <= (await holder.core.replication.reports.summary())["here"]["used"] < 2.1 * MB
    )


@simulated
async def test_an_old_version_keeps_its_copies_until_the_new_one_has_its_own(sim, tmp_path):
    author, holders = await swarm(sim, 10 * MB, 10 * MB)
    (tmp_path / "file").write_text("old")
    old = (await perform(author, Publish(str(tmp_path), "data", copies=2, wait=True)))["cid"]
    await holders[1].stop()
    (tmp_path / "file").write_text("new")
    new = (await perform(author, Publish(str(tmp_path), "data")))["cid"]
    await asyncio.sleep(60)
    await author.crash()

    async def wanted():
        return {it["cid"] for it in (await perform(holders[0], ListCopies()))["copies"]}

    assert await wanted() == {old, new}
    await holders[1].restart()
    await asyncio.sleep(60)
    assert await wanted() == {new}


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


async def publish(node, folder, size, seed=0, **options):
    (folder / "file").write_bytes(random.Random(seed).randbytes(size))
    return await perform(node, Publish(str(folder), "data", **options))


async def summary_of(node):
    return await node.core.replication.reports.summary()


@simulated
async def test_a_holder_that_has_outgrown_its_offer_says_so_and_rests(sim, tmp_path):
    author, (_, small) = await swarm(sim, 5 * MB, 150_000)
    for size in (100_000, 200_000, 201_000):
        await publish(author, tmp_path, size, copies=2)
        await asyncio.sleep(10)
    inventory = (await small.core.replication.service.open()).driver.replica.view.inventory
    changes = inventory.sequence
    await asyncio.sleep(60)
    assert inventory.sequence == changes and inventory.used <= 150_000
    assert {it["shortage"] for it in (await summary_of(author))["shortest"]} == {"no_space"}


@simulated
async def test_versions_that_were_stored_across_restarts_are_charged_once(sim, tmp_path):
    author, [holder] = await swarm(sim, 3 * MB, keep_withdrawn=1000.0)
    (tmp_path / "large").write_bytes(random.Random(1).randbytes(2 * MB))
    for number in range(12):
        await publish(author, tmp_path, 100, number, copies=1, wait=True)
        await asyncio.sleep(200)
        await holder.restart()
        assert 2 * MB < (await summary_of(holder))["here"]["used"] < 2.1 * MB


@simulated
async def test_a_wait_fails_if_its_wish_is_withdrawn_and_the_old_version_is_wanted_again(
    sim, tmp_path
):
    author, [holder] = await swarm(sim, 10 * MB, link=Connectivity(down=100_000))
    old = (await publish(author, tmp_path, 1000, copies=1, wait=True))["cid"]
    waiting = asyncio.create_task(publish(author, tmp_path, 3 * MB, wait=True))
    await asyncio.sleep(5)
    [new] = (await summary_of(holder))["shortest"]
    await set_copies(holder, new["cid"], 0)
    with pytest.raises(NotFound, match="withdrawn meanwhile"):
        await waiting
    assert [it["cid"] for it in (await perform(author, ListCopies()))["copies"]] == [old]


@simulated
async def test_a_skipped_version_is_copied_if_its_successor_is_withdrawn(sim, tmp_path):
    author, [holder] = await swarm(sim, 150_000)
    await holder.stop()
    old, new = [(await publish(author, tmp_path, n, copies=1))["cid"] for n in (1000, MB)]
    await holder.restart()
    await asyncio.sleep(300)
    assert not await copies_on(holder)
    await set_copies(author, new, 0)
    await asyncio.sleep(10)
    assert await copies_on(holder) == {Cid.parse(old)}


@simulated
async def test_a_withdrawal_is_undone_by_name_and_later_versions_get_copies_again(sim, tmp_path):
    author, [holder] = await swarm(sim, 10 * MB)
    for size in (1000, 2000):
        cid = (await publish(author, tmp_path, size, copies=1, wait=True))["cid"]
    await asyncio.sleep(5)
    assert "later versions" in (await perform(holder, SetCopies("data", 0)))["warnings"]
    await holder.restart()
    withdrawn = (await perform(holder, ListCopies(withdrawn=True)))["copies"]
    assert [it["name"] for it in withdrawn] == ["data", "data"]
    assert "gets no copies" in (await publish(author, tmp_path, 2000))["warnings"]
    assert (await set_copies(holder, "data/", 1, wait=True))["cid"] == cid
    newest = (await publish(author, tmp_path, 3000, wait=True))["cid"]
    assert Cid.parse(newest) in await copies_on(holder)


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
async def test_a_wait_does_not_trust_a_copy_that_has_lost_a_block_since(sim, tmp_path):
    author, [holder] = await swarm(sim, 10 * MB)
    cid = Cid.parse((await publish(author, tmp_path, 3 * MB, copies=1, wait=True))["cid"])
    await asyncio.sleep(60)
    del holder.store._blocks[
        lost := max(holder.store._blocks, key=lambda k: len(holder.store._blocks[k]))
    ]
    await publish(author, tmp_path, 3 * MB, wait=True)
    assert lost in holder.store._blocks and await copies_on(holder) == {cid}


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
