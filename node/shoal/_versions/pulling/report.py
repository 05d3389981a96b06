"""What a pull tells the user about its plan. All of this blocks."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Literal, NamedTuple

from shoal._files.importing.selection import examples
from shoal._paths import shown
from shoal._store.checkouts.checkout import FOLDER
from shoal._units import format_count
from shoal._versions.pulling.folder_handle import FolderHandle
from shoal._versions.pulling.plan import TOUCHED, Counts, Plan, PlanRow
from shoal._versions.pulling.rules import CONFLICTS, Action
from shoal.errors import Conflict

MAX_SHOWN_CONFLICTS = 100
MAX_LISTED_PATHS = 10_000


class PlannedStep(NamedTuple):
    action: Literal["add", "change", "remove"]
    path: bytes
    """With a trailing slash for a folder."""
    size: int


def raise_conflicts(plan: Plan, path: bytes) -> None:
    rows = plan.with_action(*CONFLICTS)
    if listed := list(islice(rows, MAX_SHOWN_CONFLICTS)):
        lines = [_conflict_line(row) for row in listed]
        if more := sum(1 for _ in rows):
            lines.append(f"  and {more:,} more")
        raise Conflict(
            f"nothing was changed in {shown(path)}, because your own work would be lost:\n"
            + "\n".join(lines)
            + "\nMove what you want to keep out of the way, or pass --force (force=True in Python) "
            "to take the published side."
        )


def edited_paths(plan: Plan) -> tuple[list[bytes], list[str]]:
    """The first of the files that only the user has changed, and a warning if there are any."""
    rows = plan.with_action(Action.EDITED)
    paths = [row.path for row in islice(rows, MAX_LISTED_PATHS)]
    count = format_count(len(paths) + sum(1 for _ in rows), "file")
    warning = (
        f"kept {count} that you have changed ({examples(paths)}). "
        "To get the published one back, delete yours and pull again."
    )
    return paths, [warning] if paths else []


def count_files(plan: Plan, base: bytes) -> Counts:
    counts = plan.counts()
    return counts._replace(removed=counts.removed + sum(1 for _ in _forced_out(plan, base)))


def planned_steps(plan: Plan, base: bytes) -> list[PlannedStep]:
    """The user's own files come first, so that no limit hides them."""
    own = (PlannedStep("remove", path, 0) for path in _forced_out(plan, base))
    return list(islice(chain(own, map(_step, plan.rows(TOUCHED))), MAX_LISTED_PATHS))


def _forced_out(plan: Plan, base: bytes) -> Iterator[bytes]:
    """The user's own files in the folders that `force` replaces."""
    for row in plan.rows("forced AND seen_folder"):
        files = (path for path, is_folder in FolderHandle(base).walk(row.path) if not is_folder)
        yield from (path for path in files if not plan.removes_file(path))


def _conflict_line(row: PlanRow) -> str:
    assert row.action
    reason = "in the way, with files of yours in it" if row.seen_folder else CONFLICTS[row.action]
    return f"  {shown(row.path)}: {reason}"


def _step(row: PlanRow) -> PlannedStep:
    path = row.path + b"/" if (row.wanted or row.base) == FOLDER else row.path
    if row.wanted is None:
        return PlannedStep("remove", path, row.base.size if row.base else 0)
    return PlannedStep("add" if row.action is Action.ADD else "change", path, row.wanted.size)
