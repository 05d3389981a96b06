import os
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError, varint
from shoal_protocol.bitswap import message
from shoal_protocol.bitswap.message import Presence, WantEntry, WantType
from shoal_protocol.formats import DAG_PB, MAX_BLOCK_BYTES, RAW, Block, Cid, multihash
from tests.support.damage import damaged

CID = Cid.of(b"block")
ENTRIES = [
    WantEntry(CID, WantType.BLOCK, 7),
    WantEntry(CID, WantType.HAVE, 1, False),
    WantEntry(CID, WantType.CANCEL, 0, False),
]
PRESENCES = [Presence(CID, True), Presence(CID, False)]


def body(*parts):
    data = b"".join(parts)
    size, start = varint.decode(data)
    assert size == len(data) - start
    return data[start:]


def block(size, codec=RAW, code=multihash.BLAKE3, version=1):
    data = os.urandom(size)
    return Block(Cid.of(data, codec, code, version), data)


def test_wants_and_presences_survive_the_wire():
    decoded = message.decode(body(message.encode_control(ENTRIES, PRESENCES)))
    assert decoded == (ENTRIES, PRESENCES, [], False)


@pytest.mark.parametrize("sizes", [[0], [1, 2, 3], [100_000], [100_000, 5], [5, 100_000]])
@pytest.mark.parametrize("kind", [(), (DAG_PB, multihash.SHA2_256, 0), (RAW, multihash.SHA2_512)])
def test_blocks_survive_the_wire(sizes, kind):
    blocks = [block(size, *kind) for size in sizes]
    assert message.decode(body(*message.encode_blocks(blocks))).blocks == blocks


def test_a_large_block_is_not_copied_and_what_follows_it_is_read():
    sent = block(100_000)
    data = (
        b"\x0a\x00"
        + body(*message.encode_blocks([sent]))
        + body(message.encode_control((), PRESENCES))
    )
    decoded = message.decode(data)
    assert (decoded.blocks, decoded.presences) == ([sent], PRESENCES)
    assert decoded.blocks[0].data.obj is data


def test_an_oversized_block_is_refused():
    with pytest.raises(FormatError, match="limit"):
        message.decode(body(*message.encode_blocks([block(MAX_BLOCK_BYTES + 1)])))


def test_a_digest_short_enough_to_forge_is_refused():
    weak = Cid(1, RAW, multihash.wrap(multihash.SHA2_256, b"1234"))
    with pytest.raises(FormatError, match="digest has 4 bytes"):
        message.decode(body(*message.encode_blocks([Block(weak, b"x")])))


@given(damaged(body(message.encode_control(ENTRIES, PRESENCES))))
def test_mutated_notes_raise_only_format_errors(data):
    with suppress(FormatError):
        assert len(message.decode(data).entries) <= len(data)


LARGE = body(*message.encode_blocks([Block(Cid.of(bytes(70_000)), bytes(70_000))]))


@given(damaged(LARGE[:24]), st.sampled_from([24, 69_990]))
def test_a_mutated_block_never_comes_under_a_cid_that_it_does_not_match(head, rest):
    with suppress(FormatError):
        assert all(cid.matches(data) for cid, data in message.decode(head + LARGE[rest:]).blocks)
