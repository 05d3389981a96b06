"""What the user gives as `--relay`: the word that `shoal relay` prints, or a relay's multiaddr."""

from collections.abc import Sequence
from typing import NamedTuple

from shoal._discovery import secret_word
from shoal._discovery.secret_word import INVITE_PREFIX, MAX_ADDRESSES, RELAY_PREFIX, worth_telling
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.relay import RelayAddr

SECRET_BYTES = 16

_NOT_A_RELAY = (
    f"Give the word that `shoal relay` printed, which starts with {RELAY_PREFIX}, "
    "or an address like /ip4/192.0.2.7/tcp/4001/p2p/ID"
)


class NamedRelay(NamedTuple):
    addrs: tuple[RelayAddr, ...]
    """At least one, and all of the same peer."""
    secret: bytes | None


def encode(secret: bytes, peer: PeerId, addrs: Sequence[Multiaddr]) -> str:
    return secret_word.pack(RELAY_PREFIX, secret, peer, worth_telling(addrs, MAX_ADDRESSES))


def decode(text: str) -> NamedRelay:
    """An error never repeats a word, because it holds a secret."""
    if text.lstrip().startswith("/"):
        return _from_multiaddr(text)
    word = secret_word.tidy(text)
    if word.startswith(INVITE_PREFIX):
        raise InvalidInput(f"that is an invite, which goes with --join. {_NOT_A_RELAY}")
    if not word.startswith(RELAY_PREFIX):
        raise InvalidInput(f"that is not a relay's string. {_NOT_A_RELAY}")
    try:
        secret, peer, addrs = secret_word.unpack(word, RELAY_PREFIX, SECRET_BYTES)
        if not addrs or not all(addr.socket_port and addr.peer_id is None for addr in addrs):
            raise FormatError("it has no address to dial")
    except ValueError:
        raise InvalidInput(
            "the relay's string is cut short or mistyped. Copy all that `shoal relay` printed"
        ) from None
    return NamedRelay(tuple(RelayAddr(peer, addr, keyless=True) for addr in addrs), secret)


def _from_multiaddr(text: str) -> NamedRelay:
    try:
        addr = RelayAddr.read(Multiaddr.parse(text))
    except FormatError as error:
        raise InvalidInput(str(error)) from None
    if addr is None:
        raise InvalidInput(f"a relay's address needs a TCP port and /p2p/ID. {_NOT_A_RELAY}")
    return NamedRelay((addr,), None)
