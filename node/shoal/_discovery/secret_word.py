"""The form of invites and relay strings: one word that holds a secret, a peer ID and addresses.

It is a prefix and then base32, so it needs no quoting, survives any change of case, and is
selected by a double click. A checksum tells a damaged word from an unreachable peer.
"""

import base64
import hashlib
from collections.abc import Sequence

from shoal_protocol import FormatError, varint
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.multiaddr import DNS_PROTOCOLS

INVITE_PREFIX = "shoal1"
RELAY_PREFIX = "shoalrelay1"
MAX_ADDRESSES = 8

_CHECKSUM_BYTES = 4


def worth_telling(addrs: Sequence[Multiaddr], limit: int) -> list[Multiaddr]:
    """The first `limit` addresses, with the public ones moved to the front.

    Loopback addresses are left out if there are others: on another machine they lead nowhere.
    """
    useful = ([addr for addr in addrs if not addr.is_loopback] or list(addrs))[:limit]
    return sorted(useful, key=lambda it: not it.is_public and it.parts[0][0] not in DNS_PROTOCOLS)


def pack(prefix: str, secret: bytes, peer: PeerId, addrs: Sequence[Multiaddr]) -> str:
    body = secret + b"".join(map(varint.prefixed, [peer, *map(bytes, addrs)]))
    return prefix + base64.b32encode(body + _checksum(body)).decode().rstrip("=").lower()


def tidy(text: str) -> str:
    """Without quotes, line breaks and whatever else mail and chat add."""
    return "".join(filter(str.isalnum, text)).lower()


def unpack(word: str, prefix: str, secret_bytes: int) -> tuple[bytes, PeerId, list[Multiaddr]]:
    """Read a tidy word. Raises ValueError, whose text may repeat a part of the secret."""
    digits = word.removeprefix(prefix).upper()
    data = base64.b32decode(digits + "=" * (-len(digits) % 8))
    body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if checksum != _checksum(body) or len(body) <= secret_bytes:
        raise FormatError("the checksum is wrong")
    fields, offset = [], secret_bytes
    while offset < len(body):
        size, offset = varint.decode(body, offset)
        fields.append(body[offset : offset + size])
        offset += size
    # There may be one more, which holds an invite's token.
    addrs = [Multiaddr.from_bytes(field) for field in fields[1 : 1 + MAX_ADDRESSES + 1]]
    return body[:secret_bytes], PeerId.from_bytes(fields[0]), addrs


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
