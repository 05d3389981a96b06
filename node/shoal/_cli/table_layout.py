"""Tables that fit a terminal. No CID, ID or address is ever broken or lost.

A table that is too wide keeps its short cells in columns. The others go below their row, whole
and labelled:

    NAME        SIZE     PROVIDERS
    report.pdf  1.2 MiB  2
      cid        bafkr4ihcyr4qrbdlzzdhjrtvyqlohr5qhrx2z5ypcgm2qv7v2gxjz4m3ma
      publisher  12D3KooWRBy97UB99e3J6hiPesre1MZeuNQvfan4gBziswrRJsNK
"""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

MIN_IDENTIFIER_LENGTH = 46
"""That of a CIDv0, the shortest of the usual CIDs and peer IDs."""
MIN_COLUMN_WIDTH = 10

_GAP = "  "
_ELLIPSIS = "..."

Cells = Sequence[str]


def fitted(headings: Cells, rows: Sequence[Cells], width: int) -> Iterator[str]:
    lines = [[heading.upper() for heading in headings], *rows] if headings else rows
    widths = [max(map(_width, column)) for column in zip(*lines, strict=True)]
    if _total(widths) <= width:
        yield from (_aligned(line, widths) for line in lines)
    elif headings:
        yield from _folded(headings, rows, widths, width)
    else:
        for row in rows:
            yield from _wrapped(row, widths, width)


def _folded(headings: Cells, rows: Sequence[Cells], widths: list[int], width: int) -> Iterator[str]:
    columns = range(len(headings))
    kept = [n for n in columns if not all(_is_identifier(row[n]) for row in rows)] or [0]
    limit = max(MIN_COLUMN_WIDTH, width)
    while limit > MIN_COLUMN_WIDTH and _total([min(widths[n], limit) for n in kept]) > width:
        limit -= 1
    kept_widths = [min(widths[n], limit) for n in kept]
    yield _aligned([headings[n].upper() for n in kept], kept_widths)
    for row in rows:
        yield _aligned([_shortened(row[n], limit) for n in kept], kept_widths)
        below = [n for n in columns if n not in kept or _width(row[n]) > limit]
        for n in below:
            label = _GAP + headings[n].ljust(max(len(headings[each]) for each in below)) + _GAP
            if len(label) + _width(row[n]) <= width:
                yield label + row[n]
            else:  # With a line to itself it may fit. If not, the terminal wraps it unbroken.
                yield label.rstrip()
                yield row[n]


def _wrapped(row: Cells, widths: list[int], width: int) -> Iterator[str]:
    """A row without headings ends in free text, which is wrapped between words."""
    line, start = _aligned(row, widths), _total(widths[:-1]) + len(_GAP)
    if _width(line) <= width or len(row) == 1:
        yield line
        return
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    head = _aligned(row[:-1], widths[:-1])
    if start > width // 2:
        yield head
        wrapper.initial_indent = wrapper.subsequent_indent = _GAP
    else:
        wrapper.initial_indent, wrapper.subsequent_indent = _padded(head, start), " " * start
    yield from wrapper.wrap(row[-1])


def _is_identifier(cell: str) -> bool:
    return len(cell) >= MIN_IDENTIFIER_LENGTH and cell.isascii() and cell.isalnum()


def _shortened(cell: str, width: int) -> str:
    if _width(cell) <= width:
        return cell
    cell = cell[:width]
    while _width(cell + _ELLIPSIS) > width:
        cell = cell[:-1]
    return cell + _ELLIPSIS


def _aligned(cells: Cells, widths: Sequence[int]) -> str:
    return _GAP.join(map(_padded, cells, widths)).rstrip()


def _padded(cell: str, width: int) -> str:
    return cell + " " * (width - _width(cell))


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _width(text: str) -> int:
    """In a terminal's cells: two for a wide character, such as Chinese, and none for an accent."""
    if text.isascii():
        return len(text)
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(each) in "WF" else 1 for each in visible)
