"""The few plots that reports need, as SVG with no script, font or outside file."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

from shoal._units import format_size

WIDTH = 720
INK, GRID, ACCENT, MUTED = "#24292f", "#d8dee4", "#0969da", "#8c959f"
_LEFT, _TOP, _PLOT_WIDTH, _PLOT_HEIGHT = 56, 12, 644, 260
_MAX_LABELS = 40


def element(name: str, content: str = "", **attributes: object) -> str:
    """One XML element. `content` must be escaped already; attributes are escaped here."""
    tag = name
    for key, value in attributes.items():
        formatted = f"{value:.1f}" if isinstance(value, float) else str(value)
        tag += f' {key.replace("_", "-")}="{escape(formatted)}"'
    return f"<{tag}>{content}</{name}>"


def text(x: float, y: float, words: str, anchor: str = "start", **style: object) -> str:
    return element("text", escape(words), x=x, y=y, text_anchor=anchor, **style)


def picture(height: float, label: str, parts: Iterable[str]) -> str:
    return element(
        "svg",
        "\n".join([element("rect", width="100%", height="100%", fill="white"), *parts]),
        xmlns="http://www.w3.org/2000/svg",
        viewBox=f"0 0 {WIDTH} {height:.0f}",
        role="img",
        aria_label=label,
        fill=INK,
        font_family="system-ui, sans-serif",
        font_size=12,
    )


def fraction_curves(curves: Mapping[str, Sequence[tuple[float, float]]], label: str) -> str:
    """Plot curves of (seconds, fraction from 0 to 1). A curve that ends below 1 is red."""
    ticks = _ticks(max(x for curve in curves.values() for x, _ in curve))

    def place(seconds: float, share: float) -> tuple[float, float]:
        return _LEFT + _PLOT_WIDTH * seconds / ticks[-1], _TOP + _PLOT_HEIGHT * (1 - share)

    parts = []
    for share in (0, 0.25, 0.5, 0.75, 1):
        x, y = place(0, share)
        parts.append(element("line", x1=x, x2=x + _PLOT_WIDTH, y1=y, y2=y, stroke=GRID))
        parts.append(text(x - 8, y + 4, f"{share:.0%}", "end"))
    for seconds in ticks:
        x, y = place(seconds, 0)
        parts.append(text(x, y + 18, f"{seconds:g} s", "middle"))
    opacity = f"{max(0.25, len(curves) ** -0.3):.2f}"
    for name, curve in curves.items():
        points = " ".join("{:.1f},{:.1f}".format(*place(*point)) for point in curve)
        colour = ACCENT if curve[-1][1] >= 1 else "#cf222e"
        style = {"fill": "none", "stroke": colour, "stroke_width": 1.5, "opacity": opacity}
        parts.append(element("polyline", element("title", escape(name)), points=points, **style))
    return picture(_TOP + _PLOT_HEIGHT + 28, label, parts)


def heat_map(cells: Mapping[str, Mapping[str, int]], label: str) -> str:
    """Plot `cells[row][column]`, which are byte counts, as a grid of shaded squares."""
    columns = list(dict.fromkeys(name for row in cells.values() for name in row))
    most = max(size for row in cells.values() for size in row.values()) or 1
    left = top = 90
    longest = max(len(cells), len(columns))
    cell = min(36.0, (WIDTH - left - 10) / longest)
    label_step = math.ceil(longest / _MAX_LABELS)
    parts = []
    for n, name in list(enumerate(columns))[::label_step]:
        transform = f"translate({left + (n + 0.5) * cell + 4:.1f} {top - 6}) rotate(-90)"
        parts.append(text(0, 0, name, transform=transform))
    for n, (sender, row) in enumerate(cells.items()):
        y = top + n * cell
        if n % label_step == 0:
            parts.append(text(left - 6, y + cell / 2 + 4, sender, "end"))
        for m, receiver in enumerate(columns):
            if size := row.get(receiver):
                tip = element("title", escape(f"{sender} to {receiver}: {format_size(size)}"))
                box = {"x": left + m * cell, "y": y, "width": cell * 0.94, "height": cell * 0.94}
                shade = f"{0.08 + 0.92 * size / most:.2f}"
                parts.append(element("rect", tip, fill=ACCENT, opacity=shade, **box))
    return picture(top + len(cells) * cell + 10, label, parts)


def _ticks(most: float) -> list[float]:
    """Round numbers from zero to `most` or just past it."""
    rough = (most or 1) / 8
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    return [step * n for n in range(math.ceil((most or 1) / step) + 1)]
