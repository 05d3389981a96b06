import hashlib
import hmac
import os
from contextlib import suppress

import pytest
from Crypto.Cipher import AES
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import ProtocolError
from shoal_protocol.wire import frames
from shoal_protocol.wire.cipher import NumberedAesGcm
from shoal_protocol.wire.frames import FrameKeys, FrameReader
from shoal_protocol.wire.line_meter import (
    MAX_FRAGMENT_BYTES,
    MIN_FRAGMENT_BYTES,
    QUEUE_SECONDS,
    LineMeter,
)
from tests.support.damage import damaged

SECRET = bytes(range(32))


def new_reader(allocated=None):
    def allocate(size):
        if allocated is not None:
            allocated.append(size)
        return memoryview(bytearray(size))

    return FrameReader(FrameKeys(SECRET), allocate)


def opened(found):
    keys = FrameKeys(SECRET)
    return [
        it if isinstance(it, bytes) else (it.table, keys.open_body(it.number, it.body))
        for it in found
    ]


def conversation(bodies, fragment_bytes):
    """Each body in fragments, with a small message after every fragment but its last."""
    keys, wire, expected = FrameKeys(SECRET), [], []
    for number, body in enumerate(bodies):
        sealed = keys.seal_body(number, body)
        wire += frames.batch_frame(keys, b"table", len(sealed))
        for start in range(0, len(sealed), fragment_bytes):
            if start:
                wire += frames.stream_frames(keys, [b"small"])
                expected.append(b"small")
            wire += frames.body_frame(keys, sealed[start : start + fragment_bytes])
        expected.append((b"table", body))
    return b"".join(wire), expected


def test_the_bytes_are_those_that_the_specification_gives():
    """docs/wire.md, followed with another implementation of AES-GCM and of HKDF."""

    def hkdf(salt, material):
        key = hmac.digest(salt, material, hashlib.sha256)
        first = hmac.digest(key, b"\x01", hashlib.sha256)
        return first, hmac.digest(key, first + b"\x02", hashlib.sha256)

    def gcm(key, number, plain):
        return b"".join(
            AES.new(key, AES.MODE_GCM, nonce=number.to_bytes(12)).encrypt_and_digest(plain)
        )

    for_frames, for_bodies = hkdf(SECRET, b"")
    frame_key, body_key = hkdf(for_frames, b"")[1], hkdf(for_bodies, bytes(8))[0]
    body = gcm(body_key, 0, b"body")
    expected = [
        gcm(frame_key, 0, b"\x02\x00\x00\x18"),
        gcm(frame_key, 1, b"\x00\x00\x14table"),
        gcm(frame_key, 2, b"\x03\x00\x00\x0c"),
        body[:12],
        gcm(frame_key, 3, b"\x01\x00\x00\x15"),
        gcm(frame_key, 4, b"small"),
        gcm(frame_key, 5, b"\x03\x00\x00\x08"),
        body[12:],
    ]
    assert conversation([b"body"], 12)[0] == b"".join(expected)
    later = gcm(hkdf(for_bodies, (1).to_bytes(8))[0], 1 << 15, b"body")
    assert FrameKeys(SECRET).seal_body(1 << 15, b"body") == later


@given(st.lists(st.sampled_from([0, 1, 300, 70_000]), max_size=4), st.booleans(), st.data())
def test_frames_open_wherever_the_stream_is_cut(sizes, direct, data):
    wire, expected = conversation([os.urandom(size) for size in sizes], 20_000)
    cuts = sorted(data.draw(st.lists(st.integers(0, len(wire)), max_size=8)))
    reader, found = new_reader(), []
    for start, end in zip([0, *cuts], [*cuts, len(wire)], strict=True):
        piece = wire[start:end]
        if direct and piece and (room := reader.room()) is not None:
            size = min(len(room), len(piece))
            room[:size], piece = piece[:size], piece[size:]
            found += reader.filled(size)
        found += reader.feed(piece)
    assert opened(found) == expected


WIRE, SENT = conversation([b"the first body", b"the second"], 20)


@given(damaged(WIRE))
def test_a_mutated_stream_yields_nothing_false(wire):
    reader, found = new_reader(), []
    with suppress(ProtocolError):
        for byte in wire:
            found += opened(reader.feed(bytes([byte])))
    assert found == SENT[: len(found)]


def test_a_body_cannot_stand_in_for_another():
    sealed = FrameKeys(SECRET).seal_body(0, b"body")
    for number in 1, NumberedAesGcm.MESSAGES_PER_KEY:
        with pytest.raises(ProtocolError, match="altered"):
            FrameKeys(SECRET).open_body(number, sealed)


def header(keys, kind, length):
    return [keys.seal(bytes([kind]) + length.to_bytes(3))]


@pytest.mark.parametrize(
    ("send", "complaint"),
    [
        (lambda keys: header(keys, 4, 20), "unknown kind 4"),
        (lambda keys: header(keys, 1, 65536), "wrong length"),
        (lambda keys: header(keys, 1, 16), "wrong length"),
        (lambda keys: frames.body_frame(keys, b"no batch"), "wrong length"),
        (lambda keys: frames.batch_frame(keys, b"", 20) + header(keys, 3, 21), "wrong length"),
        (lambda keys: frames.batch_frame(keys, b"", 20) + header(keys, 3, 0), "wrong length"),
        (lambda keys: frames.batch_frame(keys, b"", frames.MAX_BODY_BYTES + 17), "the limit"),
        (lambda keys: frames.batch_frame(keys, b"", 15), "the limit"),
        (
            lambda keys: frames.batch_frame(keys, b"", 20) + frames.batch_frame(keys, b"", 99),
            "before it had finished",
        ),
    ],
)
def test_a_frame_that_breaks_the_rules_is_refused_before_memory_is_taken(send, complaint):
    allocated = []
    with pytest.raises(ProtocolError, match=complaint):
        new_reader(allocated).feed(b"".join(send(FrameKeys(SECRET))))
    assert sum(allocated) <= 20


def send_for(meter, now, seconds, rate, full=True):
    end = now + seconds
    while now < end:
        meter.on_write(size := meter.fragment_bytes, now, cut=full, full=full)
        now += size / rate
        meter.on_drained(now)
    return now


@pytest.mark.parametrize("rate", [125e3, 12.5e6, 1e9])
def test_the_meter_finds_the_rate_and_a_fragment_that_is_quick_at_it(rate):
    meter = LineMeter()
    assert meter.line_rate is None
    send_for(meter, send_for(meter, 0, 1, 5e7), 30, rate)
    assert meter.line_rate == pytest.approx(rate, rel=0.2)
    fitting = min(max(rate * QUEUE_SECONDS, MIN_FRAGMENT_BYTES), MAX_FRAGMENT_BYTES)
    assert meter.fragment_bytes == pytest.approx(fitting, rel=0.1)


def test_short_bursts_that_never_fill_the_line_do_not_make_fragments_grow():
    meter = LineMeter()
    send_for(meter, 0, 60, 1e5, full=False)
    assert (meter.line_rate, meter.fragment_bytes) == (float("inf"), MIN_FRAGMENT_BYTES)
