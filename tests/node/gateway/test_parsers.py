"""Whatever a client or a site sends, only the declared error escapes."""

from contextlib import suppress
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal._http import media_types
from shoal._http.errors import HttpError
from shoal._http.gateway.content_url import join_path, split_path
from shoal._http.gateway.host_header import VirtualHosts
from shoal._http.gateway.redirects_file import parse_redirects
from shoal._http.headers import accepted, byte_range, content_disposition
from shoal._http.request_body import filename_in
from shoal_protocol import FormatError

NAMES = st.binary(min_size=1).map(lambda name: name.decode(errors="surrogateescape"))


def made_of(*words):
    return st.lists(st.sampled_from(words) | st.text(max_size=2), max_size=20).map("".join)


@given(made_of("-", ",", " ", "0", "5", "99", "²"), st.integers(0, 100))
def test_a_range_lies_within_the_content(text, size):
    with suppress(HttpError):
        span = byte_range({"Range": f"bytes={text}"}, size, '"a"')
        assert span is None or 0 <= span.start < span.stop <= size


@given(made_of("a/b", ",", ";", "q=", "0", "1", ".5", "nan", '"', "="))
def test_any_accept_header_is_read(text):
    assert all(item.media_type for item in accepted(text))


def test_accept_is_ranked_by_quality():
    ranked = accepted('a/a;q=0.5, b/b; x="1", c/c;q=0, d/d')
    assert ranked == [("b/b", {"x": "1"}), ("d/d", {}), ("a/a", {})]


@given(NAMES)
def test_any_name_survives_a_disposition_and_stays_one_line(name):
    header = content_disposition("attachment", name)
    assert header.isascii() and header.isprintable()
    assert unquote(header.rpartition("''")[2], errors="surrogateescape") == name
    assert filename_in(header) == name


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ('name="filename=no"; filename="a;b"', "a;b"),
        ('filename="say %22hi%22%0D%0A 100%25"', 'say "hi"\r\n 100%25'),
        (r'filename="say \"hi\""', 'say "hi"'),
        ('filename="ends\\"', "ends\\"),
        ('filename="ends\\"; size=1', "ends\\"),
        ('name="' + "\\" * 200 + "; filename=unclosed", "unclosed"),  # No backtracking.
        ("filename=bare.txt", "bare.txt"),
    ],
)
def test_file_names_as_clients_write_them(text, name):
    assert filename_in(f"form-data; {text}") == name


@given(st.lists(NAMES.filter(lambda name: name not in (".", ".."))))
def test_any_names_survive_a_url(names):
    assert split_path(join_path(names)) == names


@given(made_of("localhost", ".", "ipfs", "ipns", ":", "80", "[", "]", "::1", "evil", "\r\n"))
def test_only_plain_text_from_a_host_is_kept(authority):
    host = VirtualHosts().find(authority)
    assert all(character.isalnum() or character in ".:-_" for character in host.gateway + host.root)


@given(made_of("/", "a", "*", ":x", ":splat", " ", "\n", "301", "404", "#", "http://"))
def test_any_redirects_file_is_read_or_refused(text):
    with suppress(FormatError):
        for rule in parse_redirects(text.encode()):
            assert rule.pattern.count("*") <= 1
            assert rule.apply(["a", "b"]) != ""


@given(st.binary() | made_of("<svg ", "<?xml ", ">", "[", "{", '"', " ").map(str.encode))
def test_any_content_gets_a_well_formed_type(head):
    assert media_types.well_formed(media_types.by_content(head))
