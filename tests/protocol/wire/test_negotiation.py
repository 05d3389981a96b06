from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import ProtocolError
from shoal_protocol.wire import multistream
from shoal_protocol.wire.multistream import HEADER, Proposal, Selection
from tests.support.damage import damaged

TLS_THEN_NOISE = HEADER + b"\x0b/tls/1.0.0\n\x07/noise\n"


@pytest.mark.parametrize("step", [1, 3, 1000])
def test_an_unknown_proposal_is_refused_and_the_next_accepted(step):
    selection = Selection(["/noise"])
    pieces = (TLS_THEN_NOISE[at : at + step] for at in range(0, len(TLS_THEN_NOISE), step))
    assert b"".join(map(selection.feed, pieces)) == b"\x03na\n\x07/noise\n"
    assert selection.protocol == "/noise"


def test_a_payload_that_comes_with_the_proposal_is_kept():
    selection = Selection(["/x"])
    selection.feed(Proposal("/x").opening + b"\x03/y\n and more")
    assert (selection.protocol, selection.rest) == ("/x", b"\x03/y\n and more")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1", "does not speak multistream"),
        (HEADER + b"\xff\xff\x03", "too long"),
        (HEADER + b"\x02/x", "newline"),
        (HEADER + b"\x03/y\n" * (multistream.MAX_PROPOSALS + 1), "too many"),
    ],
)
def test_a_bad_dialer_is_refused_at_once(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        Selection(["/x"]).feed(data)


def test_a_refusal_names_the_protocol():
    with pytest.raises(ProtocolError, match="does not speak /x"):
        Proposal("/x").feed(HEADER + b"\x03na\n")


@given(damaged(TLS_THEN_NOISE), st.sampled_from([1, 1000]))
def test_mutated_input_raises_only_protocol_errors(data, step):
    selection = Selection(["/noise"])
    with suppress(ProtocolError):
        for at in range(0, len(data), step):
            selection.feed(data[at : at + step])
    assert selection.protocol in (None, "/noise")
