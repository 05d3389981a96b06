import base64
import contextlib
import random

import pytest
from hypothesis import given

from shoal_protocol import FormatError
from shoal_protocol.wire.pnet import Keystream, format_swarm_key, hsalsa20, parse_swarm_key
from tests.support.damage import damaged

# From Bernstein, "Cryptography in NaCl", sections 8 and 10.
KEY = bytes.fromhex("1b27556473e985d462cd51197a9a46c76009549eac6474f206c4ee0844f68389")
NONCE = bytes.fromhex("69696ee955b62b73cd62bda875fc73d68219e0036b7a0b37")
SUBKEY = "dc908dda0b9344a953629b733820778880f3ceb421bb61b91cbd4c3e66256ce4"
STREAM = "eea6a7251c1e72916d11c2cb214d3c252539121d8e234e652d651fa4c8cff880"

HEADER = "/key/swarm/psk/1.0.0/"
TEXT = f"{HEADER}\n/base16/\n{KEY.hex()}\n"


def test_the_keystream_is_nacls_xsalsa20():
    assert hsalsa20(KEY, NONCE[:16]).hex() == SUBKEY
    assert Keystream(KEY, NONCE).apply(bytes(32)).hex() == STREAM


def test_the_keystream_runs_on_however_the_data_is_cut():
    chance = random.Random(1)
    pieces = [chance.randbytes(chance.choice([0, 1, 63, 64, 65, 700])) for _ in range(200)]
    stream = Keystream(KEY, NONCE)
    sent = b"".join(stream.apply(memoryview(piece)) for piece in pieces)
    assert Keystream(KEY, NONCE).apply(sent) == b"".join(pieces)


def test_a_key_is_written_as_kubo_reads_it():
    assert format_swarm_key(KEY) == TEXT.encode()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \r\n\r\n", "\r\r\n"])
def test_a_key_survives_any_editor(encoding, line_end):
    assert parse_swarm_key(TEXT.replace("\n", line_end).encode(encoding)) == KEY


@pytest.mark.parametrize(
    "text",
    [
        TEXT.strip(),
        f"\n\t{TEXT}\x1a",
        TEXT.replace("\n", "\u00a0\u200b\n"),
        TEXT.replace(KEY.hex(), KEY.hex().upper()),
        f"{HEADER}\n/base64/\n{base64.b64encode(KEY).decode()}",
    ],
)
def test_a_key_survives_being_pasted(text):
    assert parse_swarm_key(text.encode()) == KEY


def test_a_binary_key_may_contain_line_breaks_and_spaces():
    key = b"\n \r\xff" * 8
    assert parse_swarm_key(f"{HEADER}\n/bin/\n".encode() + key) == key


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("\r\n", "empty"),
        (KEY.hex(), "first line"),
        (TEXT.replace("base16", "base32"), "second line"),
        (TEXT[:-3], "31 bytes"),
        (TEXT[:-2], "63 characters"),
        (TEXT + TEXT, "not 64 hexadecimal"),
        (f"{HEADER}\n/bin/\n{KEY.hex()}", "exactly 32 bytes"),
    ],
)
def test_a_bad_key_is_explained_without_being_quoted(text, cause):
    with pytest.raises(FormatError, match=cause) as caught:
        parse_swarm_key(text.encode())
    assert KEY.hex()[:8] not in str(caught.value)


@given(damaged(TEXT.encode()) | damaged(TEXT.encode("utf-16")))
def test_damage_gives_a_whole_key_or_a_format_error(data):
    with contextlib.suppress(FormatError):
        assert len(parse_swarm_key(data)) == 32
