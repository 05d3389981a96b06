"""The measurements and inputs of the rows that compare `get` with other programs."""

import csv
import sys
import zlib

import pytest

from shoal._settings import MIB
from shoal_simnet import ClusterError
from shoal_simnet._bench import get, inputs
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, allocated_bytes
from shoal_simnet._bench.trials import checked_copy
from shoal_simnet._real.process import LOOPBACK, Command
from shoal_simnet._real.sendme import SendmeSender

BURN_IN_A_THREAD = """
import threading, time
def burn():
    while time.thread_time() < 0.3: pass
threading.Thread(target=burn).start()
"""


@pytest.fixture
def bench(tmp_path):
    with Bench(size=MIB, media=("disk",), disk=tmp_path) as bench:
        yield bench


def test_the_meter_tells_a_commands_main_thread_from_its_workers():
    meter = Meter()
    meter.run(Command(sys.executable, "-c", BURN_IN_A_THREAD))
    main_thread, total = meter.cpu_time(None)
    assert main_thread > 0 and total - main_thread >= 0.29


def test_the_meter_counts_what_a_daemon_does_after_the_meter_is_made(shoal_cluster, bench):
    node = shoal_cluster.add_node()
    node.add(bench.file(8 * MIB))
    meter = Meter(node)
    node.add(bench.file(2 * MIB))
    main_thread, total = meter.cpu_time(node)
    assert 0 < main_thread <= total
    assert 2 * MIB <= meter.written_bytes(node) < 8 * MIB


def test_disk_use_counts_nested_files_but_not_holes_or_link_targets(bench, tmp_path):
    (folder := tmp_path / "a" / "b").mkdir(parents=True)
    (folder / "full").write_bytes(bench.file().read_bytes())
    (folder / "link").symlink_to(bench.file())
    with (folder / "hole").open("wb") as file:
        file.truncate(50 * MIB)
    assert MIB <= allocated_bytes(tmp_path / "a") < 2 * MIB
    assert allocated_bytes(tmp_path / "missing") == 0


def test_a_copy_with_wrong_bytes_is_never_a_result(bench):
    with pytest.raises(ClusterError, match="differs from the original"):
        checked_copy(bench, bench.file(), lambda copy: Sample(copy.write_bytes(bytes(MIB))))


def test_start_up_is_subtracted_from_times_alone_and_never_below_zero():
    def sample(seconds):
        figures = {"sender_cpu_seconds": 1, "receiver_cpu_seconds": seconds, "disk_bytes": seconds}
        return Sample(seconds, figures=figures)

    samples = {
        get.DAEMON: [sample(1)],
        get.SHARE_WHOLE: [sample(10), sample(2)],
        get.SHARE_START_UP: [sample(1), sample(3), sample(9)],
    }
    result = Result("title", "s", samples)
    get.subtract_start_up(result)
    large, small = result.samples[get.SHARE]
    assert (large.value, small.value) == (7, 2)
    assert (large.figures["receiver_cpu_seconds"], large.figures["disk_bytes"]) == (7, 10)
    assert list(result.samples)[:3] == [get.DAEMON, get.SHARE, get.SHARE_WHOLE]


def test_the_csv_is_always_the_same_and_compresses_like_a_real_table(tmp_path):
    first, second = tmp_path / "1.csv", tmp_path / "2.csv"
    for path in (first, second):
        inputs.write_csv(path, 200_000)
    assert first.read_bytes() == second.read_bytes()
    assert 200_000 <= first.stat().st_size < 200_200
    assert {len(row) for row in csv.reader(first.read_text().splitlines())} == {12}
    assert 2.5 < 200_000 / len(zlib.compress(first.read_bytes())) < 6


def test_many_files_are_distinct_and_come_a_thousand_to_a_folder(bench):
    tree = inputs.equal_files(bench, 1002, 300)
    assert sorted(len(list(folder.iterdir())) for folder in tree.iterdir()) == [2, 1000]
    assert len({path.read_bytes() for path in tree.glob("*/*")}) == 1002


def test_a_missing_tool_fails_the_row_and_says_how_to_install_it(bench, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ClusterError, match=r"go is not on the path.* apt-get install golang-go"):
        next(get.get_tree(bench))


def test_sendme_is_never_run_outside_a_namespace(tmp_path):
    with pytest.raises(ClusterError, match="network namespace"):
        SendmeSender(tmp_path, LOOPBACK, tmp_path)
