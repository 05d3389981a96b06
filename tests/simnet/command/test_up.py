"""`shoal-simnet up` and `demo`."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

SIMNET = [sys.executable, "-m", "shoal_simnet"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_up_prints_its_nodes_and_leaves_nothing_behind(tmp_path, number):
    env = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*SIMNET, "up", "2", "--json"], env=env, stdout=subprocess.PIPE) as up:
        try:
            nodes = json.loads(up.stdout.readline())["nodes"]
            assert len({node["http"] for node in nodes}) == 2
            assert all(Path("/proc", str(node["pid"])).exists() for node in nodes)
        finally:
            up.send_signal(number)
    assert up.returncode == 0
    assert not any(Path("/proc", str(node["pid"])).exists() for node in nodes)
    assert not any(tmp_path.iterdir())


def test_the_demo_moves_a_file_from_the_first_node_to_the_third():
    printed = subprocess.check_output([*SIMNET, "demo", "--size=3MiB"], text=True)
    assert "node2 fetched 3.0 MiB from its peers" in printed
    assert printed.endswith("The copy is identical to the original\n")
