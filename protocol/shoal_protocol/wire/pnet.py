"""Private swarms: a shared key that scrambles every byte of a connection.

Each side sends a random nonce, then XORs all that follows, multistream included, with one
XSalsa20 keystream. There is no integrity check at this layer, since Noise runs above it. So
a wrong key shows only as garbage where the multistream header should be.
"""

import base64
import re
import struct

from shoal_protocol import Buffer, FormatError
from shoal_protocol.text import decode_text

KEY_BYTES = 32
NONCE_BYTES = 24

_HEADER = "/key/swarm/psk/1.0.0/"
_BINARY = re.compile(rb"%b\r?\n/bin/\r?\n(.{%d})\s*" % (_HEADER.encode(), KEY_BYTES), re.DOTALL)
# White space, and the invisible characters that text gains when copied from a chat or saved by DOS.
_BLANKS = re.compile(r"[\s\0\x1a\u200b-\u200f\u2060\ufeff]+")

_SIGMA = struct.unpack("<4I", b"expand 32-byte k")
_QUARTERS = (
    *((0, 4, 8, 12), (5, 9, 13, 1), (10, 14, 2, 6), (15, 3, 7, 11)),  # columns
    *((0, 1, 2, 3), (5, 6, 7, 4), (10, 11, 8, 9), (15, 12, 13, 14)),  # rows
)


class Keystream:
    """XSalsa20 for one direction of a connection. Applying it twice undoes it."""

    def __init__(self, key: bytes, nonce: bytes) -> None:
        from Crypto.Cipher import Salsa20

        self._cipher = Salsa20.new(hsalsa20(key, nonce[:16]), nonce[16:])

    def apply(self, data: Buffer) -> bytes:
        return self._cipher.encrypt(data)


def hsalsa20(key: bytes, nonce: bytes) -> bytes:
    """The subkey that extends Salsa20's nonce (Bernstein, "Extending the Salsa20 nonce")."""
    k, n = struct.unpack("<8I", key), struct.unpack("<4I", nonce)
    x = [_SIGMA[0], *k[:4], _SIGMA[1], *n, _SIGMA[2], *k[4:], _SIGMA[3]]
    for a, b, c, d in _QUARTERS * 10:
        x[b] ^= _rotate(x[a] + x[d], 7)
        x[c] ^= _rotate(x[b] + x[a], 9)
        x[d] ^= _rotate(x[c] + x[b], 13)
        x[a] ^= _rotate(x[d] + x[c], 18)
    return struct.pack("<8I", x[0], x[5], x[10], x[15], *x[6:10])


def _rotate(word: int, bits: int) -> int:
    word &= 0xFFFFFFFF
    return (word << bits | word >> (32 - bits)) & 0xFFFFFFFF


def format_swarm_key(key: bytes) -> bytes:
    """The contents of a `swarm.key` file, as Kubo reads it."""
    return f"{_HEADER}\n/base16/\n{key.hex()}\n".encode()


def parse_swarm_key(data: bytes) -> bytes:
    """The key in a `swarm.key` file. No error quotes the file, since it is a secret."""
    if binary := _BINARY.fullmatch(data):
        return binary[1]
    if b"\n/bin/" in data:
        raise FormatError(f"/bin/ must be followed by a line break and exactly {KEY_BYTES} bytes")
    text = _BLANKS.sub("", decode_text(data))
    if not text:
        raise FormatError("it is empty")
    if not text.startswith(_HEADER):
        raise FormatError(f"its first line is not {_HEADER}")
    key = _decode_key(text.removeprefix(_HEADER))
    if len(key) != KEY_BYTES:
        raise FormatError(f"the key has {len(key)} bytes instead of {KEY_BYTES}")
    return key


def _decode_key(text: str) -> bytes:
    base, digits = text[:8], text[8:]
    try:
        if base == "/base16/":
            return bytes.fromhex(digits)
        if base == "/base64/":
            return base64.b64decode(digits, validate=True)
    except ValueError:
        wanted = "64 hexadecimal digits" if base == "/base16/" else "44 base64 characters"
        raise FormatError(f"the {len(digits)} characters after {base} are not {wanted}") from None
    raise FormatError("its second line is not /base16/, /base64/ or /bin/")
