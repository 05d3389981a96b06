"""Help with a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence to append to an error; empty if nothing comes close."""
    close = get_close_matches(typed, list(known), n=1, cutoff=0.7)
    return f" Did you mean {close[0]!r}?" if close else ""
