"""Collection, the quota and the cache."""

import asyncio
import threading

import pytest

from shoal.errors import NoSpace
from tests.support.faulty_disk import HastyDisk
from tests.support.nodes import until
from tests.support.storage import (
    KIB,
    MIB,
    Dag,
    add,
    disk_use,
    holds,
    holds_none,
    leaves,
    pack_bytes,
)

CHUNK = 256 * KIB


def file_of(mib, seed):
    return Dag.file(seed, mib * MIB // CHUNK, CHUNK)


class WatchedDisk(HastyDisk):
    """Counts the bytes written, and notes the repo's greatest size."""

    def __init__(self, folder):
        self.folder = folder
        self.written = self.peak = 0

    def write(self, fd, parts, offset):
        super().write(fd, parts, offset)
        self.written += sum(map(len, parts))
        self.peak = max(self.peak, disk_use(self.folder))


async def test_gc_does_what_its_dry_run_said_and_hands_the_space_back(store, folder):
    await store.gc()
    empty, kept, removed = disk_use(folder), file_of(1, "kept"), file_of(4, "removed")
    for dag in (removed, kept):
        await add(store, dag, batch=2)
    await store.unpin(removed.root)
    before, plan = pack_bytes(folder), await store.gc(dry_run=True)
    assert await holds(store, removed)
    assert await store.gc() == plan
    assert plan.freed_bytes == before - pack_bytes(folder) > 4 * MIB
    assert disk_use(folder) - empty < 1.1 * MIB
    assert await holds(store, kept)
    assert await holds_none(store, removed)


async def test_shared_blocks_are_stored_once_and_outlive_either_pin(store, folder):
    shared = file_of(2, "shared")
    first, second = Dag.over(shared, Dag.file(1)), Dag.over(shared, Dag.file(2))
    await add(store, first)
    await add(store, second)
    assert pack_bytes(folder) < 2.01 * MIB
    await store.unpin(first.root)
    assert (await store.gc()).blocks == 5
    assert await holds(store, second)


async def test_interleaved_adds_can_be_removed_without_copying(store):
    dags = [file_of(4, seed) for seed in range(3)]
    await asyncio.gather(*(add(store, dag, batch=4) for dag in dags))
    await store.unpin(dags[1].root)
    report = await store.gc()
    assert report.freed_bytes > 4 * MIB
    assert report.copied_bytes == 0


async def test_removal_does_no_more_work_in_a_fuller_repo(reopen):
    async def sqlite_work_to_remove(dag):
        await add(store, dag)
        steps = []
        connection = store._writer.index.db.connection
        await store._threads.write(connection.set_progress_handler, lambda: steps.append(1), 100)
        await store.unpin(dag.root)
        assert (await store.gc()).blocks == len(dag.blocks)
        await store._threads.write(connection.set_progress_handler, None, 0)
        return len(steps)

    store, dag = await reopen(HastyDisk()), Dag.file("victim", 128, 10 * KIB)
    when_empty = await sqlite_work_to_remove(dag)
    await add(store, Dag.file("filler", 8000, 200))
    assert await sqlite_work_to_remove(dag) < 1.2 * when_empty


async def test_gc_spares_an_unfinished_operation(store):
    dag, lease = file_of(3, 1), store.lease()
    await store.cache(dag.blocks[:1])
    await lease.hold(dag.cids[:1])
    for block in dag.blocks[1:]:
        await lease.put([block])
        assert (await store.gc()).blocks == 0
    await lease.pin(dag.root)
    assert await holds(store, dag)


async def test_an_operation_past_the_bound_on_held_blocks_still_holds_them(store, monkeypatch):
    monkeypatch.setattr("shoal._store.gc.holds.MAX_HELD_KEYS", 2)
    dag, bringer, holder = file_of(2, 1), store.lease(), store.lease()
    await bringer.put(dag.blocks)
    await holder.hold(dag.cids)
    await bringer.release(discard=True)
    await store.gc()
    assert await holds(store, dag)
    await holder.release()
    assert (await store.gc()).blocks == len(dag.blocks)


async def test_gc_spares_what_is_stored_of_a_download_under_way(store):
    reading, idle = Dag.over(Dag.file(1), Dag.file(2)), Dag.file(3)
    await store.cache(reading.blocks[1:] + idle.blocks)
    assert (await store.gc(spare=[reading.root])).blocks == len(idle.blocks)
    assert (await store.gc()).blocks == len(reading.blocks) - 1


async def test_reads_never_fail_while_compaction_moves_their_blocks(reopen):
    store = await reopen(HastyDisk())
    kept = Dag.file("kept", 40, 2 * KIB)
    await add(store, kept)

    async def churn():
        for seed in range(25):
            await add(store, garbage := Dag.file(seed, 8, 2 * KIB))
            await store.unpin(garbage.root)
            await store.gc()

    churning = asyncio.create_task(churn())
    while not churning.done():
        assert all(await asyncio.gather(*(holds(store, kept) for _ in range(4))))
    await churning
    assert (await store.usage()).corrupt_blocks == 0


async def test_reads_go_on_while_the_writer_waits_for_the_disk(reopen):
    class SlowDisk(HastyDisk):
        ready, waiting = threading.Event(), False

        def sync(self, fd):
            self.waiting = not self.ready.is_set()
            self.ready.wait(60)

    disk, first, second = SlowDisk(), Dag.file(1), Dag.file(2)
    disk.ready.set()
    store = await reopen(disk)
    await add(store, first)
    disk.ready.clear()
    adding = asyncio.create_task(add(store, second))
    await until(lambda: disk.waiting)
    assert await holds(store, first)
    assert await store.sizes(first.cids[:1]) == [100]
    assert [pin.cid for pin in await store.pins()] == [first.root]
    assert not adding.done()
    disk.ready.set()
    await adding


async def test_an_add_past_the_quota_is_rolled_back_whole(reopen, folder):
    store = await reopen(disk := WatchedDisk(folder), quota=8 * MIB)
    await add(store, first := file_of(4, 1), batch=2)
    before = pack_bytes(folder)
    with pytest.raises(NoSpace, match=r"quota of 8.*raise the quota"):
        await add(store, second := file_of(5, 2), batch=2)
    assert await holds_none(store, second)
    assert pack_bytes(folder) == before

    await store.unpin(first.root)
    await add(store, second, batch=2)
    assert disk.peak <= 8 * MIB
    assert disk_use(folder) == pytest.approx((await store.usage()).used_bytes, rel=0.03)


async def test_the_quota_counts_the_index_of_tiny_blocks(reopen, folder):
    store = await reopen(disk := WatchedDisk(folder), quota=2 * MIB)
    with pytest.raises(NoSpace):
        for seed in range(1000):
            await add(store, Dag.file(seed, 100, 10))
    assert MIB < disk.peak <= 2 * MIB


@pytest.mark.parametrize("limit", ["quota", "cache_limit"])
async def test_the_least_recently_used_blocks_go_first(reopen, limit):
    store = await reopen(**{limit: 8 * MIB})
    old, older, recent, new = (file_of(2, seed) for seed in range(4))
    for dag in (older, old, recent):
        assert await store.cache(dag.blocks)
    assert await holds(store, older)
    store = await reopen(**{limit: 8 * MIB})
    assert await store.cache(new.blocks)
    assert await store.sizes(old.cids[:1]) == [None]
    for dag in (older, recent, new):
        assert await holds(store, dag)


@pytest.mark.parametrize("limit", ["quota", "cache_limit"])
async def test_more_than_the_limit_streams_through_and_spares_pins(reopen, folder, limit):
    store = await reopen(disk := WatchedDisk(folder), **{limit: 4 * MIB})
    await add(store, pinned := file_of(1, "pinned"))
    for block in leaves(1, 200, 60 * KIB):
        assert await store.cache([block])
    assert not await store.cache(file_of(5, "too large").blocks)
    assert await holds(store, pinned)
    assert disk.peak <= {"quota": 4 * MIB, "cache_limit": 9 * MIB}[limit]
    assert disk.written < 1.5 * 200 * 60 * KIB


async def test_a_large_add_does_not_count_against_the_cache(reopen):
    store = await reopen(cache_limit=1 * MIB)
    cached, lease = Dag.file(1), store.lease()
    await store.cache(cached.blocks)
    await lease.put(file_of(2, 2).blocks)
    assert await store.cache(leaves(3, 1))
    assert await holds(store, cached)


async def test_unpinned_content_is_trimmed_to_the_cache_limit(reopen, folder):
    store = await reopen(cache_limit=1 * MIB)
    await add(store, dag := file_of(4, 1))
    await store.unpin(dag.root)
    await until(lambda: disk_use(folder / "packs") < 1.1 * MIB)


async def test_the_reserve_of_free_disk_is_kept(reopen, folder):
    class SmallDisk(HastyDisk):
        def capacity(self, path):
            return 16 * MIB - disk_use(folder), 16 * MIB

    store = await reopen(SmallDisk(), disk_reserve=8 * MIB)
    await store.cache(file_of(4, "evictable").blocks)
    await add(store, file_of(6, 1), batch=1)
    with pytest.raises(NoSpace, match=r"disk is full.*reserve"):
        await add(store, file_of(2, 2), batch=1)


async def test_a_cancelled_release_still_ends_the_lease(store):
    dag, lease = Dag.file(1), store.lease()
    await lease.put(dag.blocks)
    releasing = asyncio.create_task(lease.release())
    await asyncio.sleep(0)
    releasing.cancel()
    await asyncio.wait([releasing])
    assert (await store.gc()).blocks == len(dag.blocks)
