"""Installs Shoal as a user would, away from the checkout, and runs the main job there."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.command import environment
from tests.support.requirements import ROOT, oldest_allowed, pinned_versions

MAIN_JOB = """
import pathlib, subprocess, sys, urllib.request
import fsspec, shoal
from shoal_simnet import Cluster

assert pathlib.Path(shoal.__file__).is_relative_to(sys.prefix)
assert pathlib.Path(shoal.__file__).with_name("py.typed").exists()
data = bytes(range(251)) * 10_000
http = urllib.request.build_opener(urllib.request.ProxyHandler({}))
with Cluster(2) as (first, second):
    cid = first.add(data)
    assert http.open(f"{second.http}/download?cid={cid}").read() == data
    assert b"<h2" in http.open(second.json("id")["control"]).read()
    assert fsspec.open(f"shoal://{cid}", repo=second.repo).open().read() == data
    command = [f"{sys.prefix}/bin/shoal", "--repo", "third", "cat", cid, "--from", first.addr]
    assert subprocess.check_output(command) == data
"""


def run(*words, **options):
    variables = {k: v for k, v in environment().items() if k != "PYTHONPATH"}
    done = subprocess.run(words, env=variables, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def pythons():
    """The oldest and the newest supported Python on this machine."""
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    on_path = (shutil.which(f"python3.{minor}") for minor in range(11, 20))
    found = {}
    for python in (*pyenv.glob("versions/3.1[1-9]*/bin/python"), *on_path, sys.executable):
        said = python and subprocess.run([python, "-V"], capture_output=True, text=True).stdout
        if version := re.match(r"Python 3\.(\d+)", said or ""):
            found[int(version[1])] = python
    return {"oldest": found[min(found)], "newest": found[max(found)]}


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", folder, ROOT)
    return {"wheel": next(folder.glob("shoal-*.whl")), "git": f"git+file://{ROOT}"}


@pytest.mark.timeout(600)
@pytest.mark.parametrize("python", ["oldest", "newest"])
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_does_the_main_job(pythons, sources, python, source, tmp_path):
    run(pythons[python], "-m", "venv", "--without-pip", tmp_path / "venv")
    installed = tmp_path / "venv/bin/python"
    pip = (sys.executable, "-m", "pip", "--python", installed)
    run(*pip, "install", "--no-compile", sources[source])
    run(installed, "-c", MAIN_JOB, cwd=tmp_path)
    shutil.rmtree(tmp_path / "venv")


# Between them, these use every dependency.
ON_OLDEST_DEPENDENCIES = (
    "tests/test_dependencies.py",
    "tests/protocol/bitswap/test_batches.py",
    "tests/protocol/formats",
    "tests/protocol/wire",
    "tests/protocol/dht/test_table.py",
    "tests/node/api/test_fsspec.py",
    "tests/node/api/test_selection.py",
    "tests/node/control",
    "tests/node/discovery",
    "tests/node/gateway/test_limits.py",
    "tests/node/gateway/test_paths.py",
    "tests/node/names/test_keychain.py",
)


@pytest.mark.timeout(900)
def test_the_oldest_allowed_dependencies_work(pythons, sources, tmp_path):
    run(pythons["oldest"], "-m", "venv", "--without-pip", tmp_path / "venv")
    installed = tmp_path / "venv/bin/python"
    tools = (
        "hypothesis",
        "pandas",
        "pyarrow",
        "pytest",
        "pytest-asyncio",
        "pytest-timeout",
        "zarr",
    )
    versions = pinned_versions()
    wanted = [*oldest_allowed(), *(f"{tool}=={versions[tool]}" for tool in tools)]
    pip = (sys.executable, "-m", "pip", "--python", installed)
    run(*pip, "install", "--no-compile", sources["wheel"], *wanted)
    run(installed, "-c", MAIN_JOB, cwd=tmp_path)
    pytest_options = ("-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "tests")
    run(installed, "-m", "pytest", *pytest_options, *ON_OLDEST_DEPENDENCIES, cwd=ROOT)
    shutil.rmtree(tmp_path / "venv")
