"""Real data tools on `shoal://` and on a mount, with content that another node holds."""

import os
import subprocess
import sys
from pathlib import Path

import numpy
import pandas
import pytest

import shoal
from shoal_simnet import Cluster
from tests.support.command import environment
from tests.support.data_readers import TOOLS
from tests.support.data_sets import write_data_set
from tests.support.trees import write_tree

ROOT = Path(__file__).parents[2]


def python(repo, *words):
    variables = environment(SHOAL_REPO=str(repo))
    done = subprocess.run(
        [sys.executable, *words], cwd=ROOT, env=variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_every_tool_reads_the_right_values_in_workers_and_in_their_parent(tmp_path, method):
    with Cluster(2) as (source, reader), shoal.BlockingClient(reader.repo) as client:
        cid = source.json("publish", write_data_set(tmp_path / "data"))["cid"]
        with client.mount("data", tmp_path / "mnt") as mounted:
            words = "-m", "tests.support.data_readers", method, f"shoal://{cid}", mounted.path
            assert python(reader.repo, *words) == [" ".join(t.__name__ for t in TOOLS)] * 2


def test_duckdbs_threads_do_not_disturb_each_others_reads(tmp_path):
    numbers = numpy.random.default_rng(0).integers(2**40, size=(200_000, 4))
    part = pandas.DataFrame(numbers, columns=[*"abcd"]).to_parquet(row_group_size=20_000)
    folder = write_tree(tmp_path / "parts", {f"{n}.parquet": part for n in range(12)})
    program = """if True:
        import duckdb, fsspec, sys
        for threads in (1, 2, 8, 8):
            config = {"threads": threads, "autoinstall_known_extensions": False}
            database = duckdb.connect(config=config)
            database.register_filesystem(fsspec.filesystem("shoal"))
            query = f"SELECT sum(a + b + c + d) FROM 'shoal://{sys.argv[1]}/*.parquet'"
            print(database.sql(query).fetchall()[0][0])
    """
    with Cluster(1) as (node,):
        sums = python(node.repo, "-c", program, node.add(folder))
    assert sums == [str(12 * int(numbers.sum()))] * 4
