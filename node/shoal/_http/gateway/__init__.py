"""The HTTP port that serves users' content: Shoal's own routes and the IPFS gateways."""
