"""libp2p identity keys. Ours are Ed25519; peers' may also be RSA, ECDSA or secp256k1."""

from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from shoal_protocol import FormatError, schema
from shoal_protocol.wire.peer_id import PeerId

_RSA, _ED25519, _SECP256K1, _ECDSA = range(4)
_RSA_BITS = range(2048, 8193)
SEED_BYTES = 32

_Key = schema.define("Key", type=(1, "int32"), data=(2, "bytes"))


def _load(kind: int, data: bytes) -> tuple[Any, tuple[Any, ...]]:
    """The key, and the arguments that its `verify` takes after the message."""
    if kind == _ED25519:
        return ed25519.Ed25519PublicKey.from_public_bytes(data), ()
    if kind == _SECP256K1:
        point = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256K1(), data)
        return point, (ec.ECDSA(hashes.SHA256()),)
    from cryptography.hazmat.primitives.serialization import load_der_public_key

    key = load_der_public_key(data)
    if kind == _RSA and isinstance(key, rsa.RSAPublicKey) and key.key_size in _RSA_BITS:
        return key, (padding.PKCS1v15(), hashes.SHA256())
    if kind == _ECDSA and isinstance(key, ec.EllipticCurvePublicKey):
        return key, (ec.ECDSA(hashes.SHA256()),)
    raise ValueError("it is not Ed25519, secp256k1, ECDSA, or RSA of 2048 to 8192 bits")


class PublicKey:
    """A key read from its protobuf encoding."""

    def __init__(self, encoded: bytes) -> None:
        message = schema.parse(_Key, encoded)
        try:
            self._key, self._scheme = _load(message.type, message.data)
        except (ValueError, UnsupportedAlgorithm) as error:
            raise FormatError(f"unusable public key: {error}") from None
        self.encoded = schema.serialize(_Key(type=message.type, data=message.data))
        self.peer_id = PeerId.of_key(self.encoded)

    def verifies(self, signature: bytes, message: bytes) -> bool:
        try:
            self._key.verify(signature, message, *self._scheme)
        except (InvalidSignature, ValueError):
            return False
        return True


class PrivateKey:
    """An Ed25519 key, made from 32 secret random bytes."""

    def __init__(self, seed: bytes) -> None:
        self.seed = seed
        self._key = ed25519.Ed25519PrivateKey.from_private_bytes(seed)
        self._point = self._key.public_key().public_bytes_raw()
        self.public = PublicKey(schema.serialize(_Key(type=_ED25519, data=self._point)))
        self.peer_id = self.public.peer_id

    @classmethod
    def decode(cls, encoded: bytes) -> "PrivateKey":
        """Read libp2p's encoding, which `ipfs key export` also writes."""
        message = schema.parse(_Key, encoded)
        if message.type != _ED25519 or len(message.data) != 2 * SEED_BYTES:
            raise FormatError("not an Ed25519 private key")
        key = cls(message.data[:SEED_BYTES])
        if key._point != message.data[SEED_BYTES:]:
            raise FormatError("the private key is damaged: its two halves do not match")
        return key

    def encode(self) -> bytes:
        return schema.serialize(_Key(type=_ED25519, data=self.seed + self._point))

    def sign(self, message: bytes) -> bytes:
        return self._key.sign(message)
