"""Connections, streams and what is known about peers."""

from shoal._net.address_book import usable_addrs
from shoal._net.connection import Connection
from shoal._net.host import Host
from shoal._net.stream import Stream, StreamError

__all__ = ["Connection", "Host", "Stream", "StreamError", "usable_addrs"]
