"""Other people's HTTP servers as sources: gateways, /routing/v1 routers and HTTP providers.

client          Asks the configured gateways for blocks, and the configured routers for providers.
records         Reads and writes the peer records of /routing/v1.
http_providers  Asks the HTTP providers that routers name for blocks.
guarded_client  Keeps those requests, and their redirects, away from private addresses.
requests        The deadlines, bounds and error text of all these requests.
"""
