"""The benchmark rows for `publish`, `pull`, fsspec and `mount`, at a tiny size."""

import json
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import pytest

from shoal._settings import MIB
from shoal_simnet import ClusterError
from shoal_simnet._bench import sync_tools
from shoal_simnet._bench.changing_folders import LargeFileGrows, OneFileChanges, SubfolderMoves
from shoal_simnet._bench.harness import Bench
from shoal_simnet._bench.mirrors import compare_mirrors
from shoal_simnet._real.process import LOOPBACK
from shoal_simnet._real.syncthing import SyncthingProcess


def tiny_bench(*words):
    command = [sys.executable, "-m", "shoal_simnet", "bench", *words]
    output = subprocess.check_output([*command, "--size=2MiB", "--runs=1", "--json"])
    return json.loads(output)["results"]


def test_an_update_is_compared_with_rsync_and_syncthing_in_time_and_on_the_wire():
    times, wire = tiny_bench("update-one-file")
    for result in (times, wire):
        assert list(result["contenders"]) == [
            "Shoal, publish and pull",
            "rsync over ssh",
            "Syncthing",
        ]
        assert all(each["median"] > 0 for each in result["contenders"].values())
    receiver, both = (each["measured"] for each in times["targets"] if "written" in each["text"])
    assert 0 < receiver < both


def test_the_rows_run_without_syncthing_and_say_so():
    rows = ("update-insert", "update-rename", "follow-latency")
    insert, _, rename, rename_wire, latency = tiny_bench(*rows, "--without-syncthing")
    for result in (insert, rename, latency):
        assert not any("Syncthing" in name for name in result["contenders"])
        assert sync_tools.NO_SYNCTHING_NOTE in result["notes"]
    kibibytes = {name: each["median"] for name, each in rename_wire["contenders"].items()}
    assert kibibytes["Shoal, publish and pull"] < 1024 < 2048 < kibibytes["rsync over ssh"]


def test_the_rows_for_a_first_pull_and_for_many_files_run():
    file, tree, many = tiny_bench("first-pull", "million-pull")
    assert list(file["contenders"]) == list(tree["contenders"]) == ["Shoal, pull", "Shoal, get"]
    assert len(many["contenders"]) == 3
    assert [each["measured"] > 0 for each in many["targets"]] == [True, True]


def test_the_rows_for_reading_without_a_copy_run():
    results = tiny_bench("fsspec-warm", "fsspec-cold", "fsspec-workers", "mount")
    assert [result["targets"][0]["measured"] > 0 for result in results] == [True] * 10


def wire_bytes(work, start):
    with Bench(runs=1) as bench:
        return compare_mirrors(bench, "title", work, {"only": start}).figure("only", "wire_bytes")


def test_the_wire_count_includes_the_headers_of_ethernet_sized_packets():
    with_headers = 4 * MIB * 1514 / 1448
    assert with_headers < wire_bytes(SubfolderMoves(4), sync_tools.rsync) < 1.1 * with_headers


def test_syncthings_watcher_delivers_a_change():
    watching = partial(sync_tools.watching_syncthing, delay_seconds=1)
    assert wire_bytes(LargeFileGrows(MIB), watching) > 1024


def test_a_copy_that_differs_after_an_update_is_never_a_result():
    @contextmanager
    def idle_rsync(site):
        with sync_tools.rsync(site) as mirror:
            mirror.update = lambda *_: None
            yield mirror

    with pytest.raises(ClusterError, match=r"Files .* differ"):
        wire_bytes(OneFileChanges(3), idle_rsync)


def test_syncthing_is_never_run_outside_a_namespace(tmp_path):
    with pytest.raises(ClusterError, match="network namespace"):
        SyncthingProcess(tmp_path, LOOPBACK)
