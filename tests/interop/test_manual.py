"""Runs the examples of the README and the manual, each page from top to bottom.

In a `console` block, `$ COMMAND` or `MACHINE$ COMMAND` is run by bash, and the lines below it
are what it must print; `...` skips some, or a part of one. Each machine has its own folder and
repo. Daemons, shares and mounts stay running.

Keys, addresses and ports differ from run to run, so the real value takes the place of the printed
one in all that follows. A value may be cut short with an ellipsis. `python` blocks are run as
scripts.
"""

import os
import re
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from shoal_simnet._real.process import wait_for
from tests.support.command import LOOPBACK, environment
from tests.support.data_sets import write_data_set

ROOT = Path(__file__).parents[2]

# (as the page prints it, as a run may)
VARIABLE = [
    (r"/ip4/[\d.]+/tcp/\d+", r"/ip4/127\.0\.0\.1/tcp/\d+"),
    (r"(?:127\.0\.0\.1|localhost):\d+", r"127\.0\.0\.1:\d+"),
    (r"12D3Koo[\w…]+", r"12D3Koo\w+"),
    (r"shoal1[\w…]+", r"shoal1\w+"),
    (r"shoalrelay1[\w…]+", r"shoalrelay1\w+"),
    (r"k51[\w…]+", r"k51\w+"),
    (r"baf[\w…]+", r"baf\w+"),
    (r"\d{4}-\d\d-\d\d \d\d:\d\d", r"\d{4}-\d\d-\d\d \d\d:\d\d"),
    (r"token=[\w…-]+", r"token=[\w-]+"),
]
PRINTED = re.compile("|".join(f"({printed})" for printed, _ in VARIABLE))


class Reader:
    """Follows one page."""

    def __init__(self, folder, exits):
        self.folder = folder
        self.exits = exits
        self.real = {}
        self.commands = 0

    def follow(self, page):
        for kind, block in re.findall(r"^```(console|python)\n(.*?)^```", page, re.M | re.S):
            if kind == "python":
                self.finish("", [sys.executable, "-c", self.substitute(block)])
            else:
                steps = re.findall(r"^(\w*)\$ (.*)\n((?:(?!\w*\$ ).*\n)*)", block, re.M)
                for machine, command, expected in steps:
                    on_loopback = re.sub(r" --(listen|http)[ =]\S+", "", command)
                    on_loopback = re.sub(r" --api \S+", ' --api "$SHOAL_HTTP"', on_loopback)
                    self.type(machine, self.substitute(on_loopback), expected)

    def type(self, machine, command, expected):
        assert not re.search("--(public|mdns|port-mapping)", command), "it could leave loopback"
        command = command.replace("shoal relay", f"shoal relay --listen={LOOPBACK}")
        if re.search(r"shoal (--repo \S+ )?(daemon|share|relay|mount)\b", command):
            _, log = self.start(machine, ["bash", "-c", re.sub(r"\s*&\s*(#.*)?$", "", command)])
            ready = r"^(Ready\.|shoal get .*|shoalrelay1\w+|Mounted .*|\{.*\})\n"
            wait_for(lambda: re.search(ready, log.read_text(), re.M), f"`{command}`")
            self.compare(
                command, "".join(f"...\n{x}\n" for x in expected.splitlines()) + "...", log
            )
        else:
            keeping_variables = f"set -aeo pipefail; . ~/.vars\n{command}\nexport -p >~/.vars"
            log = self.finish(machine, ["bash", "-c", keeping_variables])
            self.compare(command, expected, log)

    def compare(self, command, expected, log):
        names, pattern = [], ""
        for line in filter(None, map(str.strip, expected.splitlines())):
            pattern += r"(?:.*\n)*?" if line == "..." else self.pattern(line, names) + r"\n"
        lines = filter(None, map(str.strip, log.read_text().splitlines()))
        # The pages' machines have real addresses, and these have only loopback.
        printed = "".join(f"{line}\n" for line in lines if "on this machine only" not in line)
        match = re.fullmatch(pattern, printed)
        assert match, f"$ {command}\n{printed}\nbut the page has:\n{expected}"
        for name, value in zip(names, match.groups(), strict=True):
            # Two machines may print the same address, but no two things share a CID or a key.
            assert self.real.get(name, value) == value or name[0] == "/" or ":" in name
            self.real[name] = value

    def pattern(self, line, names):
        pattern, end = "", 0
        for match in PRINTED.finditer(line):
            pattern += f"{literal(line[end : match.start()])}({VARIABLE[match.lastindex - 1][1]})"
            names.append(match[0])
            end = match.end()
        return pattern + literal(line[end:])

    def substitute(self, text):
        def real(match):
            used = match[0].replace("localhost", "127.0.0.1")
            spelling = re.escape(used).replace("…", ".*")
            values = {value for name, value in self.real.items() if re.fullmatch(spelling, name)}
            assert len(values) == 1, f"{used} must name one value that was printed above it"
            return values.pop()

        return PRINTED.sub(real, text)

    def start(self, machine, words):
        home = self.folder / (machine or "here")
        home.mkdir(exist_ok=True)
        (home / ".vars").touch()
        variables = environment(
            HOME=str(home),
            XDG_DATA_HOME=str(home / ".data"),
            PATH=f"{Path(sys.executable).parent}:{os.environ['PATH']}",
            SHOAL_LISTEN=LOOPBACK,
            SHOAL_HTTP="127.0.0.1:0",
            no_proxy="*",
        )
        self.commands += 1
        log = self.folder / f"{self.commands}.log"
        with log.open("wb") as output:
            streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
            child = subprocess.Popen(words, cwd=home, env=variables, process_group=0, **streams)
        self.exits.callback(end, child)
        return child, log

    def finish(self, machine, words):
        child, log = self.start(machine, words)
        assert child.wait() == 0, f"{words[-1]}\n{log.read_text()}"
        return log


def literal(text):
    words = (".*" if word == "..." else re.escape(word) for word in re.split(r"\s+", text))
    return r"\s+".join(words)


def end(child):
    if child.poll() is None:
        os.killpg(child.pid, signal.SIGTERM)
        child.wait()


PAGES = ("guide", "members", "copies", "python", "kubo")


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_the_examples_do_what_the_page_says(page, tmp_path):
    with ExitStack() as exits:
        reader = Reader(tmp_path, exits)
        reader.follow((ROOT / page).read_text())
    assert reader.commands


def test_the_recipes_for_reading_work(tmp_path):
    write_data_set(tmp_path / "here/data")
    with ExitStack() as exits:
        reader = Reader(tmp_path, exits)
        reader.follow((ROOT / "docs/reading.md").read_text())
    assert reader.commands > 12
