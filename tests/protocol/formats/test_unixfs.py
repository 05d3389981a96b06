import random
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.formats import (
    DAG_PB,
    MAX_BLOCK_BYTES,
    RAW,
    Cid,
    dagpb,
    directory,
    manifest,
    multihash,
    unixfs,
)
from shoal_protocol.formats.builder import DagBuilder, FileBuilder
from shoal_protocol.formats.chunker import KIB, MIB, Auto, ContentDefined, Fixed
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.profile import DEFAULT, MAX_LINKS, PROFILES
from tests.support.damage import damaged

V0, V1 = PROFILES["unixfs-v0-2015"], PROFILES["unixfs-v1-2025"]
LEAF = Cid.of(b"leaf")
STAMPED = unixfs.Metadata(0o755, -1_500_000_000)


def build(data, profile, piece=1 << 30):
    dag = DagBuilder(profile)
    file = FileBuilder(dag)
    for start in range(0, len(data), piece):
        file.write(data[start : start + piece])
    return file.finish(b"").cid, dag.take()


def leaf_sizes(data, chunker):
    _, blocks = build(data, replace(DEFAULT, chunker=chunker), MIB)
    return [len(block.data) for block in blocks if block.cid.codec == RAW]


def test_the_cids_that_ipip_499_lists():
    assert [str(build(b"hello world", profile)[0]) for profile in (V0, V1)] == [
        "Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD",
        "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e",
    ]
    assert [str(DagBuilder(profile).directory({}).cid) for profile in (V0, V1)] == [
        "QmUNLLsPACCz1vLxQVkXqqLX5R1X345qqfHbsf67hvA3Nn",
        "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354",
    ]


@pytest.mark.parametrize("chunker", [Fixed(100_000), Auto(), ContentDefined()])
def test_the_cid_does_not_depend_on_how_the_bytes_arrive(chunker):
    data, profile = random.Random(1).randbytes(3 * MIB + 5), replace(DEFAULT, chunker=chunker)
    whole = FileBuilder(DagBuilder(profile)).finish(data).cid
    assert {build(data, profile, piece)[0] for piece in (50_001, MIB, 4 * MIB)} == {whole}


@pytest.mark.parametrize(
    ("size", "chunk"),
    [(128 * KIB, 4 * KIB), (128 * KIB + 1, 8 * KIB), (16 * MIB, 512 * KIB), (40 * MIB, MIB)],
)
def test_auto_picks_the_chunk_size_by_the_size_of_the_file(size, chunk):
    assert set(leaf_sizes(bytes(size), Auto())[:-1]) == {chunk}


def test_content_defined_cuts_never_move():
    """Other cuts would give every such file another CID."""
    sizes = [204367, 274040, 398271, 477575, 167523, 84915, 322763, 167698]
    assert leaf_sizes(random.Random(1).randbytes(2 * MIB), ContentDefined()) == sizes


def test_the_widest_node_and_the_largest_leaf_fit_in_a_block():
    dag = DagBuilder(replace(V0, cid_version=1, hash_code=multihash.SHA2_512))
    leaf = dag.leaf(bytes(V0.max_chunk_bytes), STAMPED)
    dag.branch([leaf._replace(tsize=1 << 49, size=1 << 48)] * MAX_LINKS, STAMPED)
    assert max(len(block.data) for block in dag.take()) <= MAX_BLOCK_BYTES


def test_fifty_thousand_long_names_are_sharded_into_small_blocks():
    dag = DagBuilder(DEFAULT)
    names = [b"%0120d" % index for index in range(50_000)]
    root = dag.directory(dict.fromkeys(names, dag.leaf(b"x"))).cid
    blocks = dict(dag.take())
    assert max(map(len, blocks.values())) < 256 * KIB
    for name in names[::5000]:
        link, position = Link(root), directory.TOP
        while position is not None:
            link, position = directory.find(
                unixfs.decode(link.cid, blocks[link.cid]), name, position
            )
        assert link.name == name


def shard(*names, fanout=256):
    links = [Link(LEAF, name, 4) for name in names]
    return unixfs.encode_shard(links, b"\x01", fanout, unixfs.NO_METADATA)


SLOT = b"%02X" % (directory.name_hash(b"a") >> 56)


@pytest.mark.parametrize(
    ("block", "position", "reason"),
    [
        (shard(b"00a"), directory.TOP, "wrong slot"),
        (shard(SLOT + b"a", SLOT + b"a"), directory.TOP, "repeats a slot"),
        (shard(b"+1"), directory.TOP, "where a slot should be"),
        (shard(b"00", fanout=1 << 40), directory.TOP, "fanout"),
        (shard(), directory.ShardPosition(1, 8), "something empty"),
        (shard(b"00"), directory.ShardPosition(1, 64), "deeper than their hash"),
    ],
    ids=range(6),
)
def test_a_shard_that_breaks_the_rules_is_refused(block, position, reason):
    with pytest.raises(FormatError, match=reason):
        list(directory.members(unixfs.decode(Cid.of(block, DAG_PB), block), position))


def test_mode_and_mtime_survive_even_before_1970():
    block = unixfs.encode_leaf(b"x", STAMPED)
    node = unixfs.decode(Cid.of(block, DAG_PB), block)
    assert (node.mode, node.mtime_ns) == STAMPED


@given(
    damaged(unixfs.encode_file([Link(LEAF, b"", 4)] * 2, [4, 4], STAMPED))
    | damaged(shard(b"00", SLOT + b"a"))
)
def test_damaged_nodes_raise_only_format_errors(block):
    with suppress(FormatError):
        node = unixfs.decode(Cid.of(block, DAG_PB), block)
        if node.is_directory:
            directory.find(node, b"a")
        elif node.kind is unixfs.DataType.FILE:
            assert len(node.data) + sum(span.size for span in node.spans(0)) == node.size


@given(st.binary(max_size=20))
def test_a_manifest_carries_any_name(name):
    described = manifest.Manifest(LEAF, name.decode(errors="surrogateescape"), "text/plain", 4)
    assert manifest.decode(*manifest.encode(described, multihash.BLAKE3)) == described


@given(damaged(manifest.encode(manifest.Manifest(LEAF, "a", "b", 4), multihash.BLAKE3).data))
def test_a_damaged_manifest_is_another_manifest_or_none(block):
    found = manifest.decode(Cid.of(block, DAG_CBOR), block)
    assert found is None or isinstance(found.content, Cid)


@given(st.binary(max_size=200), st.binary(max_size=6), st.sampled_from([None, 0o644]))
def test_a_leaf_decodes_the_same_without_a_copy(data, extra, mode):
    def outcome():
        try:
            return unixfs.decode(cid, block)
        except FormatError as error:
            return type(error)

    fields = bytes(dagpb.decode(unixfs.encode_leaf(data, unixfs.Metadata(mode))).data)
    block = dagpb.encode([], fields + extra)
    cid = Cid.of(block, DAG_PB)
    leaf = outcome()
    if data and not extra:
        assert block[leaf.data_offset :][: leaf.size] == data
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(unixfs, "_LEAF_STARTS", ())
        general = outcome()
    assert general == (leaf if isinstance(leaf, type) else replace(leaf, data_offset=None))


@given(st.data())
def test_links_decode_the_same_by_the_fast_path(data):
    def outcome():
        try:
            return dagpb.decode(block)
        except FormatError:
            return None

    cids = st.sampled_from([Cid.of(b"a"), Cid.of(b"b", DAG_PB, multihash.SHA2_256, 0)])
    names, sizes = st.none() | st.binary(max_size=100), st.none() | st.integers(0, 2**40)
    links = data.draw(st.lists(st.builds(dagpb.Link, cids, names, sizes), min_size=1, max_size=3))
    block = dagpb.encode(links, b"data")
    assert outcome().links == links
    at = data.draw(st.integers(0, len(block)))
    block = block[:at] + data.draw(st.binary(max_size=2)) + block[at + 1 :]
    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dagpb, "_usual_links", lambda _: ([], 0))
        assert outcome() == fast
