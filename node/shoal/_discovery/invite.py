"""An invite: one word that holds a swarm's key, the addresses of a member, and that member's token.

A relay is stored as its own address, RELAY/p2p/ID, and not as a circuit. Shoal's first release
refuses an invite with a circuit in it, but takes that form for one more address that fails.

The token comes last, disguised so that the first release takes it too: as the first address again,
with the token in place of a peer ID. That release replaces the ID with the inviter's.
"""

from collections.abc import Sequence
from typing import NamedTuple

from shoal._discovery import secret_word
from shoal._discovery.secret_word import INVITE_PREFIX, MAX_ADDRESSES, RELAY_PREFIX, worth_telling
from shoal.errors import InvalidInput
from shoal_protocol.formats import multihash
from shoal_protocol.membership.invites import TOKEN_BYTES, InviteToken
from shoal_protocol.wire import Multiaddr, PeerId
from shoal_protocol.wire.pnet import KEY_BYTES
from shoal_protocol.wire.relay import RelayAddr

MAX_RELAY_ADDRESSES = 4

_TOKEN_MARK = bytes([multihash.IDENTITY, 1 + TOKEN_BYTES, 0xFF])
"""The start of a multihash that holds a token. No public key begins with 0xFF."""


class Invite(NamedTuple):
    key: bytes
    addrs: tuple[str, ...]
    """Each address ends in /p2p/ID."""
    inviter: PeerId
    token: InviteToken | None
    """The first release makes none."""


def encode(
    key: bytes, peer: PeerId, addrs: Sequence[Multiaddr], token: InviteToken | None = None
) -> str:
    """Make an invite with at most MAX_ADDRESSES addresses. The relays always get a place."""
    relays = [via.multiaddr for addr in addrs if (via := RelayAddr.of_circuit(addr))]
    del relays[MAX_RELAY_ADDRESSES:]
    direct = [addr.without_peer() for addr in addrs if not addr.is_relayed]
    if not all(relay.is_loopback for relay in relays):
        direct = [addr for addr in direct if not addr.is_loopback]
    # The first release refuses an invite with a WebSocket address, so leave out needless ones.
    tcp_hosts = {addr.parts[0] for addr in direct if addr.tcp_port}
    direct = [addr for addr in direct if not (addr.websocket and addr.parts[0] in tcp_hosts)]
    told = worth_telling(direct, MAX_ADDRESSES - len(relays)) + relays
    if token:
        disguised = PeerId(_TOKEN_MARK + token.encode())
        told.append(told[0].with_peer(disguised) if told else Multiaddr.parse(f"/p2p/{disguised}"))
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
        token = None
        if told and (last := told[-1].peer_id) and last.startswith(_TOKEN_MARK):
            token = InviteToken.decode(last.removeprefix(_TOKEN_MARK))
            del told[-1]
        addrs = [via.circuit if (via := RelayAddr.read(it)) else it for it in told[:MAX_ADDRESSES]]
        return Invite(key, tuple(str(addr.with_peer(peer)) for addr in addrs), peer, token)
    except ValueError:
        raise InvalidInput(
            "the invite is cut short or mistyped. Copy all that `shoal invite` printed"
        ) from None
