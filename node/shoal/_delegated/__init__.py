"""Other people's HTTP servers as sources: trustless gateways and /routing/v1 routers.

client   Asks gateways for blocks, and routers for providers.
records  Reads and writes the peer records of /routing/v1.
"""
