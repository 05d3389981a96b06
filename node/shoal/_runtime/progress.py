"""How far an operation has come. Its workers write here, and displays poll it."""

from dataclasses import dataclass, field

MAPPED_BLOCKS = 4096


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
