"""libp2p's signed envelope: a payload that anyone may pass on, and nobody can alter."""

from shoal_protocol import FormatError, schema, varint
from shoal_protocol.wire.keys import PrivateKey, PublicKey
from shoal_protocol.wire.peer_id import PeerId

_Envelope = schema.define(
    "Envelope", key=(1, "bytes"), kind=(2, "bytes"), payload=(3, "bytes"), signature=(5, "bytes")
)


def _signed(domain: str, payload_type: bytes, payload: bytes) -> bytes:
    return b"".join(map(varint.prefixed, (domain.encode(), payload_type, payload)))


def seal(key: PrivateKey, domain: str, payload_type: bytes, payload: bytes) -> bytes:
    signature = key.sign(_signed(domain, payload_type, payload))
    return schema.serialize(
        _Envelope(key=key.public.encoded, kind=payload_type, payload=payload, signature=signature)
    )


def unseal(data: bytes, domain: str, payload_type: bytes) -> tuple[PublicKey, bytes]:
    envelope = schema.parse(_Envelope, data)
    key = PublicKey(envelope.key)
    signed = _signed(domain, payload_type, envelope.payload)
    if envelope.kind != payload_type or not key.verifies(envelope.signature, signed):
        raise FormatError("the envelope's signature does not match")
    return key, envelope.payload


def contents(data: bytes) -> tuple[PeerId, bytes]:
    """The signer and the payload, unchecked. Only for an envelope that has been unsealed before."""
    envelope = schema.parse(_Envelope, data)
    return PublicKey(envelope.key).peer_id, envelope.payload
