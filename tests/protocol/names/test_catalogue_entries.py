import contextlib

import pytest
from hypothesis import given

from shoal_protocol import FormatError
from shoal_protocol.formats import DAG_PB, Cid, dagcbor
from shoal_protocol.formats.multihash import SHA2_256
from shoal_protocol.names.catalogue import (
    MAX_MESSAGE_BYTES,
    PAGE_ENTRIES,
    CatalogueRequest,
    SignedEntry,
    decode_page,
    encode_page,
)
from shoal_protocol.wire import PrivateKey
from tests.support.damage import damaged

KEY = PrivateKey(bytes(32))
CID = Cid.of(b"content", DAG_PB, SHA2_256, version=0)


def entry(name="report.pdf", *, cid=CID, size=7, sequence=1, withdrawn=False):
    return SignedEntry.sign(KEY, cid, name, size, sequence, withdrawn)


@pytest.mark.parametrize(
    "name", ["a + b $.txt", "résumé", "数据", "joined\u200dword", ".hidden", "caf\udce9", "n" * 255]
)
def test_names_survive_unchanged(name):
    read = SignedEntry.verify(entry(name).encoded)
    assert (read.publisher, read.cid, read.name, read.size) == (KEY.peer_id, CID, name, 7)


@pytest.mark.parametrize(
    "name", ["", ".", "..", "../x", "/etc", "a\0", "a\n", "\x1b[2J", "\x9b", "\u202efdp", "é" * 128]
)
def test_a_name_unsafe_to_print_or_save_is_refused_although_signed(name):
    with pytest.raises(FormatError):
        entry(name)


@pytest.mark.parametrize("changes", [{"size": -1}, {"sequence": -1}, {"sequence": 2**63}])
def test_numbers_that_cannot_be_shown_are_refused(changes):
    with pytest.raises(FormatError, match="out of range"):
        entry(**changes)


def test_the_later_entry_counts_and_a_withdrawal_wins_a_tie():
    assert entry(sequence=1) < entry(sequence=1, withdrawn=True) < entry(sequence=2)


def test_a_request_selects_by_any_spelling_of_name_or_cid():
    accented, other = entry("caf\u00e9"), entry("other", cid=Cid.of(b"other"))
    for request in (CatalogueRequest(name="cafe\u0301"), CatalogueRequest(cids=[CID.v1()])):
        assert CatalogueRequest.decode(request.encode()).select([accented, other]) == [accented]
    assert CatalogueRequest(everything=True).select([accented, other]) == [accented, other]
    assert CatalogueRequest(offer=[other.encoded]).select([accented, other]) == []


def test_a_full_page_fits_a_message_and_a_longer_one_is_refused():
    longest = entry("n" * 255, size=2**63)
    assert len(encode_page([longest] * PAGE_ENTRIES)) < MAX_MESSAGE_BYTES
    with pytest.raises(FormatError, match="up to 128"):
        decode_page(encode_page([longest] * (PAGE_ENTRIES + 1)))


def test_fields_of_a_later_version_are_ignored():
    assert decode_page(dagcbor.encode({"entries": [b"x"], "next": 1})) == [b"x"]


@given(damaged(entry().encoded))
def test_damage_never_changes_what_an_entry_says(data):
    with contextlib.suppress(FormatError):
        read = SignedEntry.verify(data)
        assert (read.subject, read.size, read.withdrawn) == (entry().subject, 7, False)


@given(
    damaged(CatalogueRequest([b"entry"], True, "name", [CID]).encode()),
    damaged(encode_page([entry()])),
)
def test_damaged_messages_raise_only_format_errors(request, page):
    with contextlib.suppress(FormatError):
        assert all(isinstance(cid, Cid) for cid in CatalogueRequest.decode(request).cids)
    with contextlib.suppress(FormatError):
        assert all(isinstance(item, bytes) for item in decode_page(page))
