"""Released versions of Shoal, each installed from this repository's history."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from shoal_simnet import ShoalProcess
from shoal_simnet._real.process import Command
from tests.support.command import environment
from tests.support.requirements import ROOT

RELEASES = {"0.1.0": "f50792b9213a3b0617d04876858b2f0a85d967d6"}
"""Each version's commit. A release adds a line, and none is ever removed."""


class Installation(NamedTuple):
    python: Path
    source: Path
    env: dict

    def command(self, repo, *args):
        return Command(self.python, "-m", "shoal", "--repo", repo, *args, env=self.env)

    def run(self, repo, *args, cwd=None):
        """Whatever its exit code."""
        words = self.command(repo, *args).words
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True}
        return subprocess.run(words, env=self.env, cwd=cwd, **options)

    def script(self, *args):
        """What a Python program prints as JSON."""
        return json.loads(Command(self.python, "-P", *args, env=self.env).run())


class Daemon(ShoalProcess):
    """An installation's daemon on loopback, which runs for the length of a `with` block."""

    def __init__(self, installation, repo, *flags):
        super().__init__(repo, flags=flags)
        self.installation = installation

    def command(self, *args):
        return self.installation.command(self.repo, *args)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()


def checkout():
    return Installation(Path(sys.executable), ROOT, environment())


def install(version, folder):
    """Into an environment of its own, with the dependencies that it was tested with."""
    commit, git = RELEASES[version], ("git", "-C", ROOT)
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        shallow = subprocess.run(
            [*git, "rev-parse", "--is-shallow-repository"], capture_output=True
        )
        assert shallow.stdout.strip() != b"false", f"the history has lost release {version}"
        pytest.skip(f"release {version} needs the whole history: run `git fetch --unshallow`")
    source, python = folder / "source", folder / "venv/bin/python"
    source.mkdir()
    Command("tar", "-xC", source).run(input=Command(*git, "archive", commit).run())
    env = {name: value for name, value in environment().items() if not name.startswith("PYTHON")}
    Command(sys.executable, "-m", "venv", "--without-pip", folder / "venv").run()
    pip = (sys.executable, "-m", "pip", "--python", python, "install", "--no-compile")
    Command(*pip, "--constraint", source / "constraints.txt", source, "pytest", env=env).run()
    return Installation(python, source, env)
