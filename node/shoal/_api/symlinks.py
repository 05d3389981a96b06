"""Following the symlinks of a tree, as a local file system does, as far as they stay in it."""

from collections.abc import Callable
from typing import NamedTuple

from shoal._errors import BehindSymlink
from shoal._operations.read import StatResult
from shoal._paths import to_text
from shoal.errors import InvalidInput

MAX_HOPS = 40
"""As on Linux."""


class Followed(NamedTuple):
    found: StatResult
    through_link: bool = False
    """Whether there was a symlink anywhere on the way."""
    is_link: bool = False
    """Whether the path ends in one."""
    is_cycle: bool = False
    """Whether that one leads back to a folder on the way."""


class Unfollowable(InvalidInput):
    """A symlink leads out of its tree, or round in a circle."""


def follow(stat: Callable[[str], StatResult], path: str) -> Followed:
    """What `stat` gives for the place that the path leads to."""
    try:
        if (found := stat(path))["type"] != "symlink":
            return Followed(found)
    except BehindSymlink:
        pass
    from shoal._files.paths import parse_path, root_target

    root, segments = parse_path(path)
    # The entries from the root down to the current place. Each is looked up by its parent's CID,
    # so that a name which is published anew cannot mix two trees.
    trail = [stat(root_target(root))]
    visited, hops = [], 0
    for segment in segments:
        visited.append(trail[-1]["cid"])
        pending, hops_before = [to_text(segment)], hops
        while pending:
            name = pending.pop()
            if name == "..":
                trail.pop()
            elif name not in ("", "."):
                trail.append(stat(f"{trail[-1]['cid']}/{name}"))
            if trail and trail[-1]["type"] == "symlink":
                target, hops = trail.pop()["target"], hops + 1
                pending += reversed(target.split("/"))
                if target.startswith("/") or hops > MAX_HOPS:
                    trail.clear()
            if not trail:
                raise _unfollowable(path)
    if not segments:
        raise _unfollowable(path)
    is_link = hops > hops_before
    is_cycle = is_link and trail[-1]["cid"] in visited
    return Followed(trail[-1], through_link=True, is_link=is_link, is_cycle=is_cycle)


def _unfollowable(path: str) -> Unfollowable:
    return Unfollowable(
        f"cannot read {path}: a symlink leads out of the content, or back to itself. "
        "Whoever added it can store what links lead to, with -L (follow_symlinks=True)."
    )
