"""Names for content: IPNS, DNSLink and the swarm's catalogue."""
