"""The control port, on loopback and behind a token: operations, the dashboard and metrics.

The command imports `client`, `daemon_file`, `stopping` and `wire`, so those four load no event
loop and no HTTP library.
"""
