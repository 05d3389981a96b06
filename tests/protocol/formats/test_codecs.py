import ast
import base64
import csv
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.formats import DAG_PB, RAW, Cid, dagcbor, dagjson, dagpb, multibase
from shoal_protocol.formats.cid import DAG_CBOR, DAG_JSON
from shoal_protocol.formats.dagpb import Link
from shoal_protocol.formats.links import links_in, links_of, value_of
from tests.support.dagpb_values import encode_value
from tests.support.damage import damaged

ENCODERS = {DAG_PB: encode_value, DAG_CBOR: dagcbor.encode, DAG_JSON: dagjson.encode}
A, B = Cid.of(b"a"), Cid.of(b"b", DAG_PB, 0x12, version=0)
LINKING = {
    "Data": b"data",
    "Links": [{"Hash": A, "Name": "a", "Tsize": 1}, {"Hash": B, "Name": "b"}],
}

values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(2**64), 2**64 - 1)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text(max_size=8)
    | st.binary(max_size=8)
    | st.just(A),
    lambda inner: st.lists(inner) | st.dictionaries(st.text("abé", max_size=3), inner),
    max_leaves=8,
)


def test_every_published_value_has_its_cid_in_every_codec(vectors):
    folders = sorted((vectors / "codecs").iterdir())
    assert len(folders) > 100
    for folder in folders:
        blocks = {Cid.parse(file.stem): file.read_bytes() for file in folder.iterdir()}
        for cid, block in blocks.items():
            value = value_of(cid, block)
            for other in blocks:
                assert other.matches(ENCODERS[other.codec](value)), (folder.name, cid, other)


@pytest.mark.parametrize(
    "name", ["basic", "leading_zero", "two_leading_zeros", "case_insensitivity"]
)
def test_every_published_base_but_emoji(vectors, name):
    with open(vectors / "multibase" / f"{name}.csv", encoding="utf-8") as file:
        (_, text), *rows = csv.reader(file, skipinitialspace=True)
    data = ast.literal_eval(f'b"{text}"')
    assert rows
    for base, spelled in rows:
        if base == "base256emoji":
            with pytest.raises(FormatError, match="base256emoji is not supported"):
                multibase.decode(spelled)
            continue
        assert multibase.decode(spelled) == data, base
        assert name == "case_insensitivity" or multibase.encode(data, base) == spelled


@pytest.mark.parametrize("codec", [dagcbor, dagjson])
@given(value=values)
def test_values_survive_encoding(codec, value):
    block = codec.encode(value)
    assert dagcbor.encode(codec.decode(block)) == dagcbor.encode(value)


@pytest.mark.parametrize("codec", ENCODERS)
def test_links_come_in_the_order_of_the_block(codec):
    block = ENCODERS[codec](LINKING)
    assert links_of(Cid.of(block, codec), block) == [A, B]
    assert links_of(Cid.of(block, RAW), block) == []


@pytest.mark.parametrize("codec", ENCODERS)
@given(data=st.data())
def test_damaged_blocks_raise_only_format_errors(codec, data):
    block = data.draw(damaged(ENCODERS[codec](LINKING)))
    cid = Cid.of(block, codec)
    with suppress(FormatError):
        assert list(links_in(value_of(cid, block))) == links_of(cid, block)
    with suppress(FormatError):
        assert dagcbor.encode(dagcbor.decode(block)) == block


@pytest.mark.parametrize(
    "block",
    [
        "1801",  # An integer longer than need be.
        "f93c00",  # A 16-bit float.
        "fb7ff8000000000000",  # NaN.
        "f7",  # undefined.
        "9f01ff",  # An indefinite length.
        "a2616201616101",  # Unsorted keys.
        "a2616101616101",  # A repeated key.
        "a10101",  # A key that is no text.
        "0101",  # Trailing bytes.
        "61ff",  # Text that is not UTF-8.
        "c24101",  # Any tag but 42.
        "d81c81d81d00",  # A list that holds itself.
        "d82a4401550000",  # A CID without its zero byte.
        "81" * 5000 + "01",
        "9a00010000" + "80" * 65536,
    ],
    ids=lambda block: block[:20],
)
def test_dag_cbor_is_strict(block):
    with pytest.raises(FormatError):
        dagcbor.decode(bytes.fromhex(block))


@pytest.mark.parametrize(
    "text",
    [
        '{"a":1,"a":2}',
        "NaN",
        "1e999",
        "1" * 5000,
        '"\\ud800"',
        '{"/":"not a cid"}',
        f'{{"/":"{A}","extra":1}}',
        '{"/":{"bytes":"!"}}',
        '{"/":{"bytes":"YQ","extra":1}}',
        "[" * 5000 + "]" * 5000,
        "1 2",
    ],
    ids=lambda text: text[:20],
)
def test_dag_json_is_strict(text):
    with pytest.raises(FormatError):
        dagjson.decode(text.encode())


def test_dag_json_will_not_write_a_map_that_would_read_back_as_a_link():
    with pytest.raises(FormatError):
        dagjson.encode({"/": str(A)})


LINK = dagpb.encode_link(Link(A, b"a", 1))


@pytest.mark.parametrize(
    "block",
    [b"\x0a\x00\x0a\x00", LINK + b"\x0a\x00" + LINK, b"\x1a\x00", b"\x12\x02\x12\x00", LINK[:-1]],
)
def test_dag_pb_is_strict(block):
    with pytest.raises(FormatError):
        dagpb.decode(block)


@given(st.binary(max_size=80))
def test_base32_agrees_with_the_standard_library(data):
    text = "b" + base64.b32encode(data).decode().rstrip("=").lower()
    assert (multibase.encode(data), multibase.decode(text)) == (text, data)


@pytest.mark.parametrize("text", ["ba_a", "b aa", "b+a", "f0x61", "bé", "b\ud800"])
def test_what_int_would_tolerate_is_no_digit(text):
    with pytest.raises(FormatError, match="character"):
        multibase.decode(text)


@given(st.integers(0, 58), st.sampled_from("abehiqy247B=\n"), st.sampled_from([0x12, 0x1E]))
def test_the_fast_way_to_read_a_cid_agrees_with_the_general_one(at, character, hash_code):
    for codec in RAW, DAG_PB:
        text = str(cid := Cid.of(b"a", codec, hash_code))
        assert Cid.parse_usual(text) == cid
        changed = text[:at] + character + text[at + 1 :]
        if found := Cid.parse_usual(changed):
            assert (bytes(found), str(found)) == (multibase.decode(changed), changed)


@given(damaged(bytes(A)) | damaged(bytes(B)))
def test_a_damaged_binary_cid_is_refused_or_reads_back_the_same(data):
    with suppress(FormatError):
        assert bytes(Cid.from_bytes(data)) == data


@given(damaged(str(A).encode()) | damaged(str(B).encode()))
def test_damaged_cid_text_raises_only_format_errors(text):
    with suppress(FormatError):
        Cid.parse(text.decode(errors="surrogateescape")).matches(b"a")
