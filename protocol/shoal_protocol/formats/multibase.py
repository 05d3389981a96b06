"""Bytes as text, behind one character that names the base."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce

from shoal_protocol import FormatError

# Conversion through one big integer is quadratic, and nothing that we name is near this long.
MAX_CHARACTERS = 4096


@dataclass(frozen=True)
class _Base:
    prefix: str
    alphabet: str
    bits: int = 0  # per character, for the RFC 4648 family; 0 for positional bases
    pad_to: int = 0

    def encode(self, data: bytes) -> str:
        number, digits = int.from_bytes(data), []
        if self.bits:
            count = (len(data) * 8 + self.bits - 1) // self.bits
            number <<= count * self.bits - len(data) * 8
        while number:
            number, digit = divmod(number, len(self.alphabet))
            digits.append(self.alphabet[digit])
        if not self.bits:
            count = len(digits) + len(data) - len(data.lstrip(b"\0"))
        text = "".join(reversed(digits)).rjust(count, self.alphabet[0])
        return text + "=" * (-len(text) % self.pad_to) if self.pad_to else text

    def decode(self, text: str, name: str) -> bytes:
        if self.pad_to:
            text = text.rstrip("=")
        if len(self.alphabet) <= 36 and text.isascii():
            text = text.upper() if self.alphabet.isupper() else text.lower()
        if stray := text.lstrip(self.alphabet):
            raise FormatError(f"{stray[0]!r} is not a {name} character")
        number = self._number(text)
        if not self.bits:
            zeros = len(text) - len(text.lstrip(self.alphabet[0]))
            return number.to_bytes(zeros + (number.bit_length() + 7) // 8)
        size, spare = divmod(len(text) * self.bits, 8)
        if spare >= self.bits or number & ((1 << spare) - 1):
            raise FormatError(f"the {name} text stops within a byte, so it may be cut short")
        return (number >> spare).to_bytes(size)

    def _number(self, text: str) -> int:
        radix = len(self.alphabet)
        if 0 < self.bits <= 5:
            return int(text.encode().translate(self._to_digits) or b"0", radix)
        digits = map(self.alphabet.find, text)
        return reduce(lambda number, digit: number * radix + digit, digits, 0)

    @cached_property
    def _to_digits(self) -> bytes:
        digits = (_DIGITS + _LOWER)[: len(self.alphabet)]
        return bytes.maketrans(self.alphabet.encode(), digits.encode())


_DIGITS = "0123456789"
_LOWER = "abcdefghijklmnopqrstuvwxyz"
_UPPER = _LOWER.upper()

_BASES = {
    "base2": _Base("0", "01", 1),
    "base8": _Base("7", _DIGITS[:8], 3),
    "base10": _Base("9", _DIGITS),
    "base16": _Base("f", _DIGITS + "abcdef", 4),
    "base32": _Base("b", _LOWER + "234567", 5),
    "base32pad": _Base("c", _LOWER + "234567", 5, 8),
    "base32hex": _Base("v", _DIGITS + _LOWER[:22], 5),
    "base32hexpad": _Base("t", _DIGITS + _LOWER[:22], 5, 8),
    "base36": _Base("k", _DIGITS + _LOWER),
}
_BASES |= {
    f"{name}upper": _Base(base.prefix.upper(), base.alphabet.upper(), base.bits, base.pad_to)
    for name, base in _BASES.items()
    if base.prefix.isalpha()
}
_BASES |= {
    "base32z": _Base("h", "ybndrfg8ejkmcpqxot1uwisza345h769", 5),
    "base58btc": _Base("z", "123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz"),
    "base58flickr": _Base("Z", "123456789abcdefghijkmnopqrstuvwxyzABCDEFGHJKLMNPQRSTUVWXYZ"),
    "base64": _Base("m", _UPPER + _LOWER + _DIGITS + "+/", 6),
    "base64pad": _Base("M", _UPPER + _LOWER + _DIGITS + "+/", 6, 4),
    "base64url": _Base("u", _UPPER + _LOWER + _DIGITS + "-_", 6),
    "base64urlpad": _Base("U", _UPPER + _LOWER + _DIGITS + "-_", 6, 4),
}
_NAMES = {base.prefix: name for name, base in _BASES.items()}

# Nearly every CID is in base32, and a gateway reads and writes some for each request.
_BASE32 = _BASES["base32"].alphabet
_BASE32_PAIRS = [first + second for first in _BASE32 for second in _BASE32]


@lru_cache(maxsize=8)  # A gateway writes the same CID in several headers of one answer.
def encode(data: bytes, base: str = "base32") -> str:
    if base != "base32":
        return _BASES[base].prefix + _BASES[base].encode(data)
    bits = len(data) * 8
    number = int.from_bytes(data) << (-bits % 10)
    shifts = range((bits - 1) // 10 * 10, -1, -10)  # Ten bits make two characters.
    pairs = [_BASE32_PAIRS[(number >> shift) & 1023] for shift in shifts]
    return "b" + "".join(pairs)[: (bits + 4) // 5]


def find_base(text: str) -> str:
    """The name of a base, given that name or its prefix."""
    if (name := _NAMES.get(text, text)) not in _BASES:
        raise FormatError(f"{text[:40]!r} is not a supported multibase")
    return name


def decode(text: str) -> bytes:
    if not text:
        raise FormatError("it is empty")
    if len(text) > MAX_CHARACTERS:
        raise FormatError(f"it is longer than {MAX_CHARACTERS} characters")
    if text[0] == "\N{ROCKET}":
        raise FormatError("base256emoji is not supported; use base32, base36 or base58btc")
    name = _NAMES.get(text[0])
    if name is None:
        raise FormatError(f"it starts with {text[0]!r}, which names no known base")
    return _BASES[name].decode(text[1:], name)
