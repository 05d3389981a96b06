"""Made-up DHT peers."""

from hashlib import sha256

from shoal_protocol import FormatError
from shoal_protocol.dht import Contact
from shoal_protocol.wire import Multiaddr, PeerId


def key(seed):
    """A multihash, which also serves as a peer ID."""
    return b"\x12\x20" + sha256(str(seed).encode()).digest()


def contact(seed, ip="10.9.9.9", port=4001):
    return Contact.of(PeerId(key(seed)), [Multiaddr.tcp(ip, port)])


def distance(one, other):
    """Between two keys, worked out apart from the code under test."""
    return int.from_bytes(sha256(one).digest()) ^ int.from_bytes(sha256(other).digest())


class Numbered:
    """A validator for /n/ keys: a value is a number, and the highest wins."""

    def validate(self, key, value):
        if not value.isdigit():
            raise FormatError("not a number")

    def best(self, key, values):
        return max(values, key=int)
