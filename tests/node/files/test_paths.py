from contextlib import suppress

import pytest
from hypothesis import given

from shoal._files.paths import ContentPath, parse_cid, parse_path
from shoal.errors import InvalidInput
from shoal_protocol.formats import RAW, Cid, multibase, multihash
from tests.support.damage import damaged

CID = Cid.of(b"content")
BASE36, BASE58 = (multibase.encode(bytes(CID), base) for base in ("base36", "base58btc"))


@pytest.mark.parametrize(
    "text",
    [
        f"{CID}/a b/c",
        f" \t{str(CID).upper()}/a b//c/\n",
        f"{BASE36}/./a b/x/../c",
        f"/ipfs/{BASE58}/a b/c",
        f"shoal://{CID}/a b/c",
        f"ipfs://{BASE58}/a%20b/c",
        f"https://example.org/ipfs/{CID}/a%20b/c?download=1#top",
        f"http://{CID}.ipfs.localhost:9000/a%20b/c",
        f"http://127.0.0.1:9000/download?cid={CID}/a%20b/c",
    ],
)
def test_every_spelling_names_the_same_content(text):
    assert parse_path(text) == ContentPath(CID, (b"a b", b"c"))


@pytest.mark.parametrize(
    "text", ["/ipns/my-site.org/a", "ipns://my-site.org/a", "https://my--site-org.ipns.example/a"]
)
def test_names_are_left_for_the_resolver(text):
    assert parse_path(text) == ContentPath("my-site.org", (b"a",))


def test_only_urls_are_unescaped():
    assert parse_path(f"{CID}/%41?x#y").segments == (b"%41?x#y",)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("Qmf412jQZiuVUtdgnB36FXFX7xg5V6KEbSJ4dpQuhkLyfD".lower(), "lower-cased"),
        ("", "empty"),
        (str(CID)[:-8], "is not a CID"),
        (f"{CID}/..", "climbs out"),
        ("https://example.org/file", "no /ipfs/CID"),
        (str(Cid(1, RAW, multihash.wrap(0xD5, bytes(16)))), "cannot be verified"),
        (f"{CID}/a", "is a path"),
    ],
)
def test_a_bad_cid_is_told_what_is_wrong_with_it(text, reason):
    with pytest.raises(InvalidInput, match=reason):
        parse_cid(text)


@given(damaged(f"http://[::1]:80/ipfs/{CID}/a%20b?cid=x".encode()))
def test_damaged_paths_raise_only_invalid_input(text):
    with suppress(InvalidInput):
        parse_path(text.decode(errors="surrogateescape"))
