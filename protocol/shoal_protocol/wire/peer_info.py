"""A peer and where to find it."""

from typing import NamedTuple

from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId


class PeerInfo(NamedTuple):
    id: PeerId
    addrs: tuple[Multiaddr, ...]
    """The addresses have no /p2p/ID suffix."""
