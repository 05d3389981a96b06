"""The libp2p Noise handshake: Noise_XX_25519_ChaChaPoly_SHA256, with signed static keys.

    -> e
    <- e, ee, s, es, payload
    -> s, se, payload

Each payload carries the sender's identity and its offers. Payloads are authenticated, so nobody
in between can strip an offer. What follows the handshake is the first of these
that both ends offer:

    Shoal's frames (frames.py)        Under keys that also depend on a private swarm's key.
    Noise's frames, with AES-GCM      For Shoal's first release.
    Noise's frames, with ChaChaPoly   For other peers, which skip the field with Shoal's offers.
"""

import hashlib
from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from shoal_protocol import FormatError, ProtocolError, schema
from shoal_protocol.wire import frames, yamux
from shoal_protocol.wire.cipher import TAG_BYTES, AesGcm, ChaChaPoly, Cipher, derive
from shoal_protocol.wire.keys import PrivateKey, PublicKey

PROTOCOL = "/noise"
KEY_BYTES = 32

AES_GCM = b"/shoal/aes-gcm/1.0.0"
ZSTD = b"/shoal/zstd/1.0.0"
ADMISSION = b"/shoal/admission/1.0.0"
"""Offered only in a private swarm."""
OFFERS = (frames.PROTOCOL, ZSTD, AES_GCM)

_NAME = b"Noise_XX_25519_ChaChaPoly_SHA256"
_SIGNED_PREFIX = b"noise-libp2p-static-key:"

# The specification leaves extension numbers above 1024 to applications.
_Extensions = schema.define(
    "NoiseExtensions",
    muxers=(2, schema.Repeated("bytes")),
    offers=(21352, schema.Repeated("bytes")),
)
_Payload = schema.define(
    "NoisePayload", key=(1, "bytes"), signature=(2, "bytes"), extensions=(4, _Extensions)
)


class Credentials:
    """A static key, and the payload that ties it to an identity. One serves many handshakes."""

    def __init__(
        self, identity: PrivateKey, secret: bytes, offers: Sequence[bytes] = OFFERS
    ) -> None:
        self.static = X25519PrivateKey.from_private_bytes(secret)
        self.public = self.static.public_key().public_bytes_raw()
        self.offers = offers
        extensions = _Extensions(muxers=[yamux.PROTOCOL.encode()], offers=offers)
        signature = identity.sign(_SIGNED_PREFIX + self.public)
        self.payload = schema.serialize(
            _Payload(key=identity.public.encoded, signature=signature, extensions=extensions)
        )


class Handshake:
    """The dialer calls write_hello, read_proof, write_proof; the listener the counterparts."""

    remote_key: PublicKey
    agreed_on_yamux: bool
    """Whether the handshake agreed on yamux. If not, yamux must be negotiated afterwards."""

    _cipher: Cipher
    _remote_ephemeral: bytes
    _agreed: list[bytes]

    def __init__(self, credentials: Credentials, secret: bytes, *, dialer: bool) -> None:
        self._credentials = credentials
        self._dialer = dialer
        self._ephemeral = X25519PrivateKey.from_private_bytes(secret)
        self._chain = self._hash = _NAME
        self._mix_hash(b"")  # the prologue

    def write_hello(self) -> bytes:
        message = self._write_ephemeral()
        self._mix_hash(b"")  # the payload
        return message

    def read_hello(self, message: bytes) -> None:
        self._mix_hash(self._read_ephemeral(message))

    def write_proof(self) -> bytes:
        message = b""
        if not self._dialer:
            message = self._write_ephemeral()
            self._mix_key(self._ephemeral, self._remote_ephemeral)
        message += self._encrypt(self._credentials.public)
        self._mix_key(self._credentials.static, self._remote_ephemeral)
        return message + self._encrypt(self._credentials.payload)

    def read_proof(self, message: bytes) -> None:
        if self._dialer:
            message = self._read_ephemeral(message)
            self._mix_key(self._ephemeral, self._remote_ephemeral)
        static = self._decrypt(message[: KEY_BYTES + TAG_BYTES])
        self._mix_key(self._ephemeral, static)
        try:
            payload = schema.parse(_Payload, self._decrypt(message[KEY_BYTES + TAG_BYTES :]))
            key = PublicKey(payload.key)
        except FormatError as error:
            raise ProtocolError(f"bad Noise payload: {error}") from None
        if not key.verifies(payload.signature, _SIGNED_PREFIX + static):
            raise ProtocolError(f"it presented the identity {key.peer_id} without proof")
        self.remote_key = key
        self.agreed_on_yamux = yamux.PROTOCOL.encode() in payload.extensions.muxers
        self._agreed = [it for it in self._credentials.offers if it in payload.extensions.offers]

    def framing(self, swarm_key: bytes | None) -> frames.Framing | None:
        """The keys for Shoal's frames, if both ends offered those. Otherwise use `ciphers`.

        They depend on the swarm key, so the connection needs no second cipher to stay private.
        """
        if frames.PROTOCOL not in self._agreed or not self.agreed_on_yamux:
            return None
        secrets = derive(self._chain, frames.PROTOCOL + self._hash + (swarm_key or b""))
        dialers, listeners = map(frames.FrameKeys, secrets)
        keys = (dialers, listeners) if self._dialer else (listeners, dialers)
        return frames.Framing(*keys, ZSTD in self._agreed, ADMISSION in self._agreed)

    def ciphers(self) -> tuple[Cipher, Cipher]:
        """For Noise's frames: the cipher for sending, and the cipher for receiving."""
        kind, label = (AesGcm, AES_GCM) if AES_GCM in self._agreed else (ChaChaPoly, b"")
        dialers, listeners = map(kind, derive(self._chain, label))
        return (dialers, listeners) if self._dialer else (listeners, dialers)

    def _write_ephemeral(self) -> bytes:
        public = self._ephemeral.public_key().public_bytes_raw()
        self._mix_hash(public)
        return public

    def _read_ephemeral(self, message: bytes) -> bytes:
        if len(message) < KEY_BYTES:
            raise ProtocolError("a Noise handshake message is cut short")
        self._remote_ephemeral = message[:KEY_BYTES]
        self._mix_hash(self._remote_ephemeral)
        return message[KEY_BYTES:]

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _mix_key(self, ours: X25519PrivateKey, theirs: bytes) -> None:
        try:
            shared = ours.exchange(X25519PublicKey.from_public_bytes(theirs))
        except ValueError:
            raise ProtocolError("it sent an unusable Noise key") from None
        self._chain, key = derive(self._chain, shared)
        self._cipher = ChaChaPoly(key)

    def _encrypt(self, plain: bytes) -> bytes:
        sealed = self._cipher.encrypt(plain, self._hash)
        self._mix_hash(sealed)
        return sealed

    def _decrypt(self, sealed: bytes) -> bytes:
        plain = self._cipher.decrypt(sealed, self._hash)
        self._mix_hash(sealed)
        return plain
