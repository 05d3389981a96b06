import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.names.path import NamePath, dnslink_in
from shoal_protocol.wire import PrivateKey

NAME = PrivateKey(bytes(32)).peer_id
K51 = NAME.to_base36()


@pytest.mark.parametrize(
    ("text", "path"),
    [
        (f" {NAME}\n", f"/ipns/{K51}"),
        (K51.upper(), f"/ipns/{K51}"),
        (f"ipns://{NAME.to_cid()}/a b/", f"/ipns/{K51}/a b/"),
        (f"/ipfs/{K51}", f"/ipns/{K51}"),
        ("/ipns/Docs.Example.COM./x", "/ipns/docs.example.com/x"),
        ("ipfs://bafkqaaa/x", "/ipfs/bafkqaaa/x"),
    ],
)
def test_every_spelling_names_the_same(text, path):
    assert str(NamePath.parse(text, "ipns")) == path


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "neither"),
        ("/http/example.com", "neither"),
        ("bafkqaaa", "CID of content"),
        ("photos", "key .* or a domain"),
        ("a..b", "not a domain"),
        ("a" * 64 + ".com", "not a domain"),
        ("exa mple.com", "not a domain"),
    ],
)
def test_a_bad_name_says_what_is_wrong(text, cause):
    with pytest.raises(FormatError, match=cause):
        NamePath.parse(text, "ipns")


def test_of_several_dnslinks_the_first_valid_one_in_sorted_order_counts():
    texts = ["v=spf1", "dnslink=/ipns/b.example", "dnslink=/ipfs/junk", "dnslink=/ipns/a.example"]
    assert str(dnslink_in(texts)) == "/ipns/a.example"
    assert dnslink_in(["v=spf1", "dnslink="]) is None


@given(st.sampled_from(["", "/ipfs/", "/ipns/", f"/ipns/{K51}", "ipns://a."]), st.text())
def test_what_parses_prints_as_itself(start, text):
    path = None
    with contextlib.suppress(FormatError):
        path = NamePath.parse(start + text, "ipns")
    assert path is None or NamePath.parse(str(path)) == path
