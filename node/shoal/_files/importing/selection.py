"""Which entries of a folder an add takes, and what its user must hear about the others."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from shoal._files.importing import exclusions
from shoal._files.importing.exclusions import IGNORE_FILE, IgnoreRule
from shoal._files.importing.options import ImportOptions
from shoal._paths import is_within, shown
from shoal._store.detection import REPO_MARK, is_repo, is_repo_file
from shoal._units import format_count
from shoal.errors import InvalidInput


@dataclass
class Omissions:
    """What the added folder has or leads to, and the CID does not. The paths are relative."""

    hidden: list[bytes] = field(default_factory=list)
    """Dotfiles. A hidden folder counts once."""
    outside_links: list[bytes] = field(default_factory=list)
    """Symlinks that were stored without what they lead to."""
    repos: list[bytes] = field(default_factory=list)
    unused_patterns: list[str] = field(default_factory=list)

    def warnings(self) -> list[str]:
        said = []
        if self.hidden:
            said.append(
                f"left out {format_count(len(self.hidden), 'dotfile')} ({_some(self.hidden)}). "
                "Pass --hidden (hidden=True in Python) to include dotfiles."
            )
        if self.outside_links:
            said.append(
                f"stored {format_count(len(self.outside_links), 'symlink')} without the content "
                f"({_some(self.outside_links)}): on another machine, such a link leads nowhere. "
                "Pass -L (follow_symlinks=True in Python) to store what links lead to."
            )
        said += [
            f"left out {shown(path)}: it is a Shoal repo or a part of one, with secret keys."
            for path in self.repos
        ]
        said += [
            f"the pattern {pattern!r} excluded nothing. A pattern with a slash in it starts "
            "inside the added folder."
            for pattern in self.unused_patterns
        ]
        return said


class Folder(NamedTuple):
    path: bytes
    relative: bytes
    """From the added folder: with a trailing slash, or empty."""
    rules: Sequence[IgnoreRule]
    """Those of the ignore files above it."""


class FileFilter:
    def __init__(self, options: ImportOptions) -> None:
        self._options = options
        self._patterns = exclusions.rules_of_patterns(options.exclude)
        self._omissions = Omissions()
        self._left_out: set[bytes] = set()
        self._links: list[tuple[bytes, bytes]] = []

    def entries(
        self, folder: Folder
    ) -> tuple[list[os.DirEntry[bytes]], Sequence[IgnoreRule]] | None:
        """In order, with the rules for the folders among them. None for a Shoal repo."""
        with os.scandir(folder.path) as found:
            listed = {entry.name: entry for entry in found}
        if os.fsencode(REPO_MARK) in listed and is_repo(os.fsdecode(folder.path)):
            if not folder.relative:
                raise InvalidInput(
                    f"{shown(folder.path)} is a Shoal repo, and whoever had its CID could fetch "
                    "its secret keys. Keep your files in a folder of their own, and add that."
                )
            self._leave_out(folder.relative[:-1], self._omissions.repos)
            return None
        rules = folder.rules
        if IGNORE_FILE in listed:
            rules = [*rules, *exclusions.rules_of_file(listed[IGNORE_FILE].path, folder.relative)]
        deciding = [*rules, *self._patterns]
        taken = [e for _, e in sorted(listed.items()) if self._takes(e, folder.relative, deciding)]
        return taken, rules

    def may_follow(self, relative: bytes, real_path: bytes) -> bool:
        if forbidden := is_repo_file(os.fsdecode(real_path)):
            self._leave_out(relative, self._omissions.repos)
        return not forbidden

    def stored_link(self, relative: bytes, target: bytes) -> None:
        self._links.append((relative, target))

    def omissions(self, top: bytes) -> Omissions:
        """Call it once all of `top` has been walked."""
        found = self._omissions
        found.outside_links = [
            relative or os.path.basename(top)
            for relative, target in self._links
            if not relative or self._leads_outside(top, relative, target)
        ]
        found.unused_patterns = [
            rule.pattern
            for rule in self._patterns
            if rule.excludes and not rule.used and "/" in rule.pattern.removeprefix("**/")[:-1]
        ]
        return found

    def _takes(self, entry: os.DirEntry[bytes], prefix: bytes, rules: Sequence[IgnoreRule]) -> bool:
        relative = prefix + entry.name
        if rules and exclusions.is_excluded(rules, relative, self._is_folder(entry)):
            self._leave_out(relative, None)
            return False
        if entry.name.startswith(b".") and not self._options.hidden:
            self._leave_out(relative, None if entry.name == IGNORE_FILE else self._omissions.hidden)
            return False
        return True

    def _is_folder(self, entry: os.DirEntry[bytes]) -> bool:
        if entry.is_symlink():
            return self._options.follow_symlinks and os.path.isdir(entry.path)
        return entry.is_dir()

    def _leave_out(self, relative: bytes, tally: list[bytes] | None) -> None:
        self._left_out.add(relative)
        if tally is not None:
            tally.append(relative)

    def _leads_outside(self, top: bytes, relative: bytes, target: bytes) -> bool:
        if escapes(relative, target):
            return True
        real_path = os.path.realpath(os.path.join(top, relative))
        if not is_within(real_path, top):
            return True
        inside = os.path.relpath(real_path, top)
        while inside and inside not in self._left_out:
            inside = os.path.dirname(inside)
        return bool(inside)


def escapes(relative: bytes, target: bytes) -> bool:
    """Whether a symlink at that place in a tree names something outside the tree."""
    place = os.path.normpath(os.path.join(os.path.dirname(relative), target))
    return place.startswith(b"/") or is_within(place, b"..")


def _some(paths: Sequence[bytes]) -> str:
    return ", ".join(map(shown, paths[:3])) + (", ..." if paths[3:] else "")
