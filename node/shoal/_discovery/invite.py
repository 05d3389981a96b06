"""An invite: one word that holds a swarm's key and the addresses of a member.

It is `shoal1` and then base32, so it needs no quoting, survives any change of case, and is
selected by a double click. A checksum tells a damaged invite from an unreachable swarm.
"""

import base64
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from shoal.errors import InvalidInput
from shoal_protocol import FormatError, varint
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.multiaddr import DNS_PROTOCOLS
from shoal_protocol.wire.pnet import KEY_BYTES

MAX_ADDRESSES = 8

_PREFIX = "shoal1"
_CHECKSUM_BYTES = 4


class Invite(NamedTuple):
    key: bytes
    addrs: tuple[str, ...]
    """Each address ends in /p2p/ID."""


def encode(key: bytes, peer: PeerId, addrs: Sequence[Multiaddr]) -> str:
    """Make an invite with the first MAX_ADDRESSES addresses.

    Loopback addresses are left out if there are others: on another machine they lead nowhere.
    """
    useful = ([addr for addr in addrs if not addr.is_loopback] or list(addrs))[:MAX_ADDRESSES]
    useful.sort(key=lambda addr: not addr.is_public and addr.parts[0][0] not in DNS_PROTOCOLS)
    fields = [peer, *(bytes(addr.without_peer()) for addr in useful)]
    body = key + b"".join(map(varint.prefixed, fields))
    return _PREFIX + base64.b32encode(body + _checksum(body)).decode().rstrip("=").lower()


def decode(text: str) -> Invite:
    """Read an invite, ignoring quotes, line breaks and whatever else mail and chat add.

    An error never repeats the text, because it holds the swarm's key.
    """
    word = "".join(filter(str.isalnum, text)).lower()
    if not word.startswith(_PREFIX):
        raise InvalidInput(
            f"that is not an invite, which starts with {_PREFIX}. "
            "Run `shoal invite` on a member of the swarm"
        )
    try:
        digits = word.removeprefix(_PREFIX).upper()
        return _unpack(base64.b32decode(digits + "=" * (-len(digits) % 8)))
    except ValueError:
        raise InvalidInput(
            "the invite is cut short or mistyped. Copy all that `shoal invite` printed"
        ) from None


def _unpack(data: bytes) -> Invite:
    body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if checksum != _checksum(body) or len(body) <= KEY_BYTES:
        raise FormatError("the checksum is wrong")
    fields, offset = [], KEY_BYTES
    while offset < len(body):
        size, offset = varint.decode(body, offset)
        fields.append(body[offset : offset + size])
        offset += size
    peer = PeerId.from_bytes(fields[0])
    addrs = (Multiaddr.from_bytes(field) for field in fields[1 : 1 + MAX_ADDRESSES])
    return Invite(body[:KEY_BYTES], tuple(str(addr.with_peer(peer)) for addr in addrs))


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
