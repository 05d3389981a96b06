"""Option types and output that the subcommands share."""

import json
from collections.abc import Callable, Iterable
from http.client import HTTPException
from pathlib import Path
from subprocess import TimeoutExpired
from typing import Any

import click

from shoal._units import parse_duration, parse_size
from shoal.errors import InvalidInput, ShoalError
from shoal_simnet._real import ClusterError

FAILURES = (ClusterError, ShoalError, OSError, HTTPException, TimeoutExpired)
"""The errors that a run can raise without there being a bug in this package."""


class _Quantity(click.ParamType):  # type: ignore[type-arg, unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], float]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        try:
            amount = self._parse(str(value))
        except InvalidInput as error:
            self.fail(str(error), param, ctx)
        if amount <= 0:
            self.fail(f"a {self.name} must be above zero.", param, ctx)
        return amount


SIZE = _Quantity("size", parse_size)
DURATION = _Quantity("duration", parse_duration)
COUNT = click.IntRange(min=1)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
folder_option = click.option(
    "--folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep repos and logs here. Without it they are deleted at the end.",
)
check_option = click.option("--check", is_flag=True, help="Exit with 1 if a target is missed.")


def output_option(name: str, help: str) -> Callable[[Any], Any]:
    """An option that names an output file.

    Its folder is checked at once, so that a long run does not fail at the very end.
    """

    def check(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
        if path is not None and not path.parent.is_dir():
            raise click.BadParameter(f"the folder {path.parent} does not exist.")
        return path

    kind = click.Path(dir_okay=False, writable=True, path_type=Path)
    return click.option(name, type=kind, callback=check, help=help)


def say(text: str) -> None:
    click.echo(text, err=True)


def print_json(document: object) -> None:
    click.echo(json.dumps(document))


def check_targets(targets: Iterable[bool]) -> None:
    if missed := sum(1 for met in targets if not met):
        raise click.ClickException(f"targets missed: {missed}")
