"""An invite: one word that holds a swarm's key and the addresses of a member.

A relay is stored as its own address, RELAY/p2p/ID, and not as a circuit. Shoal's first release
refuses an invite with a circuit in it, but takes that form for one more address that fails.
"""

from collections.abc import Sequence
from typing import NamedTuple

from shoal._discovery import secret_word
from shoal._discovery.secret_word import INVITE_PREFIX, MAX_ADDRESSES, RELAY_PREFIX, worth_telling
from shoal.errors import InvalidInput
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.pnet import KEY_BYTES
from shoal_protocol.wire.relay import RelayAddr

MAX_RELAY_ADDRESSES = 4


class Invite(NamedTuple):
    key: bytes
    addrs: tuple[str, ...]
    """Each address ends in /p2p/ID."""


def encode(key: bytes, peer: PeerId, addrs: Sequence[Multiaddr]) -> str:
    """Make an invite with at most MAX_ADDRESSES addresses. The relays always get a place."""
    relays = [via.multiaddr for addr in addrs if (via := RelayAddr.of_circuit(addr))]
    del relays[MAX_RELAY_ADDRESSES:]
    direct = [addr.without_peer() for addr in addrs if not addr.is_relayed]
    if not all(relay.is_loopback for relay in relays):
        direct = [addr for addr in direct if not addr.is_loopback]
    told = worth_telling(direct, MAX_ADDRESSES - len(relays)) + relays
    return secret_word.pack(INVITE_PREFIX, key, peer, told)


def decode(text: str) -> Invite:
    """An error never repeats the text, because it holds the swarm's key."""
    word = secret_word.tidy(text)
    if word.startswith(RELAY_PREFIX):
        raise InvalidInput(
            "that is a relay's string, which goes with --relay, and not an invite. "
            "Run `shoal invite` on a member of the swarm"
        )
    if not word.startswith(INVITE_PREFIX):
        raise InvalidInput(
            f"that is not an invite, which starts with {INVITE_PREFIX}. "
            "Run `shoal invite` on a member of the swarm"
        )
    try:
        key, peer, told = secret_word.unpack(word, INVITE_PREFIX, KEY_BYTES)
        addrs = [via.circuit if (via := RelayAddr.read(addr)) else addr for addr in told]
        return Invite(key, tuple(str(addr.with_peer(peer)) for addr in addrs))
    except ValueError:
        raise InvalidInput(
            "the invite is cut short or mistyped. Copy all that `shoal invite` printed"
        ) from None
