"""`shoal-simnet soak` and `load`. Each exits with 1 if it misses a target."""

from pathlib import Path

import click

from shoal_simnet._cli import options
from shoal_simnet._report.text import outcome_text
from shoal_simnet._scenarios.scenario import Outcome


@click.command()
@click.option("--duration", default="20m", type=options.DURATION)
@click.option("--nodes", default=12, type=click.IntRange(3))
@click.option("--seed", default=1, help="Guides the choices; real timing still varies.")
@options.folder_option
@options.json_option
def soak(duration: float, nodes: int, seed: int, folder: Path | None, as_json: bool) -> None:
    """Run real nodes for a long time, with kills and partitions. Needs network namespaces."""
    from shoal_simnet._stress import soak

    _report("soak", soak.soak(nodes, duration, seed, folder, options.say), as_json)


@click.command()
@click.option("--peers", default=500, type=click.IntRange(2))
@click.option("--downloads", default=200, type=options.COUNT)
@click.option("--size", default="8MiB", type=options.SIZE, help="Of each download.")
@options.json_option
def load(peers: int, downloads: int, size: int, as_json: bool) -> None:
    """Put one daemon under many peers and downloads at once, and report its peak memory."""
    from shoal_simnet._stress import load

    _report("load", load.load(peers, downloads, size, options.say), as_json)


def _report(title: str, outcome: Outcome, as_json: bool) -> None:
    if as_json:
        options.print_json({"figures": outcome.figures, "targets": outcome.targets})
    else:
        click.echo(outcome_text(title, outcome))
    options.check_targets(outcome.targets.values())
