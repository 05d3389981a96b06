"""libp2p Kademlia and the records that it carries."""

from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.keyspace import K, position_of
from shoal_protocol.dht.lookup import Lookup
from shoal_protocol.dht.message import DhtMessage, MessageType

__all__ = ["Contact", "DhtMessage", "K", "Lookup", "MessageType", "position_of"]
