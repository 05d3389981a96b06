"""Everything that decides which CID a tree gets. The named profiles are those of IPIP-499."""

from dataclasses import dataclass, replace

from shoal_protocol.formats import multihash
from shoal_protocol.formats.chunker import KIB, MIB, Chunker, Fixed
from shoal_protocol.formats.cid import MAX_BLOCK_BYTES

MIN_LINKS = 2
MAX_LINKS = 16384
"""With the longest digest, a file node of this width still fits in one block."""

_LEAF_FRAMING_BYTES = 256


@dataclass(frozen=True)
class Profile:
    cid_version: int
    hash_code: int
    chunker: Chunker
    max_links: int
    raw_leaves: bool
    shard_by_block_size: bool
    """Whether a directory is measured by its encoded block, or by its names and CIDs alone."""

    @property
    def max_chunk_bytes(self) -> int:
        return MAX_BLOCK_BYTES - (0 if self.raw_leaves else _LEAF_FRAMING_BYTES)


PROFILES = {
    "unixfs-v1-2025": Profile(1, multihash.SHA2_256, Fixed(MIB), 1024, True, True),
    "unixfs-v0-2015": Profile(0, multihash.SHA2_256, Fixed(256 * KIB), 174, False, False),
}
DEFAULT = replace(PROFILES["unixfs-v1-2025"], hash_code=multihash.BLAKE3)
