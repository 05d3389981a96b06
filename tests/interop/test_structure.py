"""The checks that hold the code's structure, shown to pass and to fail on a copy of the source."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from tests.support.requirements import ROOT

PACKAGES = ("protocol", "node", "simnet")
IMPORT = "from shoal._operations.storage import CountPins\n"


@pytest.fixture
def copy(tmp_path):
    for name in PACKAGES:
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    return tmp_path


def run(copy, tool, *arguments):
    path = os.pathsep.join(str(copy / name) for name in PACKAGES)
    return subprocess.run(
        [Path(sys.executable).with_name(tool), *arguments],
        cwd=copy,
        env=os.environ | {"PYTHONPATH": path, "SHOAL_REPO": str(copy / "repo")},
        capture_output=True,
        text=True,
    )


def change(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.mark.parametrize(
    ("importer", "imported", "broken"),
    [
        ("_net/host.py", "shoal._node", "run downward"),
        ("_store/packs/packs.py", "shoal._store.gc.collector", "No import circle"),
        ("_exchange/server.py", "shoal._exchange.exchange", "No import circle"),
    ],
)
@pytest.mark.parametrize("hiding", ["if TYPE_CHECKING:", "def lazily():"])
def test_a_hidden_import_circle_fails_the_lint(copy, importer, imported, broken, hiding):
    with open(copy / "node/shoal" / importer, "a") as file:
        file.write(f"\n\n{hiding}\n    import {imported}\n")
    linted = run(copy, "lint-imports", "--no-cache")
    assert linted.returncode == 1
    assert re.search(rf"{broken}.* BROKEN", linted.stdout)


def test_a_system_call_outside_platform_fails_the_lint(copy):
    assert run(copy, "ruff", "check", "node").returncode == 0
    with open(copy / "node/shoal/_store/disk/disk.py", "a") as file:
        file.write("\n\nos.fsync(1)\n")
    assert "Use shoal._platform" in run(copy, "ruff", "check", "node").stdout


def follow_the_walk_through(copy):
    """Puts each piece of code into the file that the manual names before it."""
    manual = (ROOT / "docs/architecture.md").read_text()
    pieces = re.findall(r"`(node/\S+\.py)`:\n\n```python\n(.*?)```", manual, re.DOTALL)
    assert len(pieces) == 4
    for name, code in pieces:
        path = copy / name
        if "CountPins" in code and "_operations" not in name:
            change(path, "\nfrom shoal.", f"\n{IMPORT}from shoal.")
        if code.startswith(" "):
            opening = "    def __enter__" if "blocking" in name else "    async def __aenter__"
            change(path, opening, f"{code}\n{opening}")
        else:
            path.write_text(f"{path.read_text()}\n\n{code}")


def test_the_manuals_new_operation_works_through_every_door_and_mypy_follows_it(copy):
    follow_the_walk_through(copy)
    script = """
        import shoal, subprocess, sys
        with shoal.BlockingNode(control="127.0.0.1:0") as node, shoal.BlockingClient() as client:
            for name in ("ab", "ac", "b"):
                node.add(name.encode(), name=name)
            command = [sys.executable, "-m", "shoal", "pin", "count", "a"]
            by_command = int(subprocess.check_output(command))
            print([node.count_pins(), client.count_pins("b"), by_command])
    """
    assert json.loads(run(copy, "python", "-c", textwrap.dedent(script)).stdout) == [3, 1, 2]
    alone = run(copy, "python", "-m", "shoal", "--json", "pin", "count", "ab")
    assert json.loads(alone.stdout) == {"count": 1}
    assert run(copy, "mypy").returncode == 0

    shoal = copy / "node/shoal"
    change(shoal / "_operations/storage.py", 'return {"count":', 'return {"total":')
    change(shoal / "_cli/commands/storage.py", 'counted["count"]', 'counted["size"]')
    change(shoal / "_api/methods.py", "CountPins(prefix)", "CountPins(prefix=7)")
    failed = re.findall(r"^node/shoal/(\S+?):\d+: error", run(copy, "mypy").stdout, re.MULTILINE)
    assert set(failed) == {"_operations/storage.py", "_cli/commands/storage.py", "_api/methods.py"}
