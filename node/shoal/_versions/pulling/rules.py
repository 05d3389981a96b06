"""What a pull does at one path. It compares three things:

    wanted   what the version has there
    base     what the last pull put there
    found    what is there now

This module does no I/O. `questions` says which contents must be compared with the file on disk,
and `decide` takes the answers.
"""

from collections.abc import Container
from enum import Enum, auto
from typing import NamedTuple

from shoal._store.checkouts.checkout import FOLDER, Kind, TreeItem


class Action(Enum):
    NOTHING = auto()
    ADOPT = auto()
    """What is there is right. Only the record changes."""
    FORGET = auto()
    """What the last pull put there is gone. Only the record changes."""
    ADD = auto()
    REPLACE = auto()
    REMOVE = auto()
    EDITED = auto()
    """Only the user has changed it, so it stays."""
    BOTH_CHANGED = auto()
    CHANGED_AND_REMOVED = auto()
    IN_THE_WAY = auto()


CONFLICTS = {
    Action.BOTH_CHANGED: "changed here and in the new version",
    Action.CHANGED_AND_REMOVED: "changed here, and removed in the new version",
    Action.IN_THE_WAY: "yours, and in the way",
}


class Found(NamedTuple):
    kind: Kind | None
    """None for a device, a pipe or a socket."""
    size: int
    is_untouched: bool
    """For a file or a symlink: whether it has the stamp that the last pull recorded. For a folder
    that must give way to a file: whether it holds nothing of the user's."""


def questions(wanted: TreeItem | None, base: TreeItem | None, found: Found | None) -> set[TreeItem]:
    if found is None or found.is_untouched or found.kind in (None, Kind.FOLDER):
        return set()
    if found.kind is Kind.SYMLINK:
        return {item for item in (wanted, base) if item and item.kind is Kind.SYMLINK}
    files = (item for item in (wanted, base) if item and item.kind in (Kind.FILE, Kind.EXECUTABLE))
    return {item for item in files if item.size == found.size}


def decide(
    wanted: TreeItem | None, base: TreeItem | None, found: Found | None, equal: Container[TreeItem]
) -> Action:
    """`equal` has those of the `questions` whose content is on disk."""
    if found is None:
        return Action.ADD if wanted else Action.FORGET
    if found.kind is Kind.FOLDER:
        return _decide_at_folder(wanted, base, found)
    is_ours = base is not None and (found.is_untouched or base in equal)
    if wanted is None:
        if is_ours:
            return Action.REMOVE
        return Action.FORGET if base == FOLDER else Action.CHANGED_AND_REMOVED
    if wanted == base and wanted != FOLDER:
        if found.is_untouched:
            return Action.NOTHING
        return Action.ADOPT if is_ours else Action.EDITED
    if is_ours:
        return Action.REPLACE
    if wanted in equal:
        lacks_mode = wanted.kind is Kind.EXECUTABLE and found.kind is not Kind.EXECUTABLE
        return Action.REPLACE if lacks_mode else Action.ADOPT
    return Action.IN_THE_WAY if base in (None, FOLDER) else Action.BOTH_CHANGED


def _decide_at_folder(wanted: TreeItem | None, base: TreeItem | None, found: Found) -> Action:
    if wanted is None:
        return Action.REMOVE if base == FOLDER else Action.FORGET  # It is removed only if empty.
    if wanted == base:
        return Action.NOTHING if wanted == FOLDER else Action.EDITED
    if wanted == FOLDER:
        return Action.ADOPT
    return Action.REPLACE if found.is_untouched else Action.IN_THE_WAY


def forced(action: Action) -> Action:
    if action not in CONFLICTS:
        return action
    return Action.REMOVE if action is Action.CHANGED_AND_REMOVED else Action.REPLACE
