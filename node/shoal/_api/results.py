"""What calls give back. CIDs, peer IDs and addresses are text; times are seconds since 1970."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, Literal, Self

from shoal._operations.catalogue import FileInfo
from shoal._operations.get import GetResult
from shoal._operations.health import StatusResult
from shoal._operations.members import MemberInfo
from shoal._operations.network import ConnectionInfo
from shoal._operations.publish import FolderPublishResult
from shoal._operations.pull import PullResult
from shoal._operations.read import EntryInfo
from shoal._operations.routing import ProviderInfo
from shoal._operations.storage import PinInfo
from shoal._operations.types import Json
from shoal._operations.versions import DiffResult, VersionInfo
from shoal._progress import ProgressReport
from shoal._replication.reports import CopiesInfo, HolderInfo


class _Result(Generic[Json]):
    """The public part of an operation's result, whose type is the argument."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @classmethod
    def _of(cls, result: Json) -> Self:
        """A daemon of an older release leaves out the newer fields, which have defaults."""
        return cls(**{name: result[name] for name in cls.__dataclass_fields__ if name in result})


@dataclass(frozen=True, kw_only=True)
class Progress(_Result[ProgressReport]):
    """How far a call has come."""

    done_bytes: int
    total_bytes: int | None
    fetched_bytes: int
    """Block payloads that came from the network."""
    peers: dict[str, int]
    """Fetched bytes by peer ID or gateway URL."""
    waiting_for: str
    """Why nothing is arriving; empty while blocks flow."""
    relayed: list[str] = field(default_factory=list)
    """The peers whose latest blocks came through a relay."""


@dataclass(frozen=True, kw_only=True)
class Fetched(_Result[GetResult]):
    """A file or folder that was written out."""

    cid: str
    path: str
    size: int
    fetched_bytes: int
    duplicate_bytes: int
    peers: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class Published(_Result[FolderPublishResult]):
    """A folder or file that is now the newest version of its name."""

    name: str
    cid: str
    size: int
    read_bytes: int


@dataclass(frozen=True, kw_only=True)
class Pulled(_Result[PullResult]):
    """What a pull did or, in a dry run, would do. The counts are of files."""

    cid: str
    path: str
    fetched_bytes: int
    written_bytes: int
    added: int
    changed: int
    removed: int
    edited: list[str]
    """The files that only you have changed, which were kept."""


@dataclass(frozen=True, kw_only=True)
class Version(_Result[VersionInfo]):
    """One version of a name."""

    cid: str
    size: int
    published: float


@dataclass(frozen=True, kw_only=True)
class Changes(_Result[DiffResult]):
    """The paths at which two trees differ."""

    added: list[str]
    changed: list[str]
    removed: list[str]


@dataclass(frozen=True, kw_only=True)
class Entry(_Result[EntryInfo]):
    """What a path names."""

    name: str
    cid: str
    type: Literal["file", "directory", "symlink", "other"]
    size: int
    """Of a file, its length. Of a directory, the declared size of all its blocks."""


@dataclass(frozen=True, kw_only=True)
class Pin(_Result[PinInfo]):
    """Content that the node keeps."""

    cid: str
    name: str
    size: int | None
    created: float
    expires: float | None
    kind: str = "recursive"
    """Or "direct", for one block alone; "request", for the pinning service; or "copy"."""


@dataclass(frozen=True, kw_only=True)
class Listing(_Result[FileInfo]):
    """A file in the swarm's catalogue."""

    name: str
    cid: str
    size: int
    publisher: str
    providers: int
    publisher_name: str | None = None


@dataclass(frozen=True, kw_only=True)
class Peer(_Result[ConnectionInfo]):
    """A connected peer."""

    id: str
    addr: str
    agent: str
    rtt: float | None
    """The round trip in seconds, once measured."""
    sent_bytes: int
    received_bytes: int
    relayed: bool = False
    name: str | None = None


@dataclass(frozen=True, kw_only=True)
class Member(_Result[MemberInfo]):
    """A machine in a private swarm."""

    id: str
    name: str | None
    """Kubo and Shoal's first release give none."""
    online: bool
    last_seen: float | None
    invited_by: str | None
    """The inviter's peer ID, if it is known."""


@dataclass(frozen=True, kw_only=True)
class Copies(_Result[CopiesInfo]):
    """The copies that a private swarm keeps of one root."""

    cid: str
    name: str
    wanted: int
    holders: list[str]
    """The peer IDs of the members that have confirmed a copy, and are online."""
    reason: str | None
    """Why they are too few, if they are."""


@dataclass(frozen=True, kw_only=True)
class Holder(_Result[HolderInfo]):
    """A member that offers space for copies."""

    id: str
    name: str | None
    zone: str | None
    online: bool
    offer: int
    free: int | None
    """Unknown while it is offline."""


@dataclass(frozen=True, kw_only=True)
class Provider(_Result[ProviderInfo]):
    """A node that has announced a CID."""

    id: str
    addrs: list[str]
    name: str | None = None


@dataclass(frozen=True, kw_only=True)
class Status(_Result[StatusResult]):
    """The node's storage and traffic."""

    used_bytes: int
    quota_bytes: int | None
    blocks: int
    pins: int
    peers: int
    sent_bytes: int
    received_bytes: int
    announce_backlog: int


@dataclass(frozen=True, kw_only=True)
class Mounted:
    """A folder that `mount` has mounted."""

    cid: str
    """Of what is mounted. For a name, of the version that was the newest."""
    path: str
