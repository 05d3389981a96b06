import random
import struct
from dataclasses import replace

import pytest
from hypothesis import given

from shoal_protocol import FormatError, varint
from shoal_protocol.formats import Cid, car, dagcbor, proof
from shoal_protocol.formats.builder import DagBuilder, FileBuilder
from shoal_protocol.formats.chunker import Fixed
from shoal_protocol.formats.profile import DEFAULT
from tests.support.damage import damaged

DATA = random.Random(0).randbytes(75)
_dag = DagBuilder(replace(DEFAULT, chunker=Fixed(10), max_links=2))
ROOT = _dag.directory({b"file": FileBuilder(_dag).finish(DATA)}).cid
BLOCKS = _dag.take()

V1 = car.header([ROOT]) + b"".join(car.section_prefix(block) + block.data for block in BLOCKS)
V2 = b"".join(
    [
        varint.prefixed(dagcbor.encode({"version": 2})),
        struct.pack("<16xQQQ", 58, len(V1), 58 + len(V1)),
        bytes(7),
        V1,
        b"\x81\x08 an index",
    ]
)


def unpack(archive, piece=1 << 20):
    reader, blocks = car.CarReader(), []
    for start in range(0, len(archive), piece):
        blocks += reader.feed(archive[start : start + piece])
    return reader.finish(), blocks


def prove(offset):
    descent, blocks = proof.Descent(ROOT, [b"file"], offset), dict(BLOCKS)
    while not (proven := descent.feed(blocks[descent.cid])):
        pass
    return descent.encode(proven)


@pytest.mark.parametrize("archive", [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize("piece", [1, 7, 1 << 20])
def test_a_car_reads_the_same_however_it_arrives(archive, piece):
    assert unpack(archive, piece) == ([ROOT], BLOCKS)


def test_a_car_v2_cut_anywhere_in_its_payload_is_refused():
    for end in range(0, 58 + len(V1), 3):
        with pytest.raises(FormatError, match="cut short"):
            unpack(V2[:end])


def test_an_oversized_section_is_refused_before_it_arrives():
    with pytest.raises(FormatError, match="a block may have"):
        car.CarReader().feed(car.header([ROOT]) + varint.encode(1 << 40))


@given(damaged(V1) | damaged(V2))
def test_a_damaged_car_gives_only_true_blocks_or_a_format_error(archive):
    try:
        _, blocks = unpack(archive, 50)
    except FormatError:
        return
    assert all(cid.matches(data) for cid, data in blocks)


@pytest.mark.parametrize("offset", [0, 9, 10, 74])
def test_a_proof_gives_the_chunk_that_holds_the_offset(offset):
    proven, start = proof.verify(prove(offset), ROOT), offset // 10 * 10
    assert proven[:4] == ((b"file",), len(DATA), start, DATA[start : start + 10])


def test_a_proof_holds_for_no_other_root():
    with pytest.raises(FormatError, match="does not match"):
        proof.verify(prove(0), Cid.of(b"other", ROOT.codec))


def test_a_proof_with_any_byte_changed_fails():
    good = prove(30)
    for index, byte in enumerate(good):
        with pytest.raises(FormatError):
            proof.verify(good[:index] + bytes([byte ^ 1]) + good[index + 1 :], ROOT)


@given(damaged(prove(30)))
def test_a_damaged_proof_raises_only_format_errors(data):
    if data != prove(30):
        with pytest.raises(FormatError):
            proof.verify(data, ROOT)
