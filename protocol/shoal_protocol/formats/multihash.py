"""Digests that say which function made them. A multihash is held as its bytes."""

import hashlib
from collections.abc import Callable
from typing import Any

from blake3 import blake3

from shoal_protocol import Buffer, FormatError, varint

IDENTITY = 0x00
SHA2_256 = 0x12
SHA2_512 = 0x13
BLAKE3 = 0x1E

CODES = {"blake3": BLAKE3, "sha2-256": SHA2_256, "sha2-512": SHA2_512}
"""The functions that `shoal add` offers."""

# Kubo's bounds. A shorter digest could be forged.
MIN_DIGEST_BYTES = 20
MAX_DIGEST_BYTES = 128

_Function = Callable[[Buffer, int], bytes]


def _fixed(name: str) -> _Function:
    return lambda data, size: hashlib.new(name, data).digest()[:size]


def _blake2(name: str, width: int) -> _Function:
    return lambda data, size: getattr(hashlib, name)(data, digest_size=width).digest()[:size]


def _keccak(bits: int) -> _Function:
    def function(data: Buffer, size: int) -> bytes:
        from Crypto.Hash import keccak

        return keccak.new(data=data, digest_bits=bits).digest()[:size]

    return function


def _double_sha256(data: Buffer, size: int) -> bytes:
    return hashlib.sha256(hashlib.sha256(data).digest()).digest()[:size]


_FUNCTIONS: dict[int, tuple[str, _Function]] = {
    IDENTITY: ("identity", lambda data, size: bytes(data)),
    BLAKE3: ("blake3", lambda data, size: blake3(data).digest(size)),
    SHA2_256: ("sha2-256", lambda data, size: hashlib.sha256(data).digest()[:size]),
    SHA2_512: ("sha2-512", _fixed("sha512")),
    0x11: ("sha1", _fixed("sha1")),
    0x19: ("shake-256", lambda data, size: hashlib.shake_256(data).digest(size)),
    0x56: ("dbl-sha2-256", _double_sha256),
}
for _index, _bits in enumerate((224, 256, 384, 512)):
    _FUNCTIONS[0x17 - _index] = (f"sha3-{_bits}", _fixed(f"sha3_{_bits}"))
    _FUNCTIONS[0x1A + _index] = (f"keccak-{_bits}", _keccak(_bits))
for _name, _first, _widest in (("blake2b", 0xB200, 64), ("blake2s", 0xB240, 32)):
    for _width in range(MIN_DIGEST_BYTES, _widest + 1):
        _FUNCTIONS[_first + _width] = (f"{_name}-{_width * 8}", _blake2(_name, _width))

_CODES_BY_NAME = {name: code for code, (name, _) in _FUNCTIONS.items()} | {"sha3": 0x14}

# A fast path: nearly every block uses one of these, and a DAG can have very many small blocks.
_USUAL: dict[int, tuple[bytes, Callable[[Buffer], Any]]] = {
    BLAKE3: (b"\x1e\x20", blake3),
    SHA2_256: (b"\x12\x20", hashlib.sha256),
}


def name_of(code: int) -> str:
    return _FUNCTIONS[code][0] if code in _FUNCTIONS else f"{code:#x}"


def code_of(name: str) -> int:
    if name not in _CODES_BY_NAME:
        raise FormatError(f"{name[:40]!r} is not a supported hash function")
    return _CODES_BY_NAME[name]


def _usual_size(code: int) -> int:
    """The size that Kubo gives a digest: the bits in the function's name, where it has any."""
    name = name_of(code)
    bits = name.rpartition("-")[2]
    return {"sha1": 20, "shake-256": 64}.get(name) or (int(bits) // 8 if bits.isdigit() else 32)


def wrap(code: int, digest: bytes) -> bytes:
    return varint.encode(code) + varint.prefixed(digest)


def split(multihash: bytes) -> tuple[int, bytes]:
    """The function's code and the digest."""
    code, offset = varint.decode(multihash)
    size, offset = varint.decode(multihash, offset)
    if len(multihash) - offset != size:
        raise FormatError(f"its digest should have {size} bytes but has {len(multihash) - offset}")
    return code, multihash[offset:]


def is_usual(multihash: bytes) -> bool:
    """Whether it is BLAKE3 or SHA-256 at their usual size, as nearly all are."""
    return len(multihash) == 34 and multihash[0] in _USUAL and multihash[1] == 32


def require_verifiable(code: int, size: int) -> None:
    """Refuse a function that we lack, or a digest too short to trust."""
    if code not in _FUNCTIONS:
        raise FormatError(f"its hash function {code:#x} is not supported")
    least = 0 if code == IDENTITY else MIN_DIGEST_BYTES
    if not least <= size <= MAX_DIGEST_BYTES:
        raise FormatError(f"its digest has {size} bytes; {least} to {MAX_DIGEST_BYTES} are allowed")


def of(data: Buffer, code: int, size: int | None = None) -> bytes:
    """The multihash of `data`, with a digest of `size` bytes or the function's usual size."""
    if size is None and code in _USUAL:
        prefix, hasher = _USUAL[code]
        return b"%b%b" % (prefix, hasher(data).digest())
    if code == IDENTITY:
        size = len(data)
    elif size is None:
        size = _usual_size(code)
    require_verifiable(code, size)
    return wrap(code, _FUNCTIONS[code][1](data, size))


def matches(multihash: bytes, data: Buffer) -> bool:
    """Whether `data` has this multihash. Raises FormatError if we cannot verify it."""
    if is_usual(multihash):
        digest: bytes = _USUAL[multihash[0]][1](data).digest()
        return digest == multihash[2:]
    code, digest = split(multihash)
    require_verifiable(code, len(digest))
    return _FUNCTIONS[code][1](data, len(digest)) == digest
