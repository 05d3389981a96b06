from contextlib import suppress

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError, varint
from shoal_protocol.wire import Multiaddr, PeerId, PrivateKey, PublicKey, envelope, identify
from tests.support.damage import damaged

KEY = PrivateKey(bytes(range(32)))
ADDRS = [
    "/ip4/127.0.0.1/tcp/4001",
    "/ip6/2001:db8::1/tcp/1",
    "/dns4/example.org/tcp/443/tls/http",
    "/ip4/192.0.2.1/udp/4001/quic-v1",
    "/dns/a/tcp/1/http/http-path/%CF",
    f"/ip4/192.0.2.1/tcp/4001/p2p/{KEY.peer_id}/p2p-circuit",
]
IDENTITY = identify.Identity(
    "agent/1", ("/a", "/b"), tuple(map(Multiaddr.parse, ADDRS[:4])), Multiaddr.parse(ADDRS[0])
)


def encoded(kind, data):
    return PublicKey(bytes([8, kind, 18]) + varint.prefixed(data))


def der(key):
    return key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def foreign_keys():
    ecdsa = ec.ECDSA(hashes.SHA256())
    key = rsa.generate_private_key(65537, 2048)
    yield encoded(0, der(key)), key.sign(b"hello", padding.PKCS1v15(), hashes.SHA256())
    key = ec.generate_private_key(ec.SECP256K1())
    point = key.public_key().public_bytes(
        serialization.Encoding.X962, serialization.PublicFormat.CompressedPoint
    )
    yield encoded(2, point), key.sign(b"hello", ecdsa)
    key = ec.generate_private_key(ec.SECP256R1())
    yield encoded(3, der(key)), key.sign(b"hello", ecdsa)


def test_every_kind_of_key_verifies_its_own_signatures_only():
    keys = [*foreign_keys(), (KEY.public, KEY.sign(b"hello"))]
    for public, signature in keys:
        assert [other.verifies(signature, b"hello") for other, _ in keys].count(True) == 1
        assert public.verifies(signature, b"hello")
        assert not public.verifies(signature, b"hellp")
    assert [str(public.peer_id)[:2] for public, _ in keys] == ["Qm", "16", "Qm", "12"]


def test_a_short_rsa_key_is_refused():
    with pytest.raises(FormatError, match="2048"):
        encoded(0, der(rsa.generate_private_key(65537, 1024)))


def test_a_peer_id_reads_the_same_in_both_spellings():
    assert PeerId.parse(str(KEY.peer_id)) == PeerId.parse(KEY.peer_id.to_base36()) == KEY.peer_id


@pytest.mark.parametrize("text", ADDRS)
def test_an_address_survives_both_encodings(text):
    assert str(Multiaddr.from_bytes(bytes(Multiaddr.parse(text)))) == text


def test_an_address_has_the_published_bytes():
    assert bytes(Multiaddr.parse("/ip4/192.0.2.42/tcp/443")).hex() == "04c000022a0601bb"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("127.0.0.1:4001", "does not start with /"),
        ("/ip4/127.0.0.1/tcp/70000", "0 to 65535"),
        ("/ip4/127.0.0.1/tcp", "needs a value"),
        ("/ipv4/127.0.0.1", "not a known protocol"),
        ("/ip4/127.0.0.1/tcp/1/p2p/nobody", "not a peer ID"),
    ],
)
def test_a_bad_address_is_refused_with_its_cause(text, cause):
    with pytest.raises(FormatError, match=cause):
        Multiaddr.parse(text)


@given(st.sampled_from(ADDRS).map(Multiaddr.parse).map(bytes).flatmap(damaged))
def test_a_mutated_address_is_refused_or_can_be_used(data):
    with suppress(FormatError):
        addr = Multiaddr.from_bytes(data)
        assert not (addr.is_public and addr.is_loopback)
        assert addr.with_peer(KEY.peer_id).peer_id == KEY.peer_id


@given(st.sampled_from(ADDRS).map(str.encode).flatmap(damaged))
def test_mutated_address_text_is_refused_or_reads_back(data):
    with suppress(FormatError):
        addr = Multiaddr.parse(data.decode(errors="replace"))
        assert Multiaddr.parse(str(addr)) == addr


@given(damaged(KEY.public.encoded))
def test_a_mutated_key_is_refused_or_is_another_peer(data):
    with suppress(FormatError):
        key = PublicKey(data)
        assert key.verifies(KEY.sign(b"x"), b"x") == (key.peer_id == KEY.peer_id)


@given(st.integers(0, 2**64 - 1))
def test_a_varint_reads_back(value):
    assert varint.decode(data := varint.encode(value)) == (value, len(data))


@given(st.binary(max_size=12))
def test_a_varint_has_one_spelling(data):
    with suppress(FormatError):
        value, end = varint.decode(data)
        assert varint.encode(value) == data[:end]


def test_a_split_identify_reply_is_merged():
    first = identify.encode(KEY.public, IDENTITY._replace(protocols=("/a",), listen_addrs=()))
    second = identify.encode(KEY.public, IDENTITY._replace(protocols=("/b",)))
    assert identify.decode([first, second]) == IDENTITY


def test_an_identify_reply_is_bounded_and_safe_to_print():
    flood = IDENTITY._replace(agent="\x1b[2J" * 100, protocols=tuple(map(str, range(500))))
    identity = identify.decode([identify.encode(KEY.public, flood)])
    assert identity.agent == "?[2J" * (identify.MAX_TEXT_BYTES // 4)
    assert len(identity.protocols) == identify.MAX_PROTOCOLS


@given(damaged(identify.encode(KEY.public, IDENTITY)))
def test_a_mutated_identify_reply_raises_only_format_errors(data):
    with suppress(FormatError):
        assert identify.decode([data]).agent.isprintable()


@given(damaged(envelope.seal(KEY, "domain", b"kind", b"payload")))
def test_an_envelope_cannot_be_altered(data):
    with suppress(FormatError):
        key, payload = envelope.unseal(data, "domain", b"kind")
        assert (key.peer_id, payload) == (KEY.peer_id, b"payload")


def test_an_envelope_holds_only_in_its_domain():
    with pytest.raises(FormatError, match="signature"):
        envelope.unseal(envelope.seal(KEY, "one", b"kind", b"payload"), "two", b"kind")
