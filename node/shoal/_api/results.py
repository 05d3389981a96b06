"""What calls give back. CIDs, peer IDs and addresses are text; times are seconds since 1970."""

from dataclasses import dataclass, fields
from typing import Literal, Self

from shoal._http.control.wire import Document


@dataclass(frozen=True, kw_only=True)
class _Result:
    @classmethod
    def _of(cls, document: Document) -> Self:
        return cls(**{field.name: document[field.name] for field in fields(cls)})


@dataclass(frozen=True, kw_only=True)
class Progress(_Result):
    """How far a call has come."""

    done_bytes: int
    total_bytes: int | None
    fetched_bytes: int
    """Block payloads that came from the network."""
    peers: dict[str, int]
    """Fetched bytes by peer ID or gateway URL."""
    waiting_for: str
    """Why nothing is arriving; empty while blocks flow."""


@dataclass(frozen=True, kw_only=True)
class Fetched(_Result):
    """A file or folder that was written out."""

    cid: str
    path: str
    size: int
    fetched_bytes: int
    duplicate_bytes: int
    peers: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class Entry(_Result):
    """What a path names."""

    name: str
    cid: str
    type: Literal["file", "directory", "symlink", "other"]
    size: int
    """Of a file, its length. Of a directory, the declared size of all its blocks."""


@dataclass(frozen=True, kw_only=True)
class Pin(_Result):
    """Content that the node keeps."""

    cid: str
    name: str
    size: int | None
    created: float
    expires: float | None


@dataclass(frozen=True, kw_only=True)
class Listing(_Result):
    """A file in the swarm's catalogue."""

    name: str
    cid: str
    size: int
    publisher: str
    providers: int


@dataclass(frozen=True, kw_only=True)
class Peer(_Result):
    """A connected peer."""

    id: str
    addr: str
    agent: str
    rtt: float | None
    """The round trip in seconds, once measured."""
    sent_bytes: int
    received_bytes: int


@dataclass(frozen=True, kw_only=True)
class Provider(_Result):
    """A node that has announced a CID."""

    id: str
    addrs: list[str]


@dataclass(frozen=True, kw_only=True)
class Status(_Result):
    """The node's storage and traffic."""

    used_bytes: int
    quota_bytes: int | None
    blocks: int
    pins: int
    peers: int
    sent_bytes: int
    received_bytes: int
    announce_backlog: int
