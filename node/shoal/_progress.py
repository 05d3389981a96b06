"""How far an operation has come. Its workers write here, and displays poll it."""

from collections.abc import Callable
from typing import NotRequired, TypedDict

from shoal.errors import ShoalError

MAPPED_BLOCKS = 4096


class Traffic(TypedDict):
    fetched_bytes: int
    duplicate_bytes: int
    peers: dict[str, int]


class ProgressReport(Traffic):
    done_bytes: int
    total_bytes: int | None
    waiting_for: str
    relayed: NotRequired[list[str]]
    """Absent if the daemon is of the first release."""


class ProgressState:
    def __init__(self, label: str = "", waiting_for: str = "", target: str = "") -> None:
        self.label = label
        """A name that the user knows the work by. Without one, a name is derived from `target`."""
        self.target = target
        """The CID, name or path that is being read."""
        self.id: str | None = None
        """Given when the work is first listed as a transfer."""
        self.cancel: Callable[[], bool] | None = None
        """Interrupts the work, or returns False if it has ended. Whoever sets this must raise
        `cancelled_error()` to the work's caller once `cancelled` is true."""
        self.cancelled = False
        self.restart()
        self.waiting_for = waiting_for

    def restart(self) -> None:
        """Count from zero, as for the next version of a followed folder."""
        self.total_bytes: int | None = None
        self.done_bytes = 0
        self.done_blocks = 0
        """Counted only while a whole DAG is fetched."""
        self.fetched_bytes = 0
        """Block payloads that came from the network."""
        self.duplicate_bytes = 0
        """Block payloads that came again, or too late."""
        self.peers: dict[str, int] = {}
        """Fetched bytes by peer ID or gateway URL."""
        self.relayed: set[str] = set()
        """The peers whose latest blocks came through a relay."""
        self.waiting_for = ""
        """Why nothing is arriving; empty while blocks flow."""
        self.sources: list[str | None] = []
        """Where each of the first MAPPED_BLOCKS blocks came from: a peer, "local", or None."""

    def traffic(self) -> Traffic:
        return {
            "fetched_bytes": self.fetched_bytes,
            "duplicate_bytes": self.duplicate_bytes,
            "peers": dict(self.peers),
        }

    def report(self) -> ProgressReport:
        return {
            "done_bytes": self.done_bytes,
            "total_bytes": self.total_bytes,
            "waiting_for": self.waiting_for,
            "relayed": sorted(self.relayed),
            **self.traffic(),
        }


def cancelled_error() -> ShoalError:
    return ShoalError("the transfer was cancelled from the dashboard.")
