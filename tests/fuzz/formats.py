"""Targets for the formats of content. Where a format has one spelling, it must read back."""

import struct

from shoal_protocol import varint
from shoal_protocol.formats import (
    DAG_PB,
    Block,
    Cid,
    car,
    dagcbor,
    dagjson,
    dagpb,
    directory,
    lenient_cbor,
    manifest,
    multibase,
    multihash,
    proof,
    unixfs,
)
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JOSE, DAG_JSON
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.links import links_in, links_of
from shoal_protocol.formats.path_cursor import Cursor
from shoal_protocol.text import decode_text
from tests.fuzz.target import however_cut, target, text_target
from tests.support.dagpb_values import encode_value

LEAF = Block(Cid.of(b"leaf"), b"leaf")
V0 = Cid.of(b"", DAG_PB, multihash.SHA2_256, version=0)
VALUE = {"a": [LEAF.cid, -1, 2**40, 1.5, None, True], "bytes": b"\0\xff", "é": {"": "text"}}

METADATA = unixfs.Metadata(0o644, 1_500_000_001)
FILE = unixfs.encode_file([Link(LEAF.cid, b"", 4)] * 2, [4, 4], METADATA)
SLOT = b"%02X" % (directory.name_hash(b"a") >> 56)
NODES = [
    FILE,
    unixfs.encode_leaf(b"leaf"),
    unixfs.encode_symlink(b"../a", 0),
    unixfs.encode_directory([Link(V0, b"a", 1), Link(LEAF.cid, b"b")], METADATA),
    unixfs.encode_shard([Link(V0, SLOT + b"a"), Link(V0, b"FF")], b"\1", 256, METADATA),
]
MANIFEST = manifest.encode(manifest.Manifest(V0, "a.txt", "text/plain", 4), multihash.BLAKE3)

CAR_V1 = car.header([LEAF.cid]) + car.section_prefix(LEAF) + LEAF.data
CAR_V2 = (
    varint.prefixed(dagcbor.encode({"version": 2}))
    + struct.pack("<16xQQ8x2x", 53, len(CAR_V1))
    + CAR_V1
    + b"index"
)


@target(b"\0", varint.encode(300), varint.encode(2**64 - 1))
def varints(data):
    value, end = varint.decode(data)
    assert varint.encode(value) == data[:end]


@text_target(*(multibase.encode(b"\0seed", base) for base in ("base2", "base36", "base64pad")))
def multibases(text):
    data = multibase.decode(text)
    assert multibase.decode(multibase.encode(data[:2000])) == data[:2000]


@target(LEAF.cid.multihash, V0.multihash, b"\0\4leaf", multihash.of(b"", 0xB220))
def multihashes(data):
    multihash.matches(data, b"leaf")


@target(bytes(LEAF.cid), bytes(V0))
def binary_cids(data):
    assert bytes(Cid.from_bytes(data)) == data


@text_target(str(LEAF.cid), str(V0), "bafkqaaa", multibase.encode(bytes(LEAF.cid), "base36"))
def cids(text):
    cid = Cid.parse(text)
    assert Cid.from_bytes(bytes(cid)) == cid


@target(dagcbor.encode(VALUE))
def dag_cbor(data):
    assert dagcbor.encode(dagcbor.decode(data)) == data
    assert dagcbor.encode(lenient_cbor.decode(data)) == data


@target(dagcbor.encode(VALUE), bytes.fromhex("a26162fa3fc00000616161ff"))
def lenient_dag_cbor(data):
    assert lenient_cbor.links(data) == list(links_in(lenient_cbor.decode(data)))


@target(dagcbor.encode({"payload": bytes(LEAF.cid)}), dagcbor.encode({"ciphertext": b"secret"}))
def dag_jose(data):
    links_of(Cid(1, DAG_JOSE, b""), data)


@target(dagjson.encode(VALUE), b'{"/":"text","a":["\xff",],}\0')
def lenient_dag_json(data):
    links_of(Cid(1, DAG_JSON, b""), data)


@target(dagjson.encode(VALUE), b'{ "/": {"bytes": ""} }', b"[1e21, 1e-7]")
def dag_json(data):
    value = dagjson.decode(data)
    assert dagjson.decode(dagjson.encode(value)) == value


@target(*NODES)
def dag_pb(data):
    value = dagpb.to_value(dagpb.decode(data))
    assert dagpb.to_value(dagpb.decode(encode_value(value))) == value


@target(dagcbor.encode(dagpb.to_value(dagpb.decode(FILE))))
def dag_pb_values(data):
    encode_value(dagcbor.decode(data))


@target(*NODES)
def unixfs_nodes(data):
    node = unixfs.decode(V0, data)
    if node.is_directory:
        for link, below in list(directory.members(node)):
            assert below or link.name is None or directory.find(node, link.name)
    elif node.kind is unixfs.DataType.FILE:
        assert len(node.data) + sum(span.size for span in node.spans(0)) == node.size


@target(MANIFEST.data, error=())
def manifests(data):
    manifest.decode(MANIFEST.cid, data)


@target(b"\0" + NODES[3], b"\0" + NODES[4], b"\1" + dagcbor.encode(VALUE), b"\1" + MANIFEST.data)
def path_steps(data):
    """The first byte picks the codec of the block that follows."""
    codec = (DAG_PB, DAG_CBOR, DAG_JSON)[sum(data[:1]) % 3]
    Cursor(Cid(1, codec, V0.multihash), [b"a", b"0"], follow_manifests=True).feed(data[1:])


@target(CAR_V1, CAR_V2)
def archives(data):
    def read(pieces):
        reader = car.CarReader()
        return [block for piece in pieces for block in reader.feed(piece)], reader.finish()

    however_cut(read, data)


@target(
    dagcbor.encode({"type": "shoal/proof/1", "path": [], "offset": 4, "blocks": [FILE, b"leaf"]})
)
def proofs(data):
    proven = proof.verify(data, Cid.of(FILE, DAG_PB))
    assert (proven.data, proven.offset % 4) == (b"leaf", 0)


@target(*("a\r\né".encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-32")))
def text_files(data):
    assert "\r" not in decode_text(data)
