"""What a replica asks its driver to do. Each job ends with a call to the replica, as noted."""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple, TypeAlias

from shoal_protocol.replication.messages import CopiesMessage
from shoal_protocol.wire import PeerId


class SendToMembers(NamedTuple):
    peers: Sequence[PeerId]
    message: CopiesMessage


class FetchCopy(NamedTuple):
    """Fetch what is missing, verify it and pin it. Ends with `fetched` or `fetch_failed`."""

    root: bytes
    name: str
    basis: bytes | None
    """A whole copy that stays until the job ends. The blocks that it shares need no reading."""


class CancelFetch(NamedTuple):
    """The job still ends with one of its two calls, since it may be too late to stop it."""

    root: bytes


class CheckKind(Enum):
    PRESENCE = "presence"
    """Only whether the store has every block."""
    CONFIRMATION = "confirmation"
    """Read every block, for a peer that waits to drop its copy."""
    SCRUB = "scrub"
    """Read every block, slowly."""


class CheckCopy(NamedTuple):
    """Ends with `checked`."""

    root: bytes
    kind: CheckKind


class DropCopy(NamedTuple):
    """Unpin it. Ends with `dropped`."""

    root: bytes


ReplicaAction: TypeAlias = SendToMembers | FetchCopy | CancelFetch | CheckCopy | DropCopy
