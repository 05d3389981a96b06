"""Which paths an add leaves out: `--exclude` patterns and `.shoalignore` files.

Both follow gitignore's rules. The last pattern that matches decides, a deeper file overrides
those above it, and `--exclude` overrides them all.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from shoal._files.failures import file_error
from shoal._paths import shown, to_text
from shoal.errors import InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.text import decode_text

IGNORE_FILE = b".shoalignore"


@dataclass
class IgnoreRule:
    pattern: str
    base: bytes
    """The folder that the pattern starts from: relative, and with a trailing slash, or empty."""
    regex: re.Pattern[str]
    excludes: bool
    folders_only: bool
    used: bool = False

    def matches(self, relative: bytes, is_folder: bool) -> bool:
        if self.folders_only and not is_folder:
            return False
        # Most of pathspec's expressions also match whatever lies below a match. A walk decides
        # on each folder by itself, so there only the whole path counts.
        match = self.regex.fullmatch if self.regex.groups else self.regex.search
        return bool(match(to_text(relative[len(self.base) :])))


def is_excluded(rules: Sequence[IgnoreRule], relative: bytes, is_folder: bool) -> bool:
    for rule in reversed(rules):
        if rule.matches(relative, is_folder):
            rule.used = True
            return rule.excludes
    return False


def rules_of_patterns(patterns: Sequence[str]) -> list[IgnoreRule]:
    rules = []
    for pattern in patterns:
        if (rule := _parse(pattern, b"", "cannot exclude")) is None:
            raise InvalidInput(
                f"cannot exclude {pattern!r}: that pattern matches nothing. "
                "Put a backslash before a leading # or a lone [."
            )
        rules.append(rule)
    return rules


def rules_of_file(path: bytes, base: bytes) -> list[IgnoreRule]:
    try:
        with open(path, "rb") as file:
            lines = decode_text(file.read()).split("\n")
    except OSError as error:
        raise file_error("read", path, error) from None
    except FormatError as error:
        raise InvalidInput(f"cannot read {shown(path)}: {error}.") from None
    rules = (_parse(line, base, f"{shown(path)}, line {n}:") for n, line in enumerate(lines, 1))
    return [rule for rule in rules if rule]


def _parse(pattern: str, base: bytes, where: str) -> IgnoreRule | None:
    from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern

    if re.search(r"\[:[a-z]+:\]", pattern) and not pattern.startswith("#"):
        raise InvalidInput(f"{where} {pattern!r} has a named class. Write a range, such as [0-9].")
    # To git, `./build` matches nothing. Whoever writes it means the `build` at the top.
    text = re.sub(r"^(!?)\./", r"\1/", pattern)
    folders_only = text.rstrip().endswith("/")
    try:
        parsed = GitIgnoreSpecPattern(text.rstrip()[:-1] if folders_only else text)
    except (ValueError, re.error):
        raise InvalidInput(
            f"{where} {pattern!r} is not a pattern. They are written as in .gitignore, "
            "such as *.tmp or /build/."
        ) from None
    if parsed.regex is None:
        return None
    regex = re.compile(parsed.regex.pattern, re.DOTALL)
    return IgnoreRule(pattern, base, regex, bool(parsed.include), folders_only)
