"""Help with a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


def suggestion(typed: str, known: Iterable[str]) -> str:
    """A sentence to append to an error; empty if nothing comes close."""
    typed, names = typed.lower(), list(known)
    # In a short name, a single typo lowers the similarity below the cutoff. So names that are one
    # typo away are preferred and need no cutoff. Among those, swapped letters are preferred.
    typos = [name for name in names if _within_one_typo(typed, name)]
    swaps = [name for name in typos if sorted(name) == sorted(typed)]
    close = get_close_matches(typed, swaps or typos or names, n=1, cutoff=0 if typos else 0.7)
    return f" Did you mean {close[0]!r}?" if close else ""


def _within_one_typo(typed: str, name: str) -> bool:
    """A typo is one letter added, left out or replaced, or two neighbouring letters swapped."""
    while typed and typed[:1] == name[:1]:
        typed, name = typed[1:], name[1:]
    swapped = typed[:2][::-1] + typed[2:]
    return name in (typed[1:], swapped) or name[1:] in (typed, typed[1:])
