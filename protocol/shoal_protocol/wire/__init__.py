"""libp2p: identities, addresses, negotiation, encryption and multiplexing."""
