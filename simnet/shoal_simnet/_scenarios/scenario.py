"""The type of a scenario, and of its result."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from typing import Any, TypeAlias


@dataclass
class Outcome:
    figures: dict[str, float | int | str]
    """Measurements, whose names include their units, such as `last_seconds`."""
    targets: dict[str, bool] = field(default_factory=dict)
    """Each target in words, and whether it was met."""
    progress: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """For each node, (seconds, share of the content held)."""
    transfers: dict[str, dict[str, int]] = field(default_factory=dict)
    """The bytes sent, as `transfers[sender][receiver]`."""
    lookup_seconds: list[float] = field(default_factory=list)


Scenario: TypeAlias = Callable[..., Coroutine[Any, Any, Outcome]]
"""A scenario is `async def name(sim, *, option=default, ...)`.

Its docstring is its help text, and each keyword becomes an option of the command. Options named
`size` or `..._size` accept values such as `256MiB`.
"""
