"""The 256-bit space in which peers and keys lie. The distance of two positions is their XOR."""

import random
from hashlib import sha256

from shoal_protocol.formats import multihash

BITS = 256
K = 20
"""How many peers fit in a bucket, are named in an answer, and hold each record."""


def position_of(key: bytes) -> int:
    return int.from_bytes(sha256(key).digest())


def shared_bits(one: int, other: int) -> int:
    return BITS - (one ^ other).bit_length()


def random_key(position: int, shared: int, chance: random.Random) -> bytes:
    """A peer ID whose position has exactly `shared` leading bits in common with `position`.

    A message carries the key, not its hash, so we cannot just pick a position. We try random keys,
    which takes about 2 ** (shared + 1) hashes.
    """
    while True:
        key = multihash.wrap(multihash.SHA2_256, chance.randbytes(32))
        if shared_bits(position_of(key), position) == shared:
            return key
