"""Copies of the versions of a published name, on whole nodes in the simulator."""

import asyncio
import random

import pytest

from shoal._operations.copies import ListCopies, PurgeCopies, Retire, SetCopies
from shoal._operations.publish import Publish
from shoal._operations.storage import AddPin
from shoal._replication.stored_dag import read_dag
from shoal.errors import InvalidInput, NotFound
from shoal_protocol.formats import Cid
from shoal_simnet._sim.link import Connectivity
from shoal_simnet._sim.private_swarm import join, make_invite
from tests.support.members import perform
from tests.support.simulated_holders import (
    MB,
    add,
    copies_on,
    publish,
    set_copies,
    summary_of,
    swarm,
)
from tests.support.swarms import HOUR, simulated

LARGE = random.Random(1).randbytes(2 * MB)


async def publish_files(node, folder, name="data", *, copies=None, wait=True, **files):
    """Makes the folder hold just these files. Returns the version's CID."""
    for path in folder.iterdir():
        path.unlink()
    for file, data in files.items():
        (folder / file).write_bytes(data)
    return (await perform(node, Publish(str(folder), name, copies=copies, wait=wait)))["cid"]


async def keep(node, cid):
    await perform(node, AddPin(cid, copies=1, wait=True))


async def held_by(node):
    return set(map(str, await copies_on(node)))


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
async def test_a_wait_does_not_trust_a_copy_that_has_lost_a_block_since(sim, tmp_path):
    author, [holder] = await swarm(sim, 10 * MB)
    cid = Cid.parse((await publish(author, tmp_path, 3 * MB, copies=1, wait=True))["cid"])
    await asyncio.sleep(60)
    del holder.store._blocks[
        lost := max(holder.store._blocks, key=lambda k: len(holder.store._blocks[k]))
    ]
    await publish(author, tmp_path, 3 * MB, wait=True)
    assert lost in holder.store._blocks and await copies_on(holder) == {cid}


@pytest.mark.parametrize("is_kept_first", [False, True])
@simulated
async def test_undoing_a_withdrawal_restores_a_kept_version_and_its_name(
    sim, tmp_path, is_kept_first
):
    author, [holder] = await swarm(sim, MB, keep_withdrawn=60.0)
    if is_kept_first:
        await keep(author, await publish_files(author, tmp_path, wait=False, file=b"old"))
    old = await publish_files(author, tmp_path, copies=1, file=b"old")
    if not is_kept_first:
        await keep(author, old)
    assert "later versions" in (await perform(author, SetCopies(old, 0)))["warnings"]
    await author.restart()
    await set_copies(author, old, 1, wait=True)
    new = await publish_files(author, tmp_path, file=b"new")
    await asyncio.sleep(120)
    assert await held_by(holder) == {old, new}


@simulated
async def test_withdrawn_versions_that_are_restored_oldest_first_all_stay(sim, tmp_path):
    author, [holder] = await swarm(sim, MB, keep_withdrawn=60.0)
    cids = [await publish_files(author, tmp_path, copies=1, file=it) for it in (b"1", b"2")]
    await asyncio.sleep(5)
    await set_copies(author, cids[1], 0)
    for cid in cids:
        await set_copies(author, cid, 1, wait=True)
    await asyncio.sleep(120)
    assert await held_by(holder) == set(cids)


@pytest.mark.parametrize("history", ["a mistake that was undone", "another name", "a restart"])
@simulated
async def test_a_small_change_needs_little_room_after(sim, tmp_path, history):
    author, [holder] = await swarm(sim, 3 * MB)
    first_name = "other" if history == "another name" else "data"
    await publish_files(author, tmp_path, first_name, copies=1, large=LARGE)
    if history == "a mistake that was undone":
        await publish_files(author, tmp_path, small=b"mistake")
    for number in range(8 if history == "a restart" else 0):
        await keep(author, await publish_files(author, tmp_path, small=b"%d" % number))
    await publish_files(author, tmp_path, copies=1, large=LARGE)
    if history == "another name":
        await publish_files(author, tmp_path, first_name, copies=0, wait=False, large=LARGE)
    if history == "a restart":
        await holder.restart()
    assert await publish_files(author, tmp_path, large=LARGE, small=b"new") in await held_by(holder)


@simulated
async def test_a_lowered_offer_hands_over_the_kept_versions_that_no_longer_fit(sim, tmp_path):
    author, [holder] = await swarm(sim, MB)
    for seed in range(4):
        await keep(author, (await publish(author, tmp_path, 100_000, seed, copies=1))["cid"])
    await holder.stop()
    fuller = await join(sim, await make_invite(author), offer=2 * MB)
    await set_copies(author, await add(author, 1_400_000, seed=9), 1, wait=True)
    await holder.restart()
    holder.core.replication.service.offer.size = 150_000
    await holder.core.replication.service.set_retiring(False)
    await asyncio.sleep(600)
    assert (await summary_of(holder))["here"]["used"] <= 150_000
    assert len(await copies_on(holder) | await copies_on(fuller)) == 5


@simulated
async def test_a_block_that_the_last_version_has_lost_does_not_keep_the_next_out(sim, tmp_path):
    author, [holder] = await swarm(sim, 10 * MB)
    await publish_files(author, tmp_path, copies=1, large=LARGE)
    await asyncio.sleep(60)
    blocks = holder.store._blocks
    del blocks[lost := max(blocks, key=lambda key: len(blocks[key]))]
    cid = await publish_files(author, tmp_path, wait=False, large=LARGE, small=b"new")
    await asyncio.sleep(60)
    assert lost in blocks and cid in await held_by(holder)


@simulated
async def test_a_wait_that_a_newer_version_overtakes_says_which_has_the_copies(sim, tmp_path):
    author, _ = await swarm(sim, 10 * MB, link=Connectivity(down=100_000))
    publishing = asyncio.create_task(publish(author, tmp_path, 3 * MB, copies=1, wait=True))
    await asyncio.sleep(3)
    setting = asyncio.create_task(set_copies(author, "data", 1, wait=True))
    await asyncio.sleep(3)
    newer = await publish_files(author, tmp_path, wait=False, file=b"newer")
    assert f"a newer version, {newer}, has the copies" in (await publishing)["warnings"]
    with pytest.raises(NotFound, match=f"a newer version, {newer}, is copied in place of"):
        await setting


@simulated
async def test_retiring_waits_for_the_successor_of_a_skipped_version(sim, tmp_path):
    author, [holder] = await swarm(sim, 10 * MB, link=Connectivity(down=50_000))
    await holder.stop()
    await publish_files(author, tmp_path, copies=1, wait=False, file=b"skipped")
    cid = await publish_files(author, tmp_path, wait=False, large=LARGE)
    await holder.restart()
    await asyncio.sleep(5)
    await perform(author, Retire(timeout=15))
    assert await held_by(holder) == {cid}


@simulated
async def test_a_name_means_its_newest_version_and_for_a_withdrawal_or_purge_all(sim, tmp_path):
    author, [holder] = await swarm(sim, MB)
    for data in (b"1", b"2"):
        safe = await publish_files(author, tmp_path, copies=1, file=data)
    too_large = await publish_files(author, tmp_path, wait=False, large=LARGE)
    assert (await set_copies(author, "data", 2))["cid"] == too_large
    assert (await perform(holder, PurgeCopies("data")))["dropped"] == 1
    assert await held_by(holder) == {safe}
    await set_copies(author, "data", 0)
    assert (await perform(author, ListCopies()))["copies"] == []
    with pytest.raises(NotFound, match="is published, but gets no copies"):
        await publish_files(author, tmp_path, file=b"3")


@simulated
async def test_withdrawing_a_name_leaves_other_names_and_kept_versions_alone(sim, tmp_path):
    author, [holder] = await swarm(sim, MB, keep_withdrawn=60.0)
    await keep(author, kept := await publish_files(author, tmp_path, copies=1, file=b"kept"))
    shared = await publish_files(author, tmp_path, file=b"shared")
    await publish_files(author, tmp_path, "release", copies=1, file=b"shared")
    assert (
        f"another wish keeps {shared}" in (await perform(author, SetCopies("data", 0)))["warnings"]
    )
    await asyncio.sleep(120)
    assert await held_by(holder) == {kept, shared}


@simulated
async def test_undoing_by_name_also_restores_the_last_version_that_was_safe(sim, tmp_path):
    author, (large, small) = await swarm(sim, 5 * MB, MB, keep_withdrawn=60.0)
    safe = await publish_files(author, tmp_path, copies=2, file=b"small")
    newest = await publish_files(author, tmp_path, wait=False, large=LARGE)
    await asyncio.sleep(10)
    await set_copies(author, "data", 0)
    assert (await set_copies(author, "data", 2))["cid"] == newest
    await asyncio.sleep(120)
    assert (await held_by(large), await held_by(small)) == ({safe, newest}, {safe})


@simulated
async def test_a_name_does_not_mean_an_old_version_that_was_restored_by_its_cid(sim, tmp_path):
    author, _ = await swarm(sim, MB)
    old, new = [await publish_files(author, tmp_path, copies=1, file=it) for it in (b"1", b"2")]
    await asyncio.sleep(5)
    await set_copies(author, old, 1)
    await set_copies(author, new, 0)
    assert (await set_copies(author, "data", 1, wait=True))["cid"] == new


@simulated
async def test_a_name_that_two_others_publish_is_neither_changed_nor_purged(sim, tmp_path):
    author, [holder] = await swarm(sim, MB)
    other = await join(sim, await make_invite(author))
    await publish_files(author, tmp_path, copies=1, file=b"one")
    theirs = await publish_files(other, tmp_path, copies=1, file=b"other")
    assert (await set_copies(other, "data", 0))["cid"] == theirs
    for request in (PurgeCopies("data"), SetCopies("data", 1)):
        with pytest.raises(InvalidInput, match="2 roots are named 'data'"):
            await perform(holder, request)
