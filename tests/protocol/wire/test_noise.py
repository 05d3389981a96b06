import os
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import ProtocolError
from shoal_protocol.wire import PrivateKey, frames
from shoal_protocol.wire.cipher import AesGcm, ChaChaPoly, Decryptor, seal
from shoal_protocol.wire.noise import AES_GCM, OFFERS, ZSTD, Credentials, Handshake
from tests.support.damage import damaged

DIALER, LISTENER, VICTIM = (PrivateKey(bytes([n]) * 32) for n in range(3))
KEY = bytes(32)


def ends(dialer=None, listener=None):
    return (
        Handshake(dialer or Credentials(DIALER, b"a" * 32), b"b" * 32, dialer=True),
        Handshake(listener or Credentials(LISTENER, b"c" * 32), b"d" * 32, dialer=False),
    )


def shake(dialer, listener, on_the_way=lambda number, message: message):
    listener.read_hello(on_the_way(0, dialer.write_hello()))
    dialer.read_proof(on_the_way(1, listener.write_proof()))
    listener.read_proof(on_the_way(2, dialer.write_proof()))


@pytest.mark.parametrize(
    ("ours", "theirs", "kind"),
    [(True, True, AesGcm), (True, False, ChaChaPoly), (False, True, ChaChaPoly)],
)
def test_the_ends_learn_each_other_and_agree_on_a_cipher(ours, theirs, kind):
    dialer, listener = ends(
        Credentials(DIALER, b"a" * 32, [AES_GCM] if ours else []),
        Credentials(LISTENER, b"c" * 32, [AES_GCM] if theirs else []),
    )
    shake(dialer, listener)
    assert dialer.remote_key.peer_id == LISTENER.peer_id
    assert listener.remote_key.peer_id == DIALER.peer_id
    (up, down_in), (down, up_in) = dialer.ciphers(), listener.ciphers()
    assert {type(it) for it in (up, up_in, down, down_in)} == {kind}
    there, back = up.encrypt(b"same"), down.encrypt(b"same")
    assert there != back
    assert up_in.decrypt(there) == down_in.decrypt(back) == b"same"


@pytest.mark.parametrize("without", [None, *OFFERS])
@pytest.mark.parametrize("by_dialer", [True, False])
def test_frames_and_compression_are_used_only_if_both_ends_offer_them(without, by_dialer):
    fewer = Credentials(VICTIM, b"v" * 32, [offer for offer in OFFERS if offer != without])
    dialer, listener = ends(dialer=fewer) if by_dialer else ends(listener=fewer)
    shake(dialer, listener)
    for framing in dialer.framing(None), listener.framing(None):
        assert (framing is None) == (without == frames.PROTOCOL)
        assert framing is None or framing.compression == (without != ZSTD)


@pytest.mark.parametrize("theirs", [KEY, b"k" * 32, None])
def test_frames_open_only_under_the_same_swarm_key(theirs):
    shake(*(both := ends()))
    ours, other = both[0].framing(KEY), both[1].framing(theirs)
    header, body = ours.sending.seal(b"same"), ours.sending.seal_body(0, b"same")
    assert (
        len({header, body, other.sending.seal(b"same"), other.sending.seal_body(0, b"same")}) == 4
    )
    if theirs == KEY:
        assert other.receiving.open(header) == other.receiving.open_body(0, body) == b"same"
    else:
        with pytest.raises(ProtocolError, match="altered"):
            other.receiving.open(header)
        with pytest.raises(ProtocolError, match="altered"):
            other.receiving.open_body(0, body)


def test_another_peers_identity_cannot_be_presented():
    impostor = Credentials(DIALER, b"a" * 32)
    impostor.payload = Credentials(VICTIM, b"v" * 32).payload
    with pytest.raises(ProtocolError, match=f"{VICTIM.peer_id} without proof"):
        shake(*ends(dialer=impostor))


@given(st.integers(0, 2), st.data())
def test_any_change_to_the_handshake_ends_it(target, data):
    def alter(number, message):
        if number != target:
            return message
        return data.draw(damaged(message).filter(lambda changed: changed != message))

    with pytest.raises(ProtocolError):
        shake(*ends(), alter)


@given(st.lists(st.sampled_from([0, 1, 300, 16384, 65519, 65520, 200_000]), max_size=5), st.data())
def test_frames_open_wherever_the_stream_is_cut(sizes, data):
    parts = [os.urandom(size) for size in sizes]
    wire = b"".join(seal(ChaChaPoly(KEY), parts))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(wire)), max_size=6)))
    opener, plain = Decryptor(ChaChaPoly(KEY)), []
    for start, end in zip([0, *cuts], [*cuts, len(wire)], strict=True):
        plain.append(opener.feed(wire[start:end]))
    assert b"".join(plain) == b"".join(parts)


@given(damaged(b"".join(seal(AesGcm(KEY), [b"the one frame"]))))
def test_a_mutated_frame_yields_nothing_false(wire):
    opener = Decryptor(AesGcm(KEY))
    with suppress(ProtocolError):
        assert b"".join([opener.feed(bytes([byte])) for byte in wire]) in (b"", b"the one frame")


def test_a_replayed_frame_is_refused():
    wire, opener = b"".join(seal(AesGcm(KEY), [b"pay"])), Decryptor(AesGcm(KEY))
    assert opener.feed(wire) == b"pay"
    with pytest.raises(ProtocolError, match="altered"):
        opener.feed(wire)


def test_aes_gcm_changes_its_key_as_it_goes(monkeypatch):
    lasting = AesGcm(KEY)
    under_one_key = [lasting.encrypt(b"x") for _ in range(5)]
    monkeypatch.setattr(AesGcm, "FRAMES_PER_KEY", 2)
    sending, receiving = AesGcm(KEY), AesGcm(KEY)
    sealed = [sending.encrypt(b"x") for _ in range(5)]
    assert [a == b for a, b in zip(sealed, under_one_key, strict=True)] == [1, 1, 0, 0, 0]
    assert [receiving.decrypt(frame) for frame in sealed] == [b"x"] * 5
