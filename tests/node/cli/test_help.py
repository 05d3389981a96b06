import re
from pathlib import Path

import click
import pytest
from click.shell_completion import BashComplete

from shoal._cli.app import shoal
from shoal._cli.progress_bar import describe

REFERENCE = (Path(__file__).parents[3] / "docs/command.md").read_text()


def commands(group=shoal, path=()):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands(command, (*path, name))
        else:
            yield pytest.param(" ".join((*path, command.name)), command, id="-".join((*path, name)))


@pytest.mark.parametrize(("name", "command"), list(commands()))
def test_every_command_has_an_example_and_is_in_the_reference(name, command):
    assert re.search(rf"Examples?:.*shoal {name}\b", command.help, re.DOTALL)
    assert f"`{name}" in REFERENCE
    flags = [p.opts[-1] for p in command.params if isinstance(p, click.Option)]
    assert [flag for flag in flags if flag not in REFERENCE] == []
    assert "--json" in flags or name in ("cat", "completion")


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("pi", ["pin"]),
        ("pin r", ["rm"]),
        ("add --only", ["--only-hash"]),
        ("daemon --dht c", ["client"]),
    ],
)
def test_the_shell_completes_commands_and_options(typed, offered):
    *before, last = typed.split()
    completions = BashComplete(shoal, {}, "shoal", "_SHOAL_COMPLETE").get_completions(before, last)
    assert [item.value for item in completions] == offered


def test_the_progress_line_has_bytes_total_rate_time_left_and_sources():
    progress = {
        "done_bytes": 2**28,
        "total_bytes": 2**30,
        "waiting_for": "",
        "peers": {"a": 1, "b": 1},
    }
    line = describe(progress, 2**23, 79)
    assert line.endswith("256.0 MiB of 1.0 GiB  8.0 MiB/s  1m 36s left  from 2 sources")
    assert len(line) <= 79


@pytest.mark.parametrize(
    ("peers", "relayed", "ending"),
    [("a", "", "direct"), ("a", "a", "relayed"), ("abc", "b", "from 3 sources, 1 relayed")],
)
def test_the_progress_line_says_whether_the_path_is_direct(peers, relayed, ending):
    progress = {"done_bytes": 2**28, "total_bytes": 2**30, "waiting_for": ""}
    progress |= {"peers": dict.fromkeys(peers, 1), "relayed": list(relayed)}
    line = describe(progress, 2**23, 79)
    assert line.endswith(f"1m 36s left  {ending}")
    assert len(line) <= 79
