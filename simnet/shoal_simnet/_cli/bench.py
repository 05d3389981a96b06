"""`shoal-simnet bench`."""

import inspect
from pathlib import Path

import click

from shoal_simnet._bench.harness import MEDIA, Bench, Medium
from shoal_simnet._cli import options
from shoal_simnet._registry import discover
from shoal_simnet._report import bench as report

USUAL_ROWS = (
    "update-one-file", "update-insert", "update-rename", "follow-latency", "first-pull",
    "fsspec-warm", "fsspec-cold", "fsspec-workers", "mount",
    "get", "get-tree", "slow-link", "two-homes", "download", "requests", "fetch", "add",
    "small-files", "first-byte", "swarm", "startup", "stall", "idle",
)  # fmt: skip
"""In the order of the table and the chart. The path that the README teaches comes first."""


@click.command()
@click.argument("names", metavar="[ROW]...", nargs=-1)
@click.option("--list", "listing", is_flag=True, help="List the rows; * marks the usual ones.")
@click.option("--runs", default=5, type=options.COUNT, help="For each contender.")
@click.option("--size", default="1GiB", type=options.SIZE, help="Other inputs scale with it.")
@click.option("--medium", type=click.Choice(MEDIA), help="Keep stores there alone, not on both.")
@click.option(
    "--disk",
    default="/var/tmp",
    type=click.Path(exists=True, file_okay=False, writable=True, path_type=Path),
    help="A folder on the disk to measure.",
)
@click.option("--every-kubo", is_flag=True, help="Also run Kubo's slower tunings.")
@click.option("--without-sendme", is_flag=True, help="Leave out sendme, which needs cargo.")
@click.option("--without-syncthing", is_flag=True, help="Leave out Syncthing, which is slow.")
@options.output_option("--chart", "Write an SVG chart.")
@options.json_option
@options.check_option
def bench(
    names: tuple[str, ...],
    listing: bool,
    runs: int,
    size: int,
    medium: Medium | None,
    disk: Path,
    every_kubo: bool,
    without_sendme: bool,
    without_syncthing: bool,
    chart: Path | None,
    as_json: bool,
    check: bool,
) -> None:
    """Measure Shoal beside other programs, and print Markdown. Keep the machine idle."""
    rows = discover("shoal_simnet._bench", "ROWS")
    if listing:
        for name, row in rows.items():
            summary = (inspect.getdoc(row) or "").partition("\n")[0]
            click.echo(f"{'*' if name in USUAL_ROWS else ' '} {name:16} {summary}")
        return
    if unknown := [name for name in names if name not in rows]:
        raise click.UsageError(f"There is no row {unknown[0]!r}. Try: {', '.join(rows)}.")

    results, failures = [], {}
    media = (medium,) if medium else MEDIA
    with Bench(
        runs=runs,
        size=size,
        media=media,
        disk=disk,
        every_kubo=every_kubo,
        without_sendme=without_sendme,
        without_syncthing=without_syncthing,
        say=options.say,
    ) as harness:
        for name in names or USUAL_ROWS:
            try:
                for result in rows[name](harness):
                    results.append(result)
            except options.FAILURES as error:  # Go on, so that hours of other results are not lost.
                failures[name] = str(error)
                options.say(f"{name} failed: {error}")

    if as_json:
        documents = list(map(report.document, results))
        options.print_json({"machine": report.machine(), "results": documents, "failed": failures})
    elif results:
        click.echo(report.markdown(results))
    if chart:
        chart.write_text(report.chart(results), "utf-8")
    if failures:
        raise click.ClickException(f"rows that failed: {', '.join(failures)}")
    if check:
        options.check_targets(target.met for result in results for target in result.targets)
