import os
import struct
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.bitswap import batch, compression
from shoal_protocol.formats import DAG_PB, MAX_BLOCK_BYTES, RAW, Block, Cid, multihash

MIB = 1024 * 1024
KINDS = [
    (RAW, multihash.BLAKE3, 1),
    (DAG_PB, multihash.SHA2_256, 0),
    (0x0129, multihash.SHA2_512, 1),
    (RAW, 0xB220, 1),
]


def block(data, kind=KINDS[0]):
    return Block(Cid.of(data, *kind), data)


def unpack(table, body):
    return batch.unpack(table, bytes(body), may_be_compressed=True)


@given(
    st.lists(
        st.tuples(st.binary(max_size=20), st.integers(0, 99), st.sampled_from(KINDS)), min_size=1
    ),
    st.sampled_from([0, 1, 5]),
)
def test_blocks_come_back_with_their_cids(shapes, level):
    blocks = [block(data * repeats, kind) for data, repeats, kind in shapes]
    assert unpack(*batch.pack(blocks, level)) == blocks


def test_groups_are_within_the_limits_and_keep_the_order():
    sizes = [1] * 3000 + [MAX_BLOCK_BYTES, 0, MIB, 1] + [MIB // 4] * 5
    blocks = [block(bytes(size)) for size in sizes]
    groups = list(batch.groups(blocks))
    assert [len(group) for group in groups] == [1024, 1024, 952, 1, 2, 4, 2]
    assert [it for group in groups for it in unpack(*batch.pack(group))] == blocks


def test_only_what_shrinks_is_compressed_and_a_lone_block_is_not_copied():
    noise, text = block(os.urandom(MIB)), block(b"a line of text\n" * 70_000)
    assert batch.pack([noise], 3)[1] is noise.data
    assert batch.pack([text], 0)[1] is text.data
    assert len(batch.pack([text], 3)[1]) < len(text.data) / 10


def test_a_bomb_is_refused_without_being_expanded():
    table, _ = batch.pack([block(bytes(1000))], 1)
    bomb = compression.compress(bytes(64 * MIB), 1)
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match="expands past the 1000 bytes"):
            unpack(table, bomb)
        assert tracemalloc.get_traced_memory()[1] < 4 * MIB
    finally:
        tracemalloc.stop()


def table(encoding=0, size=4, prefixes=1, entries=(4,)):
    listed = b"\x04\x01\x55\x1e\x20" + struct.pack(f">{len(entries)}I", *entries)
    return struct.pack(">BIH", encoding, size, prefixes) + listed


PACKED = compression.compress(bytes(1000), 1)


@pytest.mark.parametrize(
    ("given_table", "body", "complaint"),
    [
        (table()[:6], b"body", "cut short"),
        (table(size=MAX_BLOCK_BYTES + 1), b"body", "the limit is"),
        (table(encoding=2), b"body", "not agreed"),
        (table(entries=()), b"body", "wrong length"),
        (table(entries=(4, *[0] * batch.MAX_BLOCKS)), b"body", "wrong length"),
        (table(entries=(1 << 22 | 4,)), b"body", "lacks a prefix"),
        (table(entries=(2, 3)), b"body", "do not add up"),
        (table(), b"body and more", "do not add up"),
        (table(1), b"body", "cannot be read"),
        (table(1, 1001, entries=(1001,)), PACKED, "cut short"),
        (table(1, 1000, entries=(1000,)), PACKED + PACKED, "more after it"),
    ],
)
def test_a_malformed_batch_is_refused(given_table, body, complaint):
    assert unpack(table(), b"body") == [block(b"body")]
    with pytest.raises(FormatError, match=complaint):
        unpack(given_table, body)


def test_compression_that_was_not_agreed_is_refused():
    with pytest.raises(FormatError, match="not agreed"):
        batch.unpack(*batch.pack([block(bytes(1000))], 1), may_be_compressed=False)


@pytest.mark.parametrize(
    ("line_rate", "rtt", "upload_limit", "compresses"),
    [
        (12.5e6, 0.0001, None, True),
        (118e6, 0.0001, None, True),
        (1.25e9, 0.1, None, False),
        (1.25e9, 0.0001, 5_000_000, True),
        (None, 0.04, None, True),
        (None, 0.0001, None, False),
        (None, None, 5_000_000, True),
    ],
)
def test_compression_is_for_a_slow_line_or_a_low_limit(line_rate, rtt, upload_limit, compresses):
    assert bool(compression.level_for(line_rate, rtt, upload_limit)) == compresses
