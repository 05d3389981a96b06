"""The control port: operations, dashboard and metrics, on loopback and behind a token."""
