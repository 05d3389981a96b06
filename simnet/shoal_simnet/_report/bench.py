"""Benchmark results as a Markdown table, a chart and JSON."""

import os
import platform
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench.harness import Result
from shoal_simnet._report import svg
from shoal_simnet._report.text import number, verdict

_TABLE_HEAD = "| work | contender | median | range | CPU s | peak MiB |\n|---|---|--:|--:|--:|--:|"
_BAR_LEFT, _BAR_WIDTH, _LINE = 250, 340, 18


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    memory = format_size(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return (
        f"{len(os.sched_getaffinity(0))} cores of {next(names, platform.machine())}, {memory}, "
        f"Linux {platform.release()}, Python {platform.python_version()}"
    )


def markdown(results: Sequence[Result]) -> str:
    rows = (row for result in results for row in _rows(result))
    return "\n".join([f"Measured on {machine()}.\n", _TABLE_HEAD, *rows, *_findings(results)])


def _rows(result: Result) -> Iterator[str]:
    for position, (name, samples) in enumerate(result.samples.items()):
        values = [sample.value for sample in samples]
        cpu = [sample.cpu_seconds for sample in samples if sample.cpu_seconds is not None]
        cells = (
            result.title if position == 0 else "",
            name,
            f"{number(result.median(name))} {result.unit}",
            f"{number(min(values))} to {number(max(values))}" if len(values) > 1 else "",
            number(statistics.median(cpu)) if cpu else "",
            f"{result.peak(name) / MIB:.0f}" if result.peak(name) else "",
        )
        yield f"| {' | '.join(cells)} |"


def _findings(results: Sequence[Result]) -> Iterator[str]:
    if any(result.targets for result in results):
        yield "\n| work | target | measured | |\n|---|---|--:|---|"
    for result in results:
        for text, measured, met in result.targets:
            yield f"| {result.title} | {text} | {number(measured)} | {verdict(met)} |"
    if notes := dict.fromkeys(note for result in results for note in result.notes):
        yield ""
        yield from (f"- {note}" for note in notes)


def document(result: Result) -> dict[str, Any]:
    contenders = {
        name: {"median": result.median(name), "runs": [sample._asdict() for sample in samples]}
        for name, samples in result.samples.items()
    }
    return {
        "title": result.title,
        "unit": result.unit,
        "contenders": contenders,
        "targets": [target._asdict() for target in result.targets],
        "notes": result.notes,
    }


def chart(results: Sequence[Result]) -> str:
    """A bar for each median and a line for each range. Each result has its own scale."""
    parts, y = [], 0
    for result in results:
        y += 2 * _LINE
        parts.append(svg.text(10, y - 8, result.title, font_weight=600, font_size=13))
        most = max(sample.value for samples in result.samples.values() for sample in samples)
        for name in result.samples:
            parts += _bar(result, name, y, _BAR_WIDTH / (most or 1))
            y += _LINE
    return svg.picture(y + _LINE, "Benchmark results", parts) + "\n"


def _bar(result: Result, name: str, y: int, scale: float) -> list[str]:
    ends = sorted(_BAR_LEFT + sample.value * scale for sample in result.samples[name])
    median = result.median(name)
    colour = svg.ACCENT if name.lower().startswith("shoal") else svg.MUTED
    return [
        svg.text(_BAR_LEFT - 8, y + 11, name, "end"),
        svg.element("rect", x=_BAR_LEFT, y=y, width=median * scale, height=14, fill=colour),
        svg.element("line", x1=ends[0], x2=ends[-1], y1=y + 7, y2=y + 7, stroke=svg.INK),
        svg.text(ends[-1] + 6, y + 11, f"{number(median)} {result.unit}"),
    ]
