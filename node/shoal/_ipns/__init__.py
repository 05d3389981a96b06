"""Names that can be pointed at new content: IPNS, its keys, and DNSLink."""
