"""A peer's name: the multihash of its public key."""

from shoal_protocol import FormatError
from shoal_protocol.formats import Cid, multibase, multihash
from shoal_protocol.formats.cid import LIBP2P_KEY

MAX_INLINE_KEY_BYTES = 42


class PeerId(bytes):
    """The multihash's bytes. Use `from_bytes` or `parse` on anything from outside."""

    __slots__ = ()

    @classmethod
    def of_key(cls, encoded_key: bytes) -> "PeerId":
        inline = len(encoded_key) <= MAX_INLINE_KEY_BYTES
        return cls(multihash.of(encoded_key, multihash.IDENTITY if inline else multihash.SHA2_256))

    @classmethod
    def from_bytes(cls, data: bytes) -> "PeerId":
        code, digest = multihash.split(data)
        inline = code == multihash.IDENTITY and 0 < len(digest) <= MAX_INLINE_KEY_BYTES
        if not inline and (code, len(digest)) != (multihash.SHA2_256, 32):
            raise FormatError("a peer ID is a short public key or the SHA-256 of a long one")
        return cls(data)

    @classmethod
    def parse(cls, text: str) -> "PeerId":
        """Read base58 (`12D3Koo...`, `Qm...`) or a libp2p-key CID (`k51...`)."""
        try:
            if text.startswith(("1", "Qm")):
                return cls.from_bytes(multibase.decode("z" + text))
            cid = Cid.from_bytes(multibase.decode(text))
            if cid.codec != LIBP2P_KEY:
                raise FormatError("it is the CID of content, not of a key")
            return cls.from_bytes(cid.multihash)
        except FormatError as error:
            raise FormatError(f"{text[:100]!r} is not a peer ID: {error}") from None

    @property
    def inline_key(self) -> bytes | None:
        """The encoded public key, where the ID carries it."""
        return self.to_cid().inline

    def to_cid(self) -> Cid:
        return Cid(1, LIBP2P_KEY, self[:])

    def to_base36(self) -> str:
        """The spelling of IPNS names."""
        return multibase.encode(bytes(self.to_cid()), "base36")

    def __str__(self) -> str:
        return multibase.encode(self, "base58btc")[1:]

    def __repr__(self) -> str:
        return f"PeerId({self})"
