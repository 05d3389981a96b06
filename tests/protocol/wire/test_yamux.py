import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import ProtocolError
from shoal_protocol.wire import yamux
from shoal_protocol.wire.yamux import INITIAL_WINDOW_BYTES, Finished, Muxer, Opened, Received, Reset
from tests.support.damage import damaged

DATA, WINDOW_UPDATE, PING = range(3)
SYN, ACK, FIN, RST = 1, 2, 4, 8


def frame(kind, flags, stream, length):
    return struct.pack(">BBHII", 0, kind, flags, stream, length)


def output(muxer):
    parts = []
    while muxer.has_output:
        parts += muxer.take_output()[0]
    return b"".join(parts)


def payload(events):
    return b"".join(event.data for event in events if isinstance(event, Received))


CONVERSATION = (
    frame(DATA, SYN, 1, 3) + b"abc" + frame(PING, SYN, 0, 7) + frame(DATA, FIN, 1, 1) + b"d"
)


@pytest.mark.parametrize("step", [1, 5, 1000])
def test_frames_are_read_wherever_the_stream_is_cut(step):
    muxer, events = Muxer(dialer=False), []
    for at in range(0, len(CONVERSATION), step):
        events += muxer.receive(CONVERSATION[at : at + step])
    assert (type(events[0]), payload(events), type(events[-1])) == (Opened, b"abcd", Finished)
    assert output(muxer) == frame(WINDOW_UPDATE, ACK, 1, 0) + frame(PING, ACK, 0, 7)


def test_a_sender_stops_at_the_window_and_finishes_only_after_its_data():
    sender, receiver = Muxer(dialer=True), Muxer(dialer=False)
    flow = sender.open()
    sender.send(flow, bytes(INITIAL_WINDOW_BYTES), b"tail")
    sender.release(flow)
    opened, *events = receiver.receive(output(sender))
    assert {type(event) for event in events} == {Received}
    assert len(payload(events)) == INITIAL_WINDOW_BYTES
    receiver.grant(opened.flow, 100)
    sender.receive(output(receiver))
    events = receiver.receive(output(sender))
    assert (payload(events), type(events[-1])) == (b"tail", Finished)
    assert not sender.flows


def test_a_short_message_overtakes_a_long_one():
    muxer = Muxer(dialer=True)
    long, short = muxer.open(), muxer.open()
    long.window = 1 << 30
    muxer.send(long, bytes(10 * yamux.MAX_FRAME_BYTES))
    muxer.send(short, b"ping")
    assert output(muxer).index(b"ping") < 2 * yamux.MAX_FRAME_BYTES


def test_the_error_code_of_a_reset_is_not_credit():
    muxer = Muxer(dialer=True)
    flow = muxer.open()
    assert muxer.receive(frame(WINDOW_UPDATE, RST, 1, 0x1002)) == [Reset(flow)]
    assert flow.window == INITIAL_WINDOW_BYTES


def test_streams_past_the_limit_are_reset_until_one_ends():
    muxer, limit = Muxer(dialer=False), yamux.MAX_INBOUND_STREAMS
    events = muxer.receive(b"".join(frame(DATA, SYN, 2 * n + 1, 0) for n in range(limit + 1)))
    assert len(events) == limit
    assert output(muxer).endswith(frame(WINDOW_UPDATE, RST, 2 * limit + 1, 0x1002))
    muxer.reset(events[0].flow)
    assert [type(event) for event in muxer.receive(frame(DATA, SYN, 9999, 0))] == [Opened]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (frame(DATA, SYN, 1, INITIAL_WINDOW_BYTES + 1), "window"),
        (frame(DATA, SYN, 2, 0), "may not open"),
        (frame(DATA, SYN, 1, 0) * 2, "may not open"),
        (frame(9, 0, 0, 0), "unknown"),
        (frame(PING, SYN, 0, 0) * (yamux.MAX_UNSENT_CONTROL_FRAMES + 1), "does not read"),
    ],
    ids=["overrun", "parity", "reuse", "type", "flood"],
)
def test_a_breach_ends_the_connection(data, cause):
    with pytest.raises(ProtocolError, match=cause):
        Muxer(dialer=False).receive(data)


@given(damaged(CONVERSATION), st.sampled_from([1, 1000]))
def test_mutated_input_raises_only_protocol_errors(data, step):
    muxer = Muxer(dialer=False)
    with suppress(ProtocolError):
        for at in range(0, len(data), step):
            assert len(payload(muxer.receive(data[at : at + step]))) <= step
