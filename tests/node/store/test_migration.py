"""Repos whose index is of an earlier version.

Versions 1 and 2 had no tables of extra references. Version 1 also counted DAG-JOSE and opaque
blocks as leaves.
"""

import errno

import pytest

from shoal._store.index.extra_refs import ExtraRefs
from shoal._store.interface import Extent
from shoal._store.pins import references
from shoal._store.repo import recovery
from shoal.errors import InvalidInput, NoSpace, ShoalError
from shoal_protocol.formats import DAG_PB, Cid, links, multihash
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON
from tests.node.store.test_damage import run_sql
from tests.support.faulty_disk import ErringDisk
from tests.support.foreign import DAG_JOSE, GIT_RAW, LEAF, block, document, jws
from tests.support.storage import KIB, MIB, Dag, add, holds, leaves, lose_index

SIGNED = jws(LEAF.cid)
OPAQUE = block(b"tree " + bytes(LEAF.cid), GIT_RAW)
INLINE = Cid.of(
    b"\xa1\x67payload\x58\x24" + bytes(LEAF.cid), DAG_JOSE, hash_code=multihash.IDENTITY
)


@pytest.fixture
def pinned_by_version(reopen, folder, monkeypatch):
    async def pin(version, *dags):
        with monkeypatch.context() as patch:
            patch.setattr(ExtraRefs, "add", lambda *args: set())
            store = await reopen()
            for dag in dags:
                await add(store, dag)
            await store.close()
        run_sql(folder, "DROP TABLE extra_block_refs; DROP TABLE extra_node_refs")
        run_sql(folder, f"PRAGMA user_version = {version}")

    return pin


@pytest.fixture
def pinned_by_version_1(pinned_by_version, monkeypatch):
    async def pin(dag):
        with monkeypatch.context() as patch:
            patch.setattr(links, "LEAF_CODECS", {0x55, DAG_JOSE, GIT_RAW}, raising=False)
            patch.setattr(references, "LINKING_CODECS", {DAG_PB, DAG_CBOR, DAG_JSON})
            await pinned_by_version(1, dag)

    return pin


@pytest.mark.parametrize("version, shared", [(1, Dag.file(1)), (2, Dag([LEAF, SIGNED]))])
async def test_old_counts_are_kept_and_work_with_new_ones(
    pinned_by_version, reopen, monkeypatch, version, shared
):
    *old, new = (Dag.over(shared, *leaves(2, 1), *leaves(seed, 1)) for seed in (3, 4, 5))
    await pinned_by_version(version, *old)
    with monkeypatch.context() as patch:
        patch.setattr(recovery, "rescan_packs", lambda *args: pytest.fail("scanned"))
        patch.setattr(recovery, "count_pins", lambda *args: pytest.fail("counted again"))
        store = await reopen()
    await add(store, new)
    for dag in old:
        await store.unpin(dag.root)
        assert (await store.gc()).blocks == 2
        assert (await store.fsck()).repairs == ()
    assert await holds(store, new)
    await store.unpin(new.root)
    assert (await store.gc()).blocks == len(new.blocks)


async def test_a_migration_that_fails_is_done_at_the_next_start(pinned_by_version, reopen):
    class FailingCommit(ErringDisk):
        def commit(self, connection):
            raise OSError(self.code, "the commit failed")

    await pinned_by_version(2, dag := Dag.file(1))
    with pytest.raises(ShoalError, match="the commit failed"):
        await reopen(FailingCommit(errno.EIO))
    store = await reopen()
    assert (await store.fsck()).repairs == ()
    assert await holds(store, dag)


@pytest.mark.parametrize(
    "blocks",
    [[SIGNED], [SIGNED, Dag.over(SIGNED).blocks[-1]], [document(INLINE)]],
    ids=["root", "below", "inline"],
)
async def test_an_old_pin_keeps_its_signed_payload(
    pinned_by_version_1, reopen, monkeypatch, blocks
):
    await pinned_by_version_1(dag := Dag([LEAF, *blocks]))
    with monkeypatch.context() as patch:
        patch.setattr(recovery, "rescan_packs", lambda *args: pytest.fail("scanned"))
        store = await reopen()
    await store.cache(leaves(1, 1))
    assert (await store.gc()).blocks == 1
    assert await holds(store, dag)
    report = await store.fsck()
    assert (report.ok, report.repairs) == (True, ())
    await store.unpin(dag.root)
    assert (await store.gc()).blocks == len(dag.blocks)


async def test_an_old_pin_whose_payload_was_collected_is_damaged(pinned_by_version_1, reopen):
    await pinned_by_version_1(Dag([SIGNED]))
    assert [pin.cid for pin in (await (await reopen()).fsck()).damaged_pins] == [SIGNED.cid]


@pytest.mark.parametrize("with_index", [True, False])
@pytest.mark.parametrize("above", [[], [document(OPAQUE.cid)]], ids=["root", "below"])
async def test_nothing_is_collected_or_evicted_beside_an_old_opaque_pin(
    pinned_by_version_1, reopen, folder, with_index, above
):
    await pinned_by_version_1(dag := Dag([LEAF, OPAQUE, *above]))
    if not with_index:
        lose_index(folder)
    store = await reopen(quota=4 * MIB)
    with pytest.raises(ShoalError, match=f"nothing was collected.*{dag.root}.*codec 0x78"):
        await store.gc()
    with pytest.raises(NoSpace, match="cannot be evicted"):
        await add(store, Dag.file(1, 20, 300 * KIB), batch=1)
    assert await holds(store, dag)
    report = await store.fsck()
    assert (report.ok, report.damaged_pins, report.repairs) == (False, (), ())
    assert [pin.cid for pin, _ in report.unchecked_pins] == [dag.root]
    with pytest.raises(InvalidInput, match="codec 0x78"):
        await add(store, dag)
    await store.unpin(dag.root)
    assert (await store.gc()).blocks == len(dag.blocks)


async def test_a_block_that_an_opaque_pin_may_need_survives_other_adds(
    pinned_by_version_1, reopen, tmp_path
):
    await pinned_by_version_1(Dag([LEAF, OPAQUE]))
    store, other = await reopen(), block(b"in place")
    (path := tmp_path / "file").write_bytes(LEAF.data + other.data)
    lease, size = store.lease(), len(LEAF.data)
    await lease.put_extents(
        [Extent(LEAF.cid, bytes(path), 0, size), Extent(other.cid, bytes(path), size, size)]
    )
    await lease.release()
    lease = store.lease()
    await lease.put([other, *leaves(1, 4, 300 * KIB)])
    await lease.release(discard=True)
    path.unlink()
    assert await holds(store, Dag([LEAF, other]))
