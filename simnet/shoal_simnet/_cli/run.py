"""`shoal-simnet run`: one subcommand for each scenario, with its keywords as options."""

import inspect
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import click

from shoal._units import format_size
from shoal_simnet._cli import options
from shoal_simnet._registry import discover
from shoal_simnet._report.text import outcome_text
from shoal_simnet._scenarios.scenario import Outcome, Scenario

MAX_VIRTUAL_SECONDS = 400 * 86_400.0


class _Scenarios(click.Group):
    @cached_property
    def _scenarios(self) -> dict[str, Scenario]:
        return discover("shoal_simnet._scenarios", "SCENARIOS")

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._scenarios)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self._scenarios:
            ctx.fail(f"There is no scenario {cmd_name!r}. Try: {', '.join(self._scenarios)}.")
        return _command(cmd_name, self._scenarios[cmd_name])


run = _Scenarios(
    "run",
    help="Simulate a scenario. One seed gives one run, exactly.",
    subcommand_metavar="SCENARIO [OPTIONS]",
)


def _command(name: str, scenario: Scenario) -> click.Command:
    _, *keywords = inspect.signature(scenario).parameters.values()

    @click.command(name, help=inspect.getdoc(scenario), params=list(map(_option, keywords)))
    @click.option("--seed", default=1, help="Decides all that is left to chance.")
    @click.option("--runs", default=1, type=options.COUNT, help="Go on with the next seeds.")
    @options.output_option("--report", "Write one self-contained HTML page with plots.")
    @options.json_option
    @options.check_option
    def command(
        seed: int, runs: int, report: Path | None, as_json: bool, check: bool, **given: Any
    ) -> None:
        from shoal_simnet._report.page import page
        from shoal_simnet._sim import simulate

        outcomes: dict[int, Outcome] = {}
        for each in range(seed, seed + runs):
            outcomes[each] = simulate(partial(scenario, **given), each, limit=MAX_VIRTUAL_SECONDS)
            if not as_json:
                click.echo(outcome_text(f"{name}, seed {each}", outcomes[each]))
        if as_json:
            options.print_json(_document(name, given, outcomes))
        if report:
            report.write_text(page(name, inspect.getdoc(scenario) or "", given, outcomes), "utf-8")
        if check:
            targets = [met for each in outcomes.values() for met in each.targets.values()]
            options.check_targets(targets)

    return command


def _option(keyword: inspect.Parameter) -> click.Option:
    flag, default = keyword.name.replace("_", "-"), keyword.default
    if isinstance(default, bool):
        return click.Option([f"--{flag}/--no-{flag}"], default=default)
    if flag == "size" or flag.endswith("-size"):
        return click.Option([f"--{flag}"], type=options.SIZE, default=format_size(default))
    if isinstance(default, int):
        return click.Option([f"--{flag}"], type=click.IntRange(min(1, default)), default=default)
    if isinstance(default, float):
        return click.Option([f"--{flag}"], type=click.FloatRange(0), default=default)
    return click.Option([f"--{flag}"], default=default)


def _document(name: str, given: dict[str, Any], outcomes: dict[int, Outcome]) -> dict[str, Any]:
    runs = [
        {"seed": seed, "figures": outcome.figures, "targets": outcome.targets}
        for seed, outcome in outcomes.items()
    ]
    return {"scenario": name, "options": given, "runs": runs}
