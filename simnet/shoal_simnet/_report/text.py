"""Figures for a terminal."""

from shoal._units import format_size
from shoal_simnet._scenarios.scenario import Outcome


def number(value: float) -> str:
    """Three significant digits, and never an exponent."""
    if isinstance(value, int) or abs(value) >= 99.95:
        return f"{value:,.0f}"
    if value == 0:
        return "0"
    exponent = int(f"{value:.2e}".partition("e")[2])
    return f"{value:.{2 - exponent}f}"


def figure(name: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    return format_size(value) if name.endswith("_bytes") else number(value)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def outcome_text(title: str, outcome: Outcome) -> str:
    width = max(map(len, outcome.figures), default=0)
    figures = (f"  {k:{width}}  {figure(k, value)}" for k, value in outcome.figures.items())
    targets = (f"  {verdict(met):6}  {text}" for text, met in outcome.targets.items())
    return "\n".join([title, *figures, *targets])
