"""A scenario's report: one HTML page that needs no other file."""

from collections.abc import Iterable, Iterator, Mapping
from html import escape

from shoal_simnet._report import svg
from shoal_simnet._report.svg import element
from shoal_simnet._report.text import figure, verdict
from shoal_simnet._scenarios.scenario import Outcome

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #24292f; max-width: 760px; margin: 2em auto;
       padding: 0 1em }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
th, td { border-bottom: 1px solid #d8dee4; padding: .25em .8em; text-align: right }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 2em 0 } figcaption { font-weight: 600; margin-bottom: .5em }
"""


def page(
    name: str, about: str, options: Mapping[str, object], outcomes: Mapping[int, Outcome]
) -> str:
    given = ", ".join(f"{key} = {value}" for key, value in options.items())
    body = [
        element("h1", escape(name)),
        element("p", escape(about)),
        element("p", escape(given)),
        _table(outcomes),
    ]
    for seed, outcome in outcomes.items():
        body += [element("h2", f"Seed {seed}"), *_plots(outcome)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += element("title", escape(f"shoal-simnet run {name}")) + element("style", _STYLE)
    html = element("head", head) + element("body", "\n".join(body))
    return f"<!doctype html>\n{element('html', html, lang='en')}\n"


def _table(outcomes: Mapping[int, Outcome]) -> str:
    def row(kind: str, cells: Iterable[str]) -> str:
        return element("tr", "".join(element(kind, escape(cell)) for cell in cells))

    columns = [
        {name: figure(name, value) for name, value in outcome.figures.items()}
        | {target: verdict(met) for target, met in outcome.targets.items()}
        for outcome in outcomes.values()
    ]
    names = dict.fromkeys(name for column in columns for name in column)
    rows = (row("td", [name, *(column.get(name, "") for column in columns)]) for name in names)
    return element("table", row("th", ["seed", *map(str, outcomes)]) + "".join(rows))


def _plots(outcome: Outcome) -> Iterator[str]:
    def captioned(caption: str, picture: str) -> str:
        return element("figure", element("figcaption", caption) + picture)

    if outcome.progress:
        caption = "Progress per node (red: it did not finish)"
        yield captioned(caption, svg.fraction_curves(outcome.progress, caption))
    if any(outcome.transfers.values()):
        caption = "Who sent (rows) to whom (columns)"
        yield captioned(caption, svg.heat_map(outcome.transfers, caption))
    if times := sorted(outcome.lookup_seconds):
        caption = f"Lookup times: the share of {len(times):,} lookups that had ended"
        curve = [(times[0], 0.0), *((t, n / len(times)) for n, t in enumerate(times, 1))]
        yield captioned(caption, svg.fraction_curves({"lookups": curve}, caption))
