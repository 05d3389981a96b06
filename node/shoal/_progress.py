"""How far an operation has come. Its workers write here, and displays poll it."""

from dataclasses import dataclass, field
from typing import TypedDict

MAPPED_BLOCKS = 4096


class Traffic(TypedDict):
    fetched_bytes: int
    duplicate_bytes: int
    peers: dict[str, int]


class ProgressReport(Traffic):
    done_bytes: int
    total_bytes: int | None
    waiting_for: str


@dataclass(eq=False)
class ProgressState:
    label: str = ""
    total_bytes: int | None = None
    done_bytes: int = 0

    fetched_bytes: int = 0
    """Block payloads that came from the network."""
    duplicate_bytes: int = 0
    """Block payloads that came again, or too late."""
    peers: dict[str, int] = field(default_factory=dict)
    """Fetched bytes by peer ID or gateway URL."""
    waiting_for: str = ""
    """Why nothing is arriving; empty while blocks flow."""
    sources: list[str | None] = field(default_factory=list)
    """Where each of the first MAPPED_BLOCKS blocks came from: a peer, "local", or None so far."""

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
            **self.traffic(),
        }
