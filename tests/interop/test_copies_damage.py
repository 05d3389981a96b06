"""A holder's disk fails it, or an older Shoal opens its repo, and no copy is lost."""

from contextlib import closing

import pytest

from shoal_simnet._real.process import wait_for
from tests.support.command import shoal, shoal_json
from tests.support.holders import MB, HolderSwarm, content, ids, wait_for_holders
from tests.support.release import installation
from tests.support.storage import flip_stored
from tests.support.trees import read_tree, write_tree

DATA = content(4 * MB)
IN_FIRST_BLOCK, IN_LAST_BLOCK = DATA[1000:1064], DATA[-1064:-1000]


@pytest.fixture
def swarm(tmp_path):
    with closing(HolderSwarm(tmp_path)) as made:
        yield made


def two_holders(swarm, **settings):
    """The CID of DATA, and two holders that are its only sources."""
    author, holders = swarm.start("author"), swarm.holders("a b", **settings)
    cid = author.add(DATA, "--copies=2", "--wait")
    author.kill()
    return cid, *holders


def wait_until_healed(holder, fetched_before=0):
    """It reads no block, so the holder has to find the damage by itself."""

    def is_healed():
        here = holder.here()
        return here["fetched_bytes"] > fetched_before and not here["damaged"]

    wait_for(is_healed, f"{holder.repo.name} to heal")


def test_the_scrub_finds_a_flipped_byte_and_fetches_only_that_block(swarm):
    cid, damaged, sound = two_holders(swarm, scrub_every="1s")
    before = damaged.here()["fetched_bytes"]
    flip_stored(damaged.repo, IN_FIRST_BLOCK)
    wait_until_healed(damaged, before)
    assert damaged.status()["corrupt_blocks"] == 1
    assert damaged.here()["fetched_bytes"] - before < len(DATA) / 2
    sound.kill()
    assert damaged.kept(cid) == DATA


def test_two_holders_that_are_damaged_in_different_blocks_heal_each_other(swarm):
    cid, *holders = two_holders(swarm, scrub_every="1s")
    for holder, part in zip(holders, (IN_FIRST_BLOCK, IN_LAST_BLOCK), strict=True):
        holder.stop()
        flip_stored(holder.repo, part)
    for holder in holders:  # Each learns of its damage before it can ask the other.
        holder.start()
        wait_for(lambda holder=holder: holder.status()["corrupt_blocks"], "the scrub")
    for holder in holders:
        wait_until_healed(holder)
    assert [holder.kept(cid) for holder in holders] == [DATA, DATA]
    wait_for_holders(holders[0], cid, *holders)


def test_a_holder_whose_packs_were_deleted_counts_for_nothing_until_it_has_healed(swarm):
    cid, emptied, sound = two_holders(swarm)
    emptied.stop()
    sound.stop()
    for pack in (emptied.repo / "packs").iterdir():
        pack.unlink()
    emptied.start()
    wait_for(lambda: emptied.here()["damaged"], "the loss to be noticed")
    assert emptied.holders_of(cid) == set()
    sound.start()
    wait_until_healed(emptied)
    wait_for_holders(sound, cid, emptied, sound)
    sound.kill()
    assert emptied.kept(cid) == DATA


def test_fsck_names_a_damaged_copy_and_repairs_it_with_or_without_a_daemon(swarm):
    cid, holder, sound = two_holders(swarm)
    assert holder.json("fsck")["checked_bytes"] >= len(DATA)
    before = holder.here()["fetched_bytes"]
    flip_stored(holder.repo, IN_FIRST_BLOCK)
    assert [it["cid"] for it in shoal_json(holder.repo, "fsck", code=5)["damaged_pins"]] == [cid]
    wait_until_healed(holder, before)

    flip_stored(holder.repo, IN_LAST_BLOCK)
    assert [it["cid"] for it in holder.json("fsck", "--repair")["repaired_pins"]] == [cid]
    assert holder.json("fsck")["ok"]

    holder.stop()
    flip_stored(holder.repo, IN_FIRST_BLOCK)
    assert f"damaged pin: {cid}" in shoal(holder.repo, "fsck", code=5).out
    assert f"repaired pin: {cid}" in shoal(holder.repo, "fsck", "--repair").out
    sound.kill()
    holder.start()
    assert holder.json("pin", "ls")["pins"] == []
    assert (holder.kept(cid), holder.holders_of(cid)) == (DATA, ids(holder))


@pytest.mark.parametrize("fate", ["garbage", "deleted"])
def test_a_holder_that_loses_its_record_of_copies_loses_no_copy(swarm, fate):
    author, [holder] = swarm.start("author"), swarm.holders("holder", keep_withdrawn="0s")
    cid = author.add(DATA, "--copies=1", "--wait")
    author.run("pin", "rm", cid)
    assert author.kept(cid) is None
    author.stop()
    holder.stop()
    [record] = (holder.repo / "state").glob("copies-*.db")
    for path in record.parent.glob(f"{record.name}*"):
        path.unlink()
    if fate == "garbage":
        record.write_bytes(content(20_000))
    holder.start()
    assert holder.here()["orphaned"] == 1
    assert ("is damaged" in holder.log()) == (fate == "garbage")

    # Once a withdrawn copy has gone, the holder has had its chance to drop the other one too.
    holder.run("copies", "set", holder.add(b"withdrawn", "--copies=1", "--wait"), 0)
    wait_for(lambda: holder.here()["count"] <= 1, "the withdrawn copy to go")
    assert holder.kept(cid) == DATA

    author.start()
    wait_for(lambda: cid in holder.copies(), "the wish to return")
    wait_for_holders(author, cid, holder)
    assert holder.here()["orphaned"] == 0


@pytest.mark.timeout(600)
def test_the_first_release_opens_a_holders_repo_and_its_gc_keeps_the_copies(swarm, tmp_path):
    release = installation.install("0.1.0", tmp_path)
    author, [holder] = swarm.start("author"), swarm.holders("holder")
    tree = {"weights": DATA, "notes": {"a": b"1"}}
    cid = author.add(write_tree(tmp_path / "data", tree), "--copies=1", "--wait")
    holder.read(author.add(b"only cached"))
    author.kill()
    holder.stop()
    with installation.Daemon(release, holder.repo) as old:
        assert old.json("gc")["blocks"] == 1
        assert old.json("fsck")["ok"]
        old.run("get", cid, "-o", tmp_path / "out")
        old.stop()
    assert read_tree(tmp_path / "out") == tree
    holder.start()
    assert (holder.copies()[cid]["wanted"], holder.holders_of(cid)) == (1, ids(holder))
    assert holder.kept(f"{cid}/weights") == DATA


def test_a_wait_has_a_running_holder_find_the_damage_that_nobody_has_read(swarm):
    author, [holder] = swarm.start("author"), swarm.holders("holder")
    cid = author.add(DATA, "--copies=1", "--wait")
    for pack in (holder.repo / "packs").iterdir():
        pack.unlink()
    author.add(DATA, "--copies=1", "--wait")
    assert holder.kept(cid) == DATA
    holder.stop()
    flip_stored(holder.repo, IN_LAST_BLOCK)
    holder.start()
    author.add(DATA, "--copies=1", "--wait")
    assert holder.kept(cid) == DATA


def test_a_holder_whose_repo_is_deleted_under_it_is_counted_no_more(swarm):
    author, [kept, deleted] = swarm.start("author"), swarm.holders("kept deleted")
    cid = author.add(DATA, "--copies=2", "--wait")
    for name in ("lock", "packs"):
        (deleted.repo / name).rename(deleted.repo.parent / name)
    wait_for_holders(author, cid, kept)


def test_a_new_version_is_not_confirmed_while_a_pack_of_unchanged_blocks_is_gone(swarm, tmp_path):
    author, [holder] = swarm.start("author"), swarm.holders("holder")
    write_tree(tmp_path / "data", {"large": DATA, "small": b"old"})
    author.run("publish", tmp_path / "data", "--copies=1", "--wait")
    max((holder.repo / "packs").iterdir(), key=lambda pack: pack.stat().st_size).unlink()
    (tmp_path / "data/small").write_bytes(b"new")
    cid = author.json("publish", tmp_path / "data", "--wait")["cid"]
    assert holder.kept(f"{cid}/large") == DATA
