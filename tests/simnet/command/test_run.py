"""`shoal-simnet run`."""

import json
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from shoal_simnet._cli.main import simnet

SMALL = ["--receivers=6", "--size=12MiB"]


def run(*words):
    return CliRunner().invoke(simnet, ["run", *words], catch_exceptions=False)


def test_one_seed_gives_one_run_in_any_process_and_another_seed_another(tmp_path):
    def replay(seed, hash_seed):
        report = tmp_path / f"{seed}-{hash_seed}.html"
        words = ["run", "churn", *SMALL, f"--seed={seed}", "--json", f"--report={report}"]
        printed = subprocess.check_output(
            [sys.executable, "-m", "shoal_simnet", *words],
            env=os.environ | {"PYTHONHASHSEED": str(hash_seed)},
        )
        return json.loads(printed)["runs"][0]["figures"], report.read_text()

    figures, report = replay(5, hash_seed=1)
    assert replay(5, hash_seed=2) == (figures, report)

    here = json.loads(run("churn", *SMALL, "--seed=4", "--runs=2", "--json").stdout)["runs"]
    assert [(each["seed"], each["figures"] == figures) for each in here] == [(4, False), (5, True)]


def test_no_receiver_beats_the_physics():
    [each] = json.loads(run("flash-crowd", *SMALL, "--json").stdout)["runs"]
    figures = each["figures"]
    assert figures["finished"] == 6
    assert figures["t_seconds"] == pytest.approx(12 * 2**20 * 8 / 100e6)
    assert 1 <= figures["source_copies"] <= figures["last_in_t"]


def test_the_report_has_its_three_plots_and_needs_no_other_file(tmp_path):
    printed = run("flash-crowd", *SMALL, f"--report={tmp_path}/report.html").stdout
    assert "met     every living receiver finishes" in printed
    page = (tmp_path / "report.html").read_text()
    progress, transfers, lookups = map(
        ElementTree.fromstring, re.findall("(?s)<svg.*?</svg>", page)
    )
    assert len(progress.findall("{*}polyline")) == 6
    assert any("source 1 to receiver" in tip.text for tip in transfers.iterfind(".//{*}title"))
    assert "Lookup times" in lookups.get("aria-label")
    assert not re.search(r"<script|<link|src=|href=|url\(", page)


def test_a_missed_target_fails_the_command_only_with_check():
    hopeless = ["flash-crowd", "--receivers=1", "--size=1MiB", "--rtt=1"]
    assert "MISSED" in (lenient := run(*hopeless)).stdout
    assert (lenient.exit_code, run(*hopeless, "--check").exit_code) == (0, 1)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["flash-mob"], "flash-crowd"),
        (["flash-crowd", "--size=lots"], "500MB"),
        (["flash-crowd", "--size=0"], "above zero"),
        (["flash-crowd", "--receivers=0"], "--receivers"),
        (["flash-crowd", "--report=/no/such/folder/report.html"], "does not exist"),
    ],
)
def test_bad_usage_is_refused_before_anything_runs(words, said):
    result = run(*words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert said in result.stderr
