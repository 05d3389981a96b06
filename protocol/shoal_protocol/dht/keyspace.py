"""The 256-bit space in which peers and keys lie. The distance of two positions is their XOR."""

import random
from hashlib import sha256

from shoal_protocol.formats import multihash

BITS = 256
K = 20
"""Peers in a bucket, in an answer, and holding a record."""


def position_of(key: bytes) -> int:
    return int.from_bytes(sha256(key).digest())


def shared_bits(one: int, other: int) -> int:
    return BITS - (one ^ other).bit_length()


def random_key(position: int, shared: int, chance: random.Random) -> bytes:
    """A peer ID whose position has exactly `shared` leading bits in common with `position`.

    Keys travel unhashed, so this is a search, of about 2 ** (shared + 1) hashes.
    """
    while True:
        key = multihash.wrap(multihash.SHA2_256, chance.randbytes(32))
        if shared_bits(position_of(key), position) == shared:
            return key
