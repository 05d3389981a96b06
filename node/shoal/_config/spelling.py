"""Help with a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence to append to an error; empty if nothing comes close."""
    typed, names = typed.lower(), list(known)
    # One slip in a short name leaves too little of it for a measure of likeness to find.
    slips = [name for name in names if _within_one_slip(typed, name)]
    swaps = [name for name in slips if sorted(name) == sorted(typed)]
    close = get_close_matches(typed, swaps or slips or names, n=1, cutoff=0 if slips else 0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def _within_one_slip(typed: str, name: str) -> bool:
    """A slip is a letter added, left out or replaced, or two neighbours swapped."""
    while typed and typed[:1] == name[:1]:
        typed, name = typed[1:], name[1:]
    swapped = typed[:2][::-1] + typed[2:]
    return name in (typed[1:], swapped) or name[1:] in (typed, typed[1:])
