"""What a peer says about itself once connected.

The connection has proved who is speaking, so the signed peer record, which exists to be passed
on to others, is neither sent nor read.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from shoal_protocol import Buffer, schema
from shoal_protocol.wire import multiaddr
from shoal_protocol.wire.keys import PublicKey
from shoal_protocol.wire.multiaddr import Multiaddr

PROTOCOL = "/ipfs/id/1.0.0"
PUSH_PROTOCOL = "/ipfs/id/push/1.0.0"

MAX_MESSAGE_BYTES = 8192
MAX_MESSAGES = 10
"""A reply may be split over several messages."""
MAX_ADDRESSES = 32
MAX_PROTOCOLS = 64
MAX_TEXT_BYTES = 128

_Identify = schema.define(
    "Identify",
    key=(1, "bytes"),
    listen_addrs=(2, schema.Repeated("bytes")),
    protocols=(3, schema.Repeated("bytes")),
    observed_addr=(4, "bytes"),
    version=(5, "bytes"),
    agent=(6, "bytes"),
)


class Identity(NamedTuple):
    agent: str
    protocols: tuple[str, ...]
    listen_addrs: tuple[Multiaddr, ...]
    observed_addr: Multiaddr | None
    """The other end's address, as the sender sees it."""


def encode(key: PublicKey, identity: Identity) -> bytes:
    message = _Identify(
        key=key.encoded,
        listen_addrs=map(bytes, identity.listen_addrs[:MAX_ADDRESSES]),
        protocols=map(str.encode, identity.protocols),
        observed_addr=bytes(identity.observed_addr) if identity.observed_addr else None,
        version=b"ipfs/0.1.0",
        agent=identity.agent.encode(),
    )
    return schema.serialize(message)


def decode(messages: Iterable[Buffer]) -> Identity:
    message = schema.parse(_Identify, b"".join(messages))  # Joining protobufs merges them.
    observed = multiaddr.readable([message.observed_addr], 1)
    addrs = multiaddr.readable(message.listen_addrs, MAX_ADDRESSES)
    return Identity(
        _text(message.agent[:MAX_TEXT_BYTES]),
        tuple(_text(name[:MAX_TEXT_BYTES]) for name in message.protocols[:MAX_PROTOCOLS]),
        tuple(addr.without_peer() for addr in addrs),
        observed[0] if observed else None,
    )


@lru_cache(maxsize=256)
def _text(data: bytes) -> str:
    """Decode a peer's text so that it is safe to show in a terminal or a log."""
    return "".join(char if char.isprintable() else "?" for char in data.decode(errors="replace"))
