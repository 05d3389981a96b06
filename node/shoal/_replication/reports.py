"""What users are shown of the copies. Every command loads this, so it imports nothing heavy."""

from typing import TypedDict

PURGE_ADVICE = "`shoal copies purge` there frees what withdrawn copies and old versions take"


class CopiesInfo(TypedDict):
    cid: str
    name: str
    size: int | None
    wanted: int
    holders: list[str]
    """The members that have confirmed a copy, and are online."""
    offline: list[str]
    """Those that had one when they were last heard from."""
    copying: list[str]
    shortage: str | None
    """If `holders` are too few: one word for the cause."""
    reason: str | None
    """The same as a sentence."""


class HolderInfo(TypedDict):
    id: str
    name: str | None
    zone: str | None
    online: bool
    offer: int
    kept: int | None
    """The bytes of its wanted copies. Unknown while it is offline, like the next two."""
    used: int | None
    """With the copies that are withdrawn, and kept for now."""
    free: int | None


class OwnCopies(TypedDict):
    offer: int
    zone: str | None
    used: int
    count: int
    damaged: int
    withdrawn: int
    """Kept until their grace period ends."""
    orphaned: int
    """Kept although no wish for them is known."""
    retiring: bool
    fetched_bytes: int
    """Since the node started."""
    save_failure: str | None


class CopiesSummary(TypedDict):
    wanted: int
    """How many roots have a wish."""
    short: int
    unavailable: int
    """Those of the short ones that have no copy online, nor one on its way."""
    causes: dict[str, int]
    """How many roots are short for each `shortage`, among the first thousand."""
    shortest: list[CopiesInfo]
    """A few of the short ones, with the fewest copies first."""
    holders: list[HolderInfo]
    here: OwnCopies
