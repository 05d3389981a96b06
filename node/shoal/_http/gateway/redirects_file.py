"""A site's `_redirects` file: rules for paths that the site does not hold."""

import re
from typing import NamedTuple

from shoal_protocol import FormatError

MAX_REDIRECTS_BYTES = 64 * 1024
MAX_TARGET_CHARACTERS = 8192
REDIRECTING = (301, 302, 303, 307, 308)

_STATUSES = {str(status): status for status in (200, 404, 410, 451, *REDIRECTING)}
_PLACEHOLDER = re.compile(r"(:\w+)")
_DESTINATIONS = ("/", "http://", "https://", "ipfs://", "ipns://")


class RedirectRule(NamedTuple):
    pattern: tuple[str, ...]
    """Segments: a literal, a `:placeholder`, or at the end `*`."""
    target: str
    status: int

    def apply(self, segments: list[str]) -> str | None:
        """The target for a path with these escaped segments, if the rule is for it."""
        splat = self.pattern[-1:] == ("*",)
        fixed = self.pattern[:-1] if splat else self.pattern
        if len(segments) < len(fixed) or (len(segments) > len(fixed) and not splat):
            return None
        values = {":splat": "/".join(segments[len(fixed) :])} if splat else {}
        for expected, segment in zip(fixed, segments, strict=False):
            if expected.startswith(":"):
                values[expected] = segment
            elif expected != segment:
                return None
        pieces = [values.get(piece, piece) for piece in _PLACEHOLDER.split(self.target)]
        if sum(map(len, pieces)) > MAX_TARGET_CHARACTERS:
            raise FormatError(f"a target grows past {MAX_TARGET_CHARACTERS} characters")
        return "".join(pieces)


def parse_redirects(data: bytes) -> list[RedirectRule]:
    if len(data) > MAX_REDIRECTS_BYTES:
        raise FormatError(f"redirects file size cannot exceed {MAX_REDIRECTS_BYTES} bytes")
    rules = []
    for number, line in enumerate(data.decode("utf-8-sig", "replace").split("\n"), start=1):
        fields = line.split()
        if fields and not fields[0].startswith("#"):
            try:
                rules.append(_rule(fields))
            except FormatError as error:
                raise FormatError(f"line {number}: {error}") from None
    return rules


def _rule(fields: list[str]) -> RedirectRule:
    if len(fields) not in (2, 3):
        raise FormatError("a rule is FROM TO [STATUS]")
    source, target, status = fields if len(fields) == 3 else [*fields, "301"]
    if status not in _STATUSES:
        raise FormatError(f"the status {status[:20]!r} is not one of {', '.join(_STATUSES)}")
    if not source.startswith("/") or "*" in source.removesuffix("/*"):
        raise FormatError("FROM starts with a slash, and may have a star only as its last segment")
    if not target.startswith(_DESTINATIONS if _STATUSES[status] in REDIRECTING else "/"):
        raise FormatError("TO starts with a slash or, for a redirect, is a URL")
    pattern = tuple(segment for segment in source.split("/") if segment)
    names = [segment for segment in pattern if segment.startswith(":")]
    if len(set(names)) < len(names):
        raise FormatError("FROM uses a placeholder twice")
    return RedirectRule(pattern, target, _STATUSES[status])
