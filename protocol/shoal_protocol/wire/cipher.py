"""Noise's ciphers, and the frames that they seal: two bytes of length, then the ciphertext."""

import struct
from collections.abc import Iterable, Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from shoal_protocol import Buffer, ProtocolError

TAG_BYTES = 16
MAX_PLAIN_BYTES = 65535 - TAG_BYTES

_GATHER_BELOW_BYTES = 16 * 1024
_little_nonce = struct.Struct("<4xQ").pack
_big_nonce = struct.Struct(">4xQ").pack


class FrameAltered(ProtocolError):
    """Something failed to open. The peer need not be to blame."""

    def __init__(self) -> None:
        super().__init__("a frame was altered on its way")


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

    def decrypt(self, sealed: Buffer, associated: bytes | None = None) -> bytes:
        nonce = self._next_nonce()
        try:
            return self._aead.decrypt(nonce, sealed, associated)
        except InvalidTag:
            raise FrameAltered from None

    def decrypt_into(self, sealed: Buffer, plain: memoryview) -> None:
        nonce = self._next_nonce()
        try:
            self._aead.decrypt_into(nonce, sealed, None, plain)
        except InvalidTag:
            raise FrameAltered from None

    def _next_nonce(self) -> bytes:
        raise NotImplementedError


class ChaChaPoly(Cipher):
    def _next_nonce(self) -> bytes:
        self._count += 1
        if self._count == 0:
            self._aead = ChaCha20Poly1305(self._key)
        return _little_nonce(self._count)


class AesGcm(Cipher):
    FRAMES_PER_KEY = 1 << 20
    """At most 64 GiB, well within the limit for one AES-GCM key (RFC 8446, section 5.5)."""

    def _next_nonce(self) -> bytes:
        self._count += 1
        if self._count % self.FRAMES_PER_KEY == 0:
            self._key, key = derive(self._key, b"")
            self._aead = AESGCM(key)
        return _big_nonce(self._count)


class NumberedAesGcm:
    """For large messages that the caller numbers. Any thread may seal or open any of them."""

    MESSAGES_PER_KEY = 1 << 15
    """At most 64 GiB, for messages of up to 2 MiB."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._latest: tuple[int, AESGCM] | None = None

    def encrypt(self, number: int, plain: Buffer) -> bytes:
        return self._aead(number).encrypt(_big_nonce(number), plain, None)

    def decrypt(self, number: int, sealed: Buffer) -> bytes:
        try:
            return self._aead(number).decrypt(_big_nonce(number), sealed, None)
        except InvalidTag:
            raise FrameAltered from None

    def _aead(self, number: int) -> AESGCM:
        epoch, latest = number // self.MESSAGES_PER_KEY, self._latest
        if latest is None or latest[0] != epoch:
            latest = self._latest = epoch, AESGCM(derive(self._secret, epoch.to_bytes(8))[0])
        return latest[1]


def cut_into_payloads(parts: Iterable[Buffer]) -> Iterator[Buffer]:
    """Pieces that each fit a frame. Small parts share a piece; large ones are never copied."""
    runs: list[Buffer] = []
    small: list[Buffer] = []
    for part in parts:
        if len(part) < _GATHER_BELOW_BYTES:
            small.append(part)
        else:
            runs += b"".join(small), part
            small.clear()
    runs.append(b"".join(small))
    for run in runs:
        for start in range(0, len(run), MAX_PLAIN_BYTES):
            yield memoryview(run)[start : start + MAX_PLAIN_BYTES]


def seal(cipher: Cipher, parts: Iterable[Buffer]) -> list[bytes]:
    """The frames that carry `parts`."""
    frames: list[bytes] = []
    for sealed in map(cipher.encrypt, cut_into_payloads(parts)):
        frames += len(sealed).to_bytes(2), sealed
    return frames


class Decryptor:
    """Decrypts frames from a byte stream, which may arrive in pieces of any size."""

    def __init__(self, cipher: Cipher) -> None:
        self._cipher = cipher
        self._partial = bytearray()

    def feed(self, data: Buffer) -> memoryview:
        """The plaintext that `data` completes, in one piece. The caller may reuse `data` after."""
        frames = self._frames(memoryview(data))
        plain = memoryview(bytearray(sum(map(len, frames)) - TAG_BYTES * len(frames)))
        start = 0
        for frame in frames:
            end = start + len(frame) - TAG_BYTES
            self._cipher.decrypt_into(frame, plain[start:end])
            start = end
        return plain

    def _frames(self, data: memoryview) -> list[memoryview]:
        frames, offset = [], 0
        while self._partial and offset < len(data):
            missing = _frame_bytes(self._partial, 0) - len(self._partial)
            self._partial += data[offset : offset + missing]
            offset += missing
            if len(self._partial) == _frame_bytes(self._partial, 0):
                frames.append(memoryview(self._partial)[2:])
                self._partial = bytearray()
        while (end := offset + _frame_bytes(data, offset)) <= len(data):
            frames.append(data[offset + 2 : end])
            offset = end
        self._partial += data[offset:]
        return frames


def _frame_bytes(data: memoryview | bytearray, offset: int) -> int:
    """The size of the frame at `offset` with its length prefix, or 2 if the prefix is cut short."""
    if offset + 2 > len(data):
        return 2
    if (size := data[offset] << 8 | data[offset + 1]) < TAG_BYTES:
        raise FrameAltered
    return 2 + size
