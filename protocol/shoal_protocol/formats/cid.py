"""Content identifiers, and blocks: bytes with the CID that names them."""

import re
from typing import NamedTuple

from shoal_protocol import Buffer, FormatError, varint
from shoal_protocol.formats import multibase, multihash

RAW = 0x55
CBOR = 0x51
DAG_PB = 0x70
DAG_CBOR = 0x71
LIBP2P_KEY = 0x72
DAG_JOSE = 0x85
DAG_JSON = 0x0129
JSON = 0x0200

CODEC_NAMES = {
    RAW: "raw",
    CBOR: "cbor",
    DAG_PB: "dag-pb",
    DAG_CBOR: "dag-cbor",
    LIBP2P_KEY: "libp2p-key",
    DAG_JOSE: "dag-jose",
    DAG_JSON: "dag-json",
    JSON: "json",
}

MAX_BLOCK_BYTES = 2 * 1024 * 1024
"""The largest block that Bitswap peers carry."""

_V0_PREFIX = b"\x12\x20"
_V0_CHARACTERS = 46
# The eighth character holds the last two bits of the digest's length, and the last has two spare.
_USUAL_TEXT = re.compile("baf(kr|yb)[4e]i[a-h][a-z2-7]{50}[aeimquy4]")
_BASE32_DIGITS = bytes.maketrans(
    b"abcdefghijklmnopqrstuvwxyz234567", b"0123456789abcdefghijklmnopqrstuv"
)


def is_usual_text(text: str) -> bool:
    """Whether it is what `str` makes of a version 1 CID: raw or dag-pb, by BLAKE3 or SHA-256."""
    return _USUAL_TEXT.fullmatch(text) is not None


class Cid:
    """An immutable CID. Equality includes the version; `v1()` drops that difference."""

    __slots__ = ("codec", "multihash", "version")

    def __init__(self, version: int, codec: int, multihash: bytes) -> None:
        self.version = version
        self.codec = codec
        self.multihash = multihash

    @classmethod
    def of(
        cls, data: Buffer, codec: int = RAW, hash_code: int = multihash.BLAKE3, version: int = 1
    ) -> "Cid":
        return cls(version, codec, multihash.of(data, hash_code))

    @classmethod
    def read(cls, data: Buffer, offset: int = 0) -> tuple["Cid", int]:
        """Return the binary CID at `offset` and the offset after it."""
        if data[offset : offset + 2] == _V0_PREFIX:
            version, codec, start = 0, DAG_PB, offset
        else:
            version, start = varint.decode(data, offset)
            if version != 1:
                raise FormatError(f"its CID version is {version}; only 0 and 1 exist")
            codec, start = varint.decode(data, start)
        _, end = varint.decode(data, start)
        size, end = varint.decode(data, end)
        if end + size > len(data):
            raise FormatError(f"its digest should have {size} bytes but has {len(data) - end}")
        return cls(version, codec, bytes(data[start : end + size])), end + size

    @classmethod
    def from_bytes(cls, data: Buffer) -> "Cid":
        if len(data) == 36 and data[0] == 1 and data[3] == 32 and (data[1] | data[2]) < 0x80:
            return cls(1, data[1], bytes(data[2:]))  # The usual shape, with one-byte varints.
        cid, end = cls.read(data)
        if end != len(data):
            raise FormatError(f"{len(data) - end} stray bytes follow the digest")
        return cid

    @classmethod
    def parse(cls, text: str) -> "Cid":
        """Read a CID in any base. The error quotes the text and says what is wrong with it."""
        if usual := cls.parse_usual(text):
            return usual
        try:
            return cls._parse(text)
        except FormatError as error:
            raise FormatError(f"{text[:100]!r} is not a CID: {error}") from None

    @classmethod
    def parse_usual(cls, text: str) -> "Cid | None":
        """A fast way to read nearly every CID: see `is_usual_text`. None for any other text."""
        if not is_usual_text(text):
            return None
        data = (int(text[1:].encode().translate(_BASE32_DIGITS), 32) >> 2).to_bytes(36)
        return cls(1, data[1], data[2:])

    @classmethod
    def _parse(cls, text: str) -> "Cid":
        if text.startswith("Qm"):
            if len(text) != _V0_CHARACTERS:
                raise FormatError(f"a Qm CID has {_V0_CHARACTERS} characters, not {len(text)}")
            return cls.from_bytes(multibase.decode("z" + text))
        if text[:2] in ("qm", "QM") and len(text) == _V0_CHARACTERS:
            change = "lower-cased" if text[0] == "q" else "upper-cased"
            raise FormatError(
                f"it looks like a Qm CID that was {change}, and those are case-sensitive; "
                "use the original, or its base32 form (bafy...)"
            )
        cid = cls.from_bytes(multibase.decode(text))
        if cid.version == 0:
            raise FormatError("a version 0 CID takes no base prefix")
        return cid

    def v1(self) -> "Cid":
        return self if self.version else Cid(1, self.codec, self.multihash)

    @property
    def inline(self) -> bytes | None:
        """The block itself, where the CID carries it (the identity hash)."""
        is_identity = self.multihash[0] == multihash.IDENTITY
        return multihash.split(self.multihash)[1] if is_identity else None

    def matches(self, data: Buffer) -> bool:
        return multihash.matches(self.multihash, data)

    def __bytes__(self) -> bytes:
        if self.version == 0:
            return self.multihash
        return b"\x01" + varint.encode(self.codec) + self.multihash

    def __str__(self) -> str:
        if self.version == 0:
            return multibase.encode(self.multihash, "base58btc")[1:]
        return multibase.encode(bytes(self))

    def __repr__(self) -> str:
        return f"Cid({self})"

    def __hash__(self) -> int:
        return hash(self.multihash)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cid)
            and self.multihash == other.multihash
            and self.codec == other.codec
            and self.version == other.version
        )


class Block(NamedTuple):
    """Bytes and their CID. The code that makes a Block must have checked or computed the CID."""

    cid: Cid
    data: Buffer
