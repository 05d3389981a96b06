"""A peer-to-peer, content-addressed file store that speaks the IPFS protocols."""
