"""libp2p: identities, addresses, negotiation, encryption and multiplexing."""

from shoal_protocol.wire.keys import SEED_BYTES, PrivateKey, PublicKey
from shoal_protocol.wire.multiaddr import Multiaddr, PeerInfo
from shoal_protocol.wire.peer_id import PeerId

__all__ = ["SEED_BYTES", "Multiaddr", "PeerId", "PeerInfo", "PrivateKey", "PublicKey"]
