"""Keeping content at the request of clients of the IPFS Pinning Service API.

- `service`: the life of a request, and the order of writes that makes it survive a crash.
- `request`: one request, and its row in the table.
- `table`: all requests, on disk and in memory, with their bounds.
- `queue`: which request is fetched next, and when one is tried again.
- `fetcher`: one attempt to fetch a request's content.
"""
