"""DAGs, CARs and CIDs that other programs make: kept whole, or refused with the reason."""

import random

import pytest

from shoal._catalogue.store import CompleteDags
from shoal._files.car import export_car
from shoal._files.listing import entries, ls
from shoal._files.paths import parse_path
from shoal._operations.read import stat_of
from shoal.errors import CorruptData, InvalidInput
from shoal_protocol import varint
from shoal_protocol.formats import Cid, car, dagcbor, multibase, multihash
from shoal_protocol.formats.cid import CBOR, JSON
from tests.support import foreign
from tests.support.foreign import LEAF, archive, block, document, jws
from tests.support.gateway import gateway, serve
from tests.support.trees import joined, listed, sharded, write_tree

__all__ = ["gateway", "serve"]


async def export(core, target, **options):
    async with core.resolver.open(target, follow_manifests=False) as (session, entry):
        return await joined(export_car(session, entry, **options))


@pytest.mark.parametrize("name", foreign.NON_CANONICAL)
async def test_a_non_canonical_block_is_imported_pinned_and_exported_as_it_is(core, name):
    root = foreign.NON_CANONICAL[name]
    assert (await core.car_importer.run(archive([root.cid], [root]))).incomplete == [root.cid]
    whole = archive([root.cid], [root, LEAF])
    assert (await core.car_importer.run(whole)).roots == [root.cid]
    assert await export(core, root.cid) == whole


@pytest.mark.parametrize("name", foreign.MALFORMED)
async def test_a_malformed_block_is_refused(core, name):
    root = foreign.MALFORMED[name]
    with pytest.raises(CorruptData):
        await core.car_importer.run(archive([root.cid], [root, LEAF]))
    assert await core.store.pins() == []


async def test_a_path_runs_through_non_canonical_blocks_and_signatures(core):
    inner = foreign.NON_CANONICAL["cbor unsorted keys"]
    await core.store.cache([root := jws(inner.cid), inner, LEAF])
    async with core.resolver.open(f"{root.cid}/link/a") as (_, entry):
        assert entry.cid == LEAF.cid


@pytest.mark.parametrize("name", ["sample-v1.car", "sample-wrapped-v2.car"])
async def test_go_cars_samples_are_pinned_and_exported(make_core, vectors, name):
    core, data = await make_core(disk=True), (vectors / "car" / name).read_bytes()
    [root] = (await core.car_importer.run(data)).roots
    await core.store.gc()
    stored = {cid: bytes(data) for cid, data in car.CarReader().feed(data) if cid.inline is None}
    assert dict(car.CarReader().feed(await export(core, root))) == stored


async def test_a_pin_keeps_the_payload_of_a_dag_jose_block(make_core, core):
    payload = document(LEAF.cid)
    blocks = [root := jws(payload.cid), payload, LEAF]
    assert (await core.car_importer.run(archive([root.cid], [root]))).incomplete == [root.cid]
    await core.store.cache(blocks)
    keeper = await make_core(bootstrap=[core], disk=True)
    await keeper.pinner.pin(root.cid)
    assert (await keeper.store.gc()).blocks == 0
    assert (await keeper.store.fsck()).ok
    assert await export(keeper, root.cid) == archive([root.cid], blocks)
    await keeper.store.unpin(root.cid)
    assert (await keeper.store.gc()).blocks == 3


@pytest.mark.parametrize("codec", [foreign.GIT_RAW, foreign.ETH_BLOCK, foreign.PRIVATE_CODEC])
@pytest.mark.parametrize("place", ["root", "below", "inline"])
async def test_a_dag_with_unreadable_links_is_never_called_complete(core, codec, place):
    root = opaque = block(b"parent " + bytes(LEAF.cid), codec)
    if place != "root":
        inline = Cid.of(opaque.data, codec, multihash.IDENTITY)
        root = document(inline if place == "inline" else opaque.cid)
    imported = await core.car_importer.run(archive([root.cid, LEAF.cid], [root, opaque, LEAF]))
    assert (imported.roots, imported.incomplete) == ([LEAF.cid], [root.cid])
    reason = f"cannot read the links of codec {codec:#x}"
    assert reason in imported.unreadable[root.cid]
    for attempt in (
        core.pinner.pin(root.cid),
        export(core, root.cid),
        export(core, f"{opaque.cid}/a"),
    ):
        with pytest.raises(InvalidInput, match=reason):
            await attempt
    assert await export(core, root.cid, scope="block") == archive([root.cid], [root])
    async with core.resolver.open(opaque.cid) as (_, entry):
        assert stat_of(entry)["links"] is None


async def test_the_gateway_gives_no_car_of_a_dag_with_unreadable_links(gateway):
    opaque = block(bytes(LEAF.cid), foreign.GIT_RAW)
    await gateway.core.store.cache([root := document(opaque.cid), opaque, LEAF])
    answer = await gateway.get(f"/ipfs/{root.cid}?format=car")
    assert (answer.status, "cannot read the links" in answer.text) == (400, True)
    assert (await gateway.get(f"/ipfs/{opaque.cid}?format=raw")).body == opaque.data


async def test_codecs_without_links_are_leaves(core):
    encrypted = block(dagcbor.encode({"ciphertext": b"secret", "iv": b"1"}), foreign.DAG_JOSE)
    leaves = [block(b"{}", JSON), block(b"\xa0", CBOR), block(b"key", 0x72), encrypted]
    root = document(*(leaf.cid for leaf in leaves))
    assert (await core.car_importer.run(archive([root.cid], [root, *leaves]))).roots == [root.cid]


@pytest.mark.parametrize(
    "header",
    ["a2 65726f6f7473 f6 6776657273696f6e 01", "a2 6776657273696f6e 01 65726f6f7473 80"],
    ids=["null roots", "unsorted keys"],
)
async def test_the_header_of_a_car_need_not_be_canonical(core, header):
    data = varint.prefixed(bytes.fromhex(header)) + car.section_prefix(LEAF) + LEAF.data
    assert (await core.car_importer.run(data)).blocks == 1


async def test_a_sharded_folder_is_listed_in_name_order(core, put, tmp_path):
    root = await put(write_tree(tmp_path / "source", sharded()))
    async with core.resolver.open(root) as (session, entry):
        assert [item.name for item in await listed(ls(session, entry))] == sorted(sharded())
        names = [link.name for link in await listed(entries(session, entry))]
        assert names == sorted(names)
        unsorted = [link.name for link in await listed(entries(session, entry, sort_up_to=1199))]
        assert sorted(unsorted) == names != unsorted


@pytest.mark.parametrize("base", ["base64", "base64pad"])
@pytest.mark.parametrize("prefix", ["", "/ipfs/", "ipfs://", "shoal://"])
def test_a_base64_cid_is_read_with_its_slashes(base, prefix):
    chance = random.Random(0)
    digests = [b"\xff" * 32, b"\xff" * 30, *(chance.randbytes(32) for _ in range(20))]
    for digest in digests:
        cid = Cid(1, 0x70, multihash.wrap(multihash.SHA2_256, digest))
        text = prefix + multibase.encode(bytes(cid), base)
        assert parse_path(text) == parse_path(f"{text}/") == (cid, ())
        assert parse_path(f"{text}/AAAA/b") == (cid, (b"AAAA", b"b"))


async def test_the_catalogue_counts_no_holder_of_a_dag_with_unreadable_links(core):
    commit = block(b"commit 0\0", 0x78)
    above, readable = document(commit), document(LEAF)
    await core.store.cache([commit, above, readable, LEAF])
    assert await CompleteDags(core.store, core.env).among(
        [commit.cid, above.cid, readable.cid]
    ) == {readable.cid}
