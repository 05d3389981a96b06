"""The store is interrupted at every write and sync, and must keep what it acknowledged."""

import contextlib
import errno
import itertools
import random
import shutil

import pytest

from shoal._settings import Settings
from shoal._store.index import deferred
from shoal._store.interface import Extent
from shoal._store.repo import ingest
from shoal._store.repo.repo import Repo
from shoal.errors import ShoalError
from tests.support.faulty_disk import ErringDisk, HastyDisk, Moment, RecordingDisk
from tests.support.storage import KIB, MIB, Dag, add, download, holds, leaves, lose_index

QUOTA = 2 * MIB
"""Makes packs of 64 KiB, so that a little data fills several."""
SHARED = leaves("shared", 2, 9 * KIB)
SMALL = Dag.file("small")
LARGE = Dag.over(*leaves("large", 5, 24 * KIB), *SHARED)
OVERLAPPING = Dag.over(Dag.over(*SHARED), SMALL)
DAGS = {dag.root: dag for dag in (SMALL, LARGE, OVERLAPPING)}
CRASHES = [
    Moment.after_kill,
    Moment.after_losing_all,
    Moment.after_losing_all_but_the_index,
    Moment.after_losing_only_the_index,
    Moment.after_tearing,
]


class User:
    """Knows what the store has promised: True for pinned, False for unpinned, None for either."""

    def __init__(self, folder):
        self.folder = folder
        self.promised = dict.fromkeys(DAGS, False)
        self.store = None
        self.on_promise = lambda: None

    async def _change(self, dag, pinned, work):
        if self.promised[dag.root] != pinned:
            self.promised[dag.root] = None
        await work
        self.promised[dag.root] = pinned
        self.on_promise()

    async def add(self, dag):
        await self._change(dag, True, add(self.store, dag, batch=3))

    async def unpin(self, dag):
        await self._change(dag, False, self.store.unpin(dag.root))

    async def pin_what_is_there(self, dag, extents=()):
        lease = self.store.lease()
        try:
            await lease.put_extents(extents)
            await lease.hold(dag.cids)
            await lease.put(dag.blocks[-1:])
            await self._change(dag, True, lease.pin(dag.root))
        finally:
            await lease.release()


async def adding(user):
    await user.add(SMALL)
    await user.add(LARGE)


async def fetching(user):
    await user.store.cache(LARGE.blocks[:-1])
    await user.pin_what_is_there(LARGE)
    lease = user.store.lease()
    try:
        await lease.put(leaves("abandoned", 3, 24 * KIB))
    finally:
        await lease.release(discard=True)


async def collecting(user):
    await user.add(LARGE)
    await user.add(OVERLAPPING)
    await user.unpin(LARGE)
    await user.store.gc()


async def adding_in_place_then_copying(user):
    (path := user.folder.parent / "own file").write_bytes(b"".join(SMALL.data[:3]))
    extents = [Extent(cid, bytes(path), 100 * n, 100) for n, cid in enumerate(SMALL.cids[:3])]
    await user.pin_what_is_there(SMALL, extents)
    await user.add(SMALL)
    await user.store.gc()


async def downloading_then_pinning(user):
    await download(user.store, SMALL.blocks[:-1], user.folder.parent / "output")
    await user.pin_what_is_there(SMALL)
    await user.store.gc()


async def rewriting_the_pin_log(user):
    await user.add(OVERLAPPING)
    await user.add(SMALL)
    await user.unpin(OVERLAPPING)
    await user.store._threads.write(user.store._writer.pinset.rewrite_log)
    await user.unpin(SMALL)


WORK = [
    adding,
    fetching,
    collecting,
    adding_in_place_then_copying,
    downloading_then_pinning,
    rewriting_the_pin_log,
]


@pytest.fixture
def deferring(monkeypatch):
    """Index rows are deferred from the first block on, and inserted a few at a time."""
    monkeypatch.setattr(ingest, "DEFER_AFTER_RECORDS", 0)
    monkeypatch.setattr(deferred, "MAX_DEFERRED_ROWS", 4)


async def check_promises(store, promised):
    report = await store.fsck()
    assert report.ok
    assert report.repairs == ()
    pinned = {pin.cid for pin in await store.pins()}
    for root, promise in promised.items():
        assert promise in (None, root in pinned)
    await store.gc()
    for root in pinned:
        assert await holds(store, DAGS[root])
    assert (await store.usage()).blocks == len({c for root in pinned for c in DAGS[root].cids})


async def check_crashes(moments, scratch, env):
    """Returns how many different repos the crashes left."""
    seen = set()
    for (number, moment), crash in itertools.product(enumerate(moments), CRASHES):
        files = crash(moment, random.Random(number))
        if (key := hash((*sorted(files.items()), *moment.promised.items()))) in seen:
            continue
        seen.add(key)
        (scratch / "packs").mkdir(parents=True)
        for name, data in files.items():
            (scratch / name).write_bytes(data)
        repo = await Repo.open(scratch, Settings(quota=QUOTA), env, HastyDisk())
        try:
            await check_promises(repo.store, moment.promised)
        except AssertionError as error:
            error.add_note(f"{crash.__name__} at step {number}, {moment.step}")
            raise
        finally:
            await repo.close()
        shutil.rmtree(scratch)
    return len(seen)


async def record(work, folder, env, disk_type=RecordingDisk):
    user = User(folder)
    disk = disk_type(folder, user.promised.copy)
    user.on_promise = lambda: disk.note("acknowledgement")
    repo = await Repo.open(folder, Settings(quota=QUOTA), env, disk)
    user.store = repo.store
    if work is not adding:  # Creating the repo need be interrupted only once.
        disk.moments.clear()
    await work(user)
    await repo.close()
    return disk.moments


@pytest.mark.parametrize("work", WORK)
async def test_pins_survive_a_crash_at_every_step(work, folder, tmp_path, env):
    moments = await record(work, folder, env)
    assert {"write", "sync", "commit", "acknowledgement"} <= {moment.step for moment in moments}
    assert await check_crashes(moments, tmp_path / "crashed", env) > 20


@pytest.mark.usefixtures("deferring")
@pytest.mark.parametrize("work", [fetching, collecting])
async def test_pins_survive_a_crash_while_rows_are_deferred(work, folder, tmp_path, env):
    assert await check_crashes(await record(work, folder, env), tmp_path / "crashed", env) > 20


async def test_the_crash_test_notices_a_missing_sync(folder, tmp_path, env):
    class Forgetful(RecordingDisk):
        def sync(self, fd):
            if self._by_fd[fd] is not self._files.get(folder / "packs/00000001.pack"):
                super().sync(fd)

    moments = await record(adding, folder, env, Forgetful)
    acknowledged = [moment for moment in moments if moment.step == "acknowledgement"]
    with pytest.raises(AssertionError):
        await check_crashes(acknowledged, tmp_path / "crashed", env)


async def test_pins_survive_a_crash_at_every_step_of_a_rebuild(folder, tmp_path, env, reopen):
    user = User(folder)
    user.store = await reopen(quota=QUOTA)
    await collecting(user)
    await user.store.close()
    shutil.copytree(folder, copy := tmp_path / "copy")
    lose_index(copy)
    disk = RecordingDisk(copy, user.promised.copy)
    for path in (*copy.rglob("*"), copy):
        disk.sync_path(path)
    disk.moments.clear()
    await (await Repo.open(copy, Settings(quota=QUOTA), env, disk)).close()
    assert await check_crashes(disk.moments, tmp_path / "crashed", env) > 10


@pytest.mark.parametrize(
    ("code", "defers"), [(errno.ENOSPC, False), (errno.EIO, False), (errno.ENOSPC, True)]
)
async def test_a_failure_at_any_step_loses_nothing_and_needs_no_restart(
    code, defers, tmp_path, env, request
):
    if defers:
        request.getfixturevalue("deferring")
    for step in itertools.count():
        user, disk = User(tmp_path / str(step)), ErringDisk(code)
        repo = await Repo.open(user.folder, Settings(quota=QUOTA), env, disk)
        user.store, disk.countdown = repo.store, step
        with contextlib.suppress(ShoalError):
            await collecting(user)
        disk.countdown = None
        await user.add(OVERLAPPING)
        await check_promises(repo.store, user.promised)
        await repo.close()
        if disk.failed is None:
            break
    assert step > 40
