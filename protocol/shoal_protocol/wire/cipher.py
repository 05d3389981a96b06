"""Noise's ciphers, and the frames that they seal: two bytes of length, then the ciphertext."""

import struct
from collections.abc import Iterable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from shoal_protocol.buffers import Buffer
from shoal_protocol.errors import ProtocolError

TAG_BYTES = 16
MAX_PLAIN_BYTES = 65535 - TAG_BYTES

_GATHER_BELOW_BYTES = 16 * 1024
_little_nonce = struct.Struct("<4xQ").pack
_big_nonce = struct.Struct(">4xQ").pack


def derive(chain: bytes, material: bytes) -> tuple[bytes, bytes]:
    """Noise's HKDF, with two outputs."""
    keys = HKDF(hashes.SHA256(), 64, salt=chain, info=b"").derive(material)
    return keys[:32], keys[32:]


class Cipher:
    """One direction of a conversation. It numbers the messages, so no nonce is used twice."""

    _aead: ChaCha20Poly1305 | AESGCM
    _count = -1

    def __init__(self, key: bytes) -> None:
        self._key = key

    def encrypt(self, plain: Buffer, associated: bytes | None = None) -> bytes:
        nonce = self._next_nonce()
        return self._aead.encrypt(nonce, plain, associated)

    def decrypt(self, sealed: Buffer | bytearray, associated: bytes | None = None) -> bytes:
        nonce = self._next_nonce()
        try:
            return self._aead.decrypt(nonce, sealed, associated)
        except InvalidTag:
            raise ProtocolError("a frame was altered on its way") from None

    def _next_nonce(self) -> bytes:
        raise NotImplementedError


class ChaChaPoly(Cipher):
    def _next_nonce(self) -> bytes:
        self._count += 1
        if not self._count:
            self._aead = ChaCha20Poly1305(self._key)
        return _little_nonce(self._count)


class AesGcm(Cipher):
    FRAMES_PER_KEY = 1 << 20
    """At most 64 GiB, well within the limit for one AES-GCM key (RFC 8446, section 5.5)."""

    def _next_nonce(self) -> bytes:
        self._count += 1
        if not self._count % self.FRAMES_PER_KEY:
            self._key, key = derive(self._key, b"")
            self._aead = AESGCM(key)
        return _big_nonce(self._count)


def seal(cipher: Cipher, parts: Iterable[Buffer]) -> list[bytes]:
    """The frames that carry `parts`. Small parts share frames; large ones are never copied."""
    runs: list[Buffer] = []
    small: list[Buffer] = []
    for part in parts:
        if len(part) < _GATHER_BELOW_BYTES:
            small.append(part)
        else:
            runs += b"".join(small), part
            small.clear()
    runs.append(b"".join(small))

    frames: list[bytes] = []
    for run in runs:
        for start in range(0, len(run), MAX_PLAIN_BYTES):
            sealed = cipher.encrypt(memoryview(run)[start : start + MAX_PLAIN_BYTES])
            frames += len(sealed).to_bytes(2), sealed
    return frames


class Opener:
    """Opens frames from a byte stream that is cut anywhere."""

    def __init__(self, cipher: Cipher) -> None:
        self._decrypt = cipher.decrypt
        self._size: int | None = None
        self._partial = bytearray()

    def feed(self, data: Buffer) -> list[bytes]:
        """Keeps no reference to `data`, so the caller may reuse its buffer."""
        plain = []
        offset = 0
        while offset < len(data):
            needed = 2 if self._size is None else self._size
            end = offset + needed - len(self._partial)
            piece: Buffer | bytearray = data[offset:end]
            offset = end
            if len(piece) < needed:
                self._partial += piece
                if len(self._partial) < needed:
                    break
                piece, self._partial = self._partial, bytearray()
            if self._size is None:
                self._size = piece[0] << 8 | piece[1]
            else:
                self._size = None
                plain.append(self._decrypt(piece))
        return plain
