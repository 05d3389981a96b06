"""A plain HTTP client for a node's gateway."""

import json
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPResponse, IncompleteRead
from urllib.parse import urlsplit

from shoal_simnet._content import digest_of_stream
from shoal_simnet._real.process import ClusterError, Daemon

TIMEOUT_SECONDS = 120.0


def connect(node: Daemon) -> closing[HTTPConnection]:
    """Open a direct connection. urllib is avoided because it may go through a proxy."""
    return closing(HTTPConnection(urlsplit(node.http).netloc, timeout=TIMEOUT_SECONDS))


@contextmanager
def request(node: Daemon, path: str, body: Iterable[bytes] | None = None) -> Iterator[HTTPResponse]:
    """GET, or POST if there is a body."""
    with connect(node) as connection:
        connection.request("GET" if body is None else "POST", path, body)
        with connection.getresponse() as response:
            if response.status != 200:
                message = response.read(1000).decode(errors="replace")
                raise ClusterError(f"{node.http}{path}: {response.status} {message}")
            yield response


def upload(node: Daemon, chunks: Iterable[bytes]) -> str:
    """Upload a file and return its CID."""
    with request(node, "/upload", chunks) as response:
        return str(json.load(response)["cid"])


def digest(node: Daemon, path: str) -> str:
    """Download `path` and return the body's digest. A truncated body raises IncompleteRead."""
    with request(node, path) as response:
        found = digest_of_stream(response)
        if response.length:
            raise IncompleteRead(b"", response.length)
        return found
