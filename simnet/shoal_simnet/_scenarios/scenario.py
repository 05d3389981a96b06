"""What a scenario is, and what it hands back."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeAlias


@dataclass
class Outcome:
    figures: dict[str, float | int | str]
    """Named with their units, such as `last_seconds`."""
    targets: dict[str, bool] = field(default_factory=dict)
    """Each target in words, and whether it was met."""
    progress: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each node, (seconds, share of the content held)."""
    transfers: dict[str, dict[str, int]] = field(default_factory=dict)
    """Bytes by sender, then by receiver."""
    lookup_seconds: list[float] = field(default_factory=list)


Scenario: TypeAlias = Callable[..., Coroutine[Any, Any, Outcome]]
"""`async def name(sim, *, option=default, ...)`. Its docstring is its help, and each keyword is
an option of the command. Options named `size` or `..._size` read as `256MiB`."""
