"""The command's entry point, and the one place where errors become exit codes."""

import signal
import sys

import click

from shoal_simnet._cli.bench import bench
from shoal_simnet._cli.cluster import demo, up
from shoal_simnet._cli.options import FAILURES
from shoal_simnet._cli.run import run
from shoal_simnet._cli.stress import load, soak


@click.group(
    commands=[up, demo, run, bench, soak, load],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
def simnet() -> None:
    """Clusters on loopback, simulations on a virtual clock, and benchmarks."""


def main() -> None:
    # Treat these signals like Ctrl-C, so that daemons and scratch folders are cleaned up.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        simnet(prog_name="shoal-simnet")
    except FAILURES as error:
        sys.exit(f"shoal-simnet: {error}")
