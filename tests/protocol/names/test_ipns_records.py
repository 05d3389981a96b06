import contextlib

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from hypothesis import given

from shoal_protocol import FormatError, varint
from shoal_protocol.formats import Cid, dagcbor
from shoal_protocol.names import ipns
from shoal_protocol.wire import PeerId, PrivateKey, PublicKey
from tests.support.damage import damaged

KEY = PrivateKey(bytes(32))
NAME = KEY.peer_id
NOW = 1_800_000_000.0
PATH = "/ipfs/bafkqaaa"
RECORD = ipns.sign(KEY, PATH, sequence=7, expires=NOW + 60, ttl=30)


def field(number, data):
    return bytes([number << 3 | 2]) + varint.prefixed(data)


def v2_only(sign=KEY.sign, **changes):
    """A record built without the code under test."""
    fields = {
        "Value": PATH.encode(),
        "ValidityType": 0,
        "Validity": b"2100-01-01T00:00:00Z",
        "Sequence": 1,
        "TTL": 0,
    }
    data = dagcbor.encode({k: v for k, v in (fields | changes).items() if v is not None})
    return field(8, sign(b"ipns-signature:" + data)) + field(9, data)


@pytest.mark.parametrize(
    ("kind", "verdict"),
    [
        ("v2", "/ipfs/bafkqadtwgiww63tmpeqhezldn5zgi"),
        ("v1-v2", "/ipfs/bafkqaddwgevxmmraojswg33smq"),
        (
            "v1-v2-broken-signature-v1",
            "/ipfs/bafkqahtwgevxmmrao5uxi2bamjzg623fnyqhg2lhnzqxi5lsmuqhmmi",
        ),
        ("v1", "no V2 signature"),
        ("v1-v2-broken-signature-v2", "not signed by"),
        ("v1-v2-broken-v1-value", "legacy fields differ"),
    ],
)
def test_published_records_get_their_verdicts(vectors, kind, verdict):
    (file,) = (vectors / "gateway/ipns_records").glob(f"*_{kind}.ipns-record")
    name = PeerId.parse(file.name.partition("_")[0])
    if verdict.startswith("/ipfs/"):
        assert ipns.verify(name, file.read_bytes(), NOW).value == verdict
    else:
        with pytest.raises(FormatError, match=verdict):
            ipns.verify(name, file.read_bytes(), NOW)


def test_the_other_published_records_are_valid_including_rsa(vectors):
    files = [each for each in vectors.rglob("*.ipns-record") if "_" not in each.name]
    assert any(file.name.startswith("Qm") for file in files)
    for file in files:
        record = ipns.verify(PeerId.parse(file.stem), file.read_bytes(), NOW)
        assert record.value.startswith("/ipfs/")


def test_a_record_reads_back_as_signed():
    record = ipns.verify(NAME, RECORD.encoded, NOW)
    assert (record.value, record.sequence, record.expires, record.ttl) == (PATH, 7, NOW + 60, 30)


def test_an_expired_record_is_refused():
    with pytest.raises(FormatError, match="expired 5 s ago"):
        ipns.verify(NAME, RECORD.encoded, NOW + 65)


def test_a_record_is_valid_for_no_other_name_even_with_its_key_attached():
    other = PrivateKey(b"\1" * 32).peer_id
    with pytest.raises(FormatError, match="not signed by"):
        ipns.verify(other, RECORD.encoded, NOW)
    with pytest.raises(FormatError, match="belongs to another name"):
        ipns.verify(other, field(7, KEY.public.encoded) + v2_only(), NOW)


def test_a_record_may_have_ten_kibibytes_and_no_more():
    overhead = len(v2_only(_pad=bytes(9000))) - 9000
    assert ipns.verify(NAME, v2_only(_pad=bytes(10240 - overhead)), NOW).value == PATH
    with pytest.raises(FormatError, match="10241 bytes"):
        ipns.verify(NAME, v2_only(_pad=bytes(10241 - overhead)), NOW)


def test_an_rsa_name_needs_its_key_in_the_record():
    secret = rsa.generate_private_key(65537, 2048)
    der = secret.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    key = PublicKey(b"\x08\x00" + field(2, der))
    bare = v2_only(lambda data: secret.sign(data, padding.PKCS1v15(), hashes.SHA256()))
    assert ipns.verify(key.peer_id, field(7, key.encoded) + bare, NOW).value == PATH
    with pytest.raises(FormatError, match="lacks the public key"):
        ipns.verify(key.peer_id, bare, NOW)
    ipns.KeyValidator().validate(b"/pk/" + key.peer_id, key.encoded)
    with pytest.raises(FormatError, match="another name"):
        ipns.KeyValidator().validate(b"/pk/" + NAME, key.encoded)


@pytest.mark.parametrize(
    "changes",
    [
        {"Value": None},
        {"Value": PATH},
        {"Sequence": -1},
        {"Sequence": True},
        {"TTL": 1.5},
        {"ValidityType": 1},
        {"Validity": b"2100-01-01"},
        {"Validity": b"2100-13-01T00:00:00Z"},
        {"Validity": b"0001-01-01T00:00:00+23:59"},
    ],
)
def test_signed_nonsense_is_refused(changes):
    with pytest.raises(FormatError):
        ipns.verify(NAME, v2_only(**changes), NOW)


def test_an_early_record_with_a_binary_cid_reads_as_a_path():
    cid = Cid.of(b"old")
    assert ipns.verify(NAME, v2_only(Value=bytes(cid)), NOW).value == f"/ipfs/{cid}"


def test_the_highest_sequence_wins_and_then_the_latest_nanosecond():
    ranked = [
        v2_only(Sequence=1, Validity=b"2200-01-01T00:00:00Z"),
        v2_only(Sequence=2, Validity=b"2100-01-01T01:00:00+02:00"),
        v2_only(Sequence=2, Validity=b"2100-01-01T00:00:00.000000001Z"),
        v2_only(Sequence=2, Validity=b"2100-01-01T00:00:00.000000002Z"),
        v2_only(Sequence=2, Validity=b"2100-01-01T00:00:00.1Z"),
        v2_only(Sequence=2**63),
    ]
    validator = ipns.RecordValidator(lambda: NOW)
    for count in range(1, len(ranked) + 1):
        for order in (ranked[:count], ranked[:count][::-1]):
            assert validator.best(ipns.routing_key(NAME), order) == ranked[count - 1]


@pytest.mark.parametrize(
    "changes", [{"expires": 1e18}, {"ttl": 1e12}, {"ttl": float("inf")}, {"sequence": 2**64}]
)
def test_what_does_not_fit_a_record_is_refused(changes):
    with pytest.raises(FormatError, match="does not fit"):
        ipns.sign(KEY, PATH, **{"sequence": 0, "expires": NOW, "ttl": 0} | changes)


@given(damaged(RECORD.encoded))
def test_damage_never_changes_what_a_record_says(data):
    with contextlib.suppress(FormatError):
        record = ipns.verify(NAME, data, NOW)
        assert (record.value, record.sequence, record.expires) == (PATH, 7, NOW + 60)
