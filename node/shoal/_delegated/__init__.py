"""Other people's HTTP servers as sources: trustless gateways and /routing/v1 routers."""
