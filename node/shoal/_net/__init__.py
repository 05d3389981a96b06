"""Connections, streams and what is known about peers."""
