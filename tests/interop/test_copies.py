"""Copies with real daemons: content outlives the machines that held it."""

import time
from contextlib import closing

import pytest

from shoal_simnet._real.process import started, wait_for
from shoal_simnet._real.shoal import VersionsProcess
from tests.support.command import shoal
from tests.support.holders import MB, HolderSwarm, content, ids, wait_for_holders
from tests.support.storage import disk_use, pack_bytes
from tests.support.trees import read_tree, write_tree

TREE = {
    "weights": content(5 * MB),
    "notes": {"a": b"1", "empty": b"", "link": "../weights", "nothing": {}},
    "many": {f"{number}.bin": content(3000, number + 1) for number in range(50)},
}


@pytest.fixture
def swarm(tmp_path):
    with closing(HolderSwarm(tmp_path)) as made:
        yield made


def test_content_outlives_its_author_and_each_of_its_first_holders(swarm, tmp_path):
    author = swarm.start("author")
    holders = swarm.holders("a b c d", repair_after="1s")
    cid = author.add(write_tree(tmp_path / "data", TREE), "--copies=2", "--wait")
    author.kill()
    first = [holder for holder in holders if holder.here()["count"]]
    later = [holder for holder in holders if holder not in first]
    assert len(first) == 2
    for holder in first:
        holder.kill()
        wait_for(lambda: len(later[0].holders_of(cid) & ids(*swarm.running())) == 2, "a repair")
    for holder in later:
        holder.run("gc")
    swarm.start("fresh").run("get", cid, "-o", tmp_path / "out")
    assert read_tree(tmp_path / "out") == TREE


def test_a_holder_killed_after_wait_has_the_copy_and_the_wish_with_nobody_else_up(swarm, tmp_path):
    author, [holder] = swarm.start("author"), swarm.holders("holder")
    cid = author.add(write_tree(tmp_path / "data", TREE), "--copies=1", "--wait")
    holder.kill()
    author.kill()
    holder.start()
    [listed] = holder.json("copies")["copies"]
    assert (listed["cid"], listed["name"], listed["wanted"]) == (cid, "data", 1)
    assert listed["holders"] == [holder.peer_id]
    holder.run("gc")
    holder.run("get", cid, "-o", tmp_path / "out")
    assert read_tree(tmp_path / "out") == TREE


def test_too_few_holders_are_named_and_the_wish_is_met_when_one_joins(swarm):
    author, [first], data = swarm.start("author"), swarm.holders("first"), content(MB)
    error = shoal(author.repo, "add", "-", "--copies=2", "--wait", input=data, code=3).err
    assert "has 1 of 2 copies: too few holders" in error and "The wish stands" in error
    [cid] = author.copies()
    assert author.here()["count"] == 0  # It offers nothing.
    author.kill()
    [second] = swarm.holders("second")
    wait_for_holders(first, cid, first, second)
    assert second.kept(cid) == data


def test_too_little_space_is_named_no_limit_is_passed_and_a_larger_holder_takes_the_rest(swarm):
    author = swarm.start("author")
    [small] = swarm.holders("small", offer="5MB")
    [cramped] = swarm.holders("cramped", "--quota=12MB", offer="1GB")

    def within_limits():
        assert small.here()["used"] <= 5 * MB and pack_bytes(small.repo) <= 5 * MB
        assert disk_use(cramped.repo) <= 12 * MB
        return True

    words = "add", "-", "--copies=1", "--wait"
    error = shoal(author.repo, *words, input=content(13 * MB), code=4).err
    assert "has 0 of 1 copy: too little space" in error and "The wish stands" in error
    for number in range(10):  # Each fits on either holder, and together they fit on neither.
        assert author.upload(content(2 * MB, number + 1), "copies=1")[0] == 200

    def are_full():
        causes = {it["shortage"] for it in author.copies().values()}
        return within_limits() and causes == {None, "no_space"}

    wait_for(are_full, "both holders to be full")
    assert small.here()["count"] == 2 and cramped.here()["count"] > 0
    swarm.holders("large")
    wait_for(lambda: within_limits() and not author.copies(short=True), "every wish to be met")
    assert len(author.copies()) == 11


def test_gc_pin_rm_and_a_lapsing_pin_take_no_copy(swarm):
    author, [holder], data = swarm.start("author"), swarm.holders("holder"), content(3 * MB)
    cid = author.add(data, "--copies=1", "--wait")
    author.kill()
    assert "holds a copy of it for the swarm" in shoal(holder.repo, "pin", "rm", cid, code=2).err
    assert holder.json("pin", "ls")["pins"] == []
    assert holder.kept(cid) == data

    holder.run("pin", "add", cid)
    assert "its blocks stay" in shoal(holder.repo, "pin", "rm", cid).err
    assert holder.kept(cid) == data

    holder.run("pin", "add", cid, "--ttl=1s")
    uncopied = holder.add(b"only pinned", "--ttl=1s")
    wait_for(lambda: not holder.json("pin", "ls")["pins"], "the pins to lapse")
    assert (holder.kept(cid), holder.kept(uncopied)) == (data, None)

    holder.stop()
    shoal(holder.repo, "pin", "rm", cid, code=2)
    holder.run("gc")
    holder.start()
    assert (holder.kept(cid), holder.holders_of(cid)) == (data, ids(holder))


def test_the_only_source_of_wanted_copies_says_so_when_it_stops_and_gc_keeps_it(swarm, tmp_path):
    author, data = swarm.start("author"), content(MB)
    (tmp_path / "results").write_bytes(data)
    cid = author.json("add", tmp_path / "results", "--copies", 1)["cid"]
    assert "no other machine has a copy of results yet" in shoal(author.repo, "stop").err
    assert "no other machine has a copy of results yet" in author.log()
    assert "may be evicted" in shoal(author.repo, "pin", "rm", cid).err
    assert "its blocks stay" in shoal(author.repo, "gc").err
    author.start()
    holder = swarm.start("holder", "--offer=10MB")
    wait_for_holders(author, cid, holder)
    assert (holder.kept(cid), author.kept(cid)) == (data, None)
    assert shoal(author.repo, "stop").err == ""


def test_a_pin_from_before_the_copy_is_the_users_own_and_outlasts_the_copy(swarm):
    [holder] = swarm.holders("holder", keep_withdrawn="0s")
    unpinned, lapsing, pinned = (
        holder.add(data, "--copies=1", "--wait", *flags)
        for data, *flags in ([b"unpinned"], [b"lapsing", "--ttl=1s"], [b"pinned"])
    )
    holder.run("pin", "rm", unpinned)
    holder.run("copies", "set", pinned, 0)
    wait_for(lambda: len(holder.json("pin", "ls")["pins"]) == 1, "the pin to lapse")
    wait_for(lambda: holder.here()["count"] == 2, "the withdrawn copy to go")
    kept = [holder.kept(cid) for cid in (unpinned, lapsing, pinned)]
    assert kept == [b"unpinned", b"lapsing", b"pinned"]


def test_withdrawn_content_stays_for_its_grace_period_and_then_goes(swarm):
    author, data = swarm.start("author"), content(MB)
    [patient], [brief] = swarm.holders("patient"), swarm.holders("brief", keep_withdrawn="2s")
    cid = author.add(data, "--copies=2", "--wait")
    author.run("pin", "rm", cid)
    assert author.kept(cid) is None
    began = time.monotonic()
    author.run("copies", "set", cid, 0)
    wait_for(lambda: not brief.here()["count"], "the grace period to end")
    assert time.monotonic() - began >= 2  # A slow machine only makes it longer.
    assert (brief.kept(cid), patient.kept(cid)) == (None, data)
    assert author.copies() == {}
    assert author.copies(withdrawn=True)[cid]["holders"] == [patient.peer_id]

    author.run("copies", "set", cid, 2, "--wait")
    assert brief.kept(cid) == data


def test_the_authors_own_copy_of_a_folder_in_place_survives_the_original(swarm, tmp_path):
    [author] = swarm.holders("author")
    original = write_tree(tmp_path / "data", {"weights": TREE["weights"], "small": content(9000)})
    expected = read_tree(original)
    cid = author.add(original, "--in-place", "--copies=1", "--wait")
    assert author.holders_of(cid) == ids(author)
    for path in original.iterdir():
        path.unlink()
    author.run("gc")
    author.run("get", cid, "-o", tmp_path / "out", "--timeout=2")
    assert read_tree(tmp_path / "out") == expected


def test_versions_carry_the_wish_move_only_the_change_and_are_let_go_once_replaced(swarm, tmp_path):
    author, holders = swarm.start("author"), swarm.holders("a b", keep_withdrawn="0s")
    folder, (stays, leaves) = write_tree(tmp_path / "data", TREE), holders

    def publish(note, *flags):
        (folder / "notes/a").write_bytes(note)
        return author.json("publish", folder, *flags)["cid"]

    def wanted():
        return {cid: it["wanted"] for cid, it in author.copies().items()}

    first = publish(b"first", "--copies=2", "--wait")
    before = [holder.status()["received_bytes"] for holder in holders]
    second = publish(change := content(100_000, 99), "--wait")
    assert second != first and author.holders_of(second) == ids(*holders)
    for holder, earlier in zip(holders, before, strict=True):
        assert len(change) <= holder.status()["received_bytes"] - earlier < 2.2 * len(change)
    wait_for(lambda: wanted() == {second: 2}, "the first version to be let go")

    leaves.stop()
    third = publish(b"third")
    wait_for_holders(author, third, stays)
    assert stays.kept(f"{second}/notes/a") == change
    assert wanted() == {second: 2, third: 2}
    leaves.start()
    wait_for(lambda: wanted() == {third: 2}, "the second version to be let go")
    assert author.holders_of(third) == ids(*holders)

    wait_for(lambda: leaves.here()["count"] == 1, "the old versions to go")
    author.kill()
    stays.kill()
    assert leaves.kept(f"{second}/notes/a") is None
    leaves.run("get", third, "-o", tmp_path / "out")
    assert read_tree(tmp_path / "out") == read_tree(folder)


def test_a_watch_that_waits_prints_a_version_once_it_has_its_copies(swarm, tmp_path):
    author, [holder] = swarm.start("author"), swarm.holders("a", "--download-limit=4MB")
    folder = write_tree(tmp_path / "data", TREE)
    with started(
        VersionsProcess(author, "publish", folder, "--watch", "--copies=1", "--wait")
    ) as watch:
        assert holder.here()["count"] == 1
        holder.stop()
        (folder / "notes/a").write_bytes(b"changed")
        wait_for(lambda: len(author.copies()) == 2, "the next version")
        wait_for(lambda: "has 0 of 1 copy" in watch.log(), "the warning")
        author.run("copies", "set", "data", 2)
        (folder / "notes/a").write_bytes(b"changed again")
        wait_for(lambda: "has 0 of 2 copies" in watch.log(), "the new count to be carried on")


def test_a_machine_retires_only_once_others_have_its_copies(swarm):
    author, (old, other) = swarm.start("author"), swarm.holders("old other")
    cid = author.add(data := content(3 * MB), "--copies=2", "--wait")
    author.kill()
    error = shoal(old.repo, "copies", "retire", code=3).err
    assert "not safe to switch this machine off" in error and "too few holders" in error
    assert old.kept(cid) == data
    old.restart()
    assert old.here()["retiring"]
    old.run("copies", "retire", "--cancel")
    wait_for(lambda: other.online_holders() == ids(old, other), "the offer to return")

    [new] = swarm.holders("new")
    assert "It is safe to switch it off" in shoal(old.repo, "copies", "retire").out
    old.kill()
    assert other.kept(cid) == new.kept(cid) == data


def test_a_removed_members_copies_are_replaced_without_waiting_for_repair_after(swarm):
    author, (stolen, other) = swarm.start("author"), swarm.holders("stolen other")
    cid = author.add(data := content(3 * MB), "--copies=2", "--wait")
    [spare] = swarm.holders("spare", offer="4MB")  # Too small to be given a share.
    author.kill()
    stolen.kill()
    wait_for(lambda: spare.copies()[cid]["shortage"] == "holder_offline", "the loss to show")
    assert spare.here()["count"] == 0
    other.run("members", "remove", "stolen")
    wait_for_holders(other, cid, other, spare)
    assert other.copies()[cid]["offline"] == []
    assert spare.kept(cid) == data


def test_repair_limit_bounds_the_rate_of_a_repair(swarm):
    size, rate = 48 * MB, 12 * MB
    [lost], [source] = swarm.holders("lost"), swarm.holders("source")
    cid = source.add(content(size), "--copies=2", "--wait")
    lost.kill()
    [taker] = swarm.holders("taker", repair_limit=rate)
    began = time.monotonic()
    source.run("members", "remove", "lost")
    leads = []  # How many bytes the repair is ahead of its limit. A slow machine lowers them.

    def is_repaired():
        status = taker.status()
        leads.append(status["received_bytes"] - rate * (time.monotonic() - began))
        return status["copies"]["here"]["count"]

    wait_for(is_repaired, "the repair")
    assert taker.status()["received_bytes"] >= size and cid in taker.copies()
    assert leads[-1] <= 2 * MB, "the repair as a whole was too fast"
    assert max(leads) <= 16 * MB, "it began with too large a burst"
