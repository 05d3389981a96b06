"""Repos whose index is of version 1, which counted DAG-JOSE and opaque blocks as leaves."""

import pytest

from shoal._store.interface import Extent
from shoal._store.pins import references
from shoal._store.repo import recovery
from shoal.errors import InvalidInput, NoSpace, ShoalError
from shoal_protocol.formats import DAG_PB, Cid, links, multihash
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON
from tests.node.store.test_damage import run_sql
from tests.support.foreign import DAG_JOSE, GIT_RAW, LEAF, block, document, jws
from tests.support.storage import KIB, MIB, Dag, add, holds, leaves, lose_index

SIGNED = jws(LEAF.cid)
OPAQUE = block(b"tree " + bytes(LEAF.cid), GIT_RAW)
INLINE = Cid.of(
    b"\xa1\x67payload\x58\x24" + bytes(LEAF.cid), DAG_JOSE, hash_code=multihash.IDENTITY
)


@pytest.fixture
def pinned_by_version_1(reopen, folder, monkeypatch):
    async def pin(dag):
        with monkeypatch.context() as patch:
            patch.setattr(links, "LEAF_CODECS", {0x55, DAG_JOSE, GIT_RAW}, raising=False)
            patch.setattr(references, "LINKING_CODECS", {DAG_PB, DAG_CBOR, DAG_JSON})
            store = await reopen()
            await add(store, dag)
            await store.close()
        run_sql(folder, "PRAGMA user_version = 1")

    return pin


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
