"""The benchmark's own instruments."""

import sys
from xml.etree import ElementTree

import pytest

from shoal._settings import MIB
from shoal_simnet import ClusterError
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import measure
from shoal_simnet._content import digest_of_path
from shoal_simnet._real.process import Command, resource_usage
from shoal_simnet._report.bench import chart, markdown


def python(code):
    return Command(sys.executable, "-c", code)


def test_contenders_take_turns_and_each_gets_to_begin():
    order = []
    trials = {name: lambda name=name: order.append(name) or Sample(len(order)) for name in "abc"}
    result = Bench(runs=3).compare("title", "s", trials)
    assert "".join(order) == "abcbcacab"
    assert [result.median(name) for name in "abc"] == [6, 4, 5]


def test_the_meter_sees_a_commands_cpu_time_and_memory():
    size = resource_usage("self").resident_bytes + 64 * MIB
    burn = "import time\nwhile time.process_time() < 0.2: pass"
    sample = measure([python(burn), python(f"b'x' * {size}")])
    assert sample.value >= 0.2 and sample.cpu_seconds >= 0.2
    assert size <= sample.peak_bytes < size + 32 * MIB


def test_a_command_that_fails_is_never_a_fast_result():
    with pytest.raises(ClusterError, match="exited with 1: no luck"):
        measure([python("raise SystemExit('no luck')")])


def test_inputs_are_made_once_and_deleted_at_the_end(tmp_path):
    with Bench(size=MIB + 5, media=("disk",), disk=tmp_path) as bench:
        assert bench.file() == bench.file() and bench.file().stat().st_size == MIB + 5
        sizes = [path.stat().st_size for path in bench.tree(120).glob("*/*")]
        assert len(sizes) == 120 and min(sizes) >= 512 and max(sizes) <= 8192
    assert not any(tmp_path.iterdir())


def test_a_trees_digest_changes_with_any_name_or_byte(tmp_path):
    (tmp_path / "folder").mkdir()
    (file := tmp_path / "folder" / "a").write_bytes(b"1")
    digests = {digest_of_path(tmp_path)}
    file.write_bytes(b"2")
    digests.add(digest_of_path(tmp_path))
    file.rename(file.with_name("b"))
    assert len(digests | {digest_of_path(tmp_path)}) == 3


def test_the_table_and_chart_show_median_range_and_verdict():
    runs = [Sample(2.0, 1.0, 50 * MIB), Sample(9.0, 3.0, 70 * MIB), Sample(1.0, 2.0, 60 * MIB)]
    result = Result("A & B", "s", {"Shoal": runs, "other": [Sample(4.0)]})
    result.at_least(3, "speed", 2.0)
    text = markdown([result])
    assert "| A & B | Shoal | 2.00 s | 1.00 to 9.00 | 2.00 | 70 |" in text
    assert "| A & B | speed ≥ 3 | 2.00 | MISSED |" in text
    _, ours, other = ElementTree.fromstring(chart([result])).findall("{*}rect")
    assert float(other.get("width")) == pytest.approx(2 * float(ours.get("width")), abs=0.2)
