"""libp2p Kademlia and the records that it carries."""
