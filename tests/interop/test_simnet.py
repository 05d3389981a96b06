"""The parts of simnet that need Kubo, libtorrent, wrk or network namespaces."""

import json
import subprocess
import sys

import pytest

from shoal_simnet import ClusterError
from shoal_simnet._real import NetnsCluster, NetnsLan


def simnet(*words):
    return json.loads(subprocess.check_output([sys.executable, "-m", "shoal_simnet", *words]))


def test_a_cluster_mixes_shoal_and_kubo(shoal_cluster):
    node, kubo = shoal_cluster.add_node(), shoal_cluster.add_kubo()
    assert kubo.read(node.add(b"from Shoal")) == b"from Shoal"
    assert node.read(kubo.add(b"from Kubo")) == b"from Kubo"


def test_a_lab_has_no_route_out_and_its_partitions_cut_and_heal():
    with NetnsLan() as lan, NetnsCluster(lan, 2) as (holder, taker):
        routes = subprocess.check_output([*holder.machine.prefix, "ip", "-json", "route"])
        assert [route["dst"] for route in json.loads(routes)] == ["10.99.0.0/16"]
        cid = holder.add(b"beyond the cut")
        lan.partition([holder.machine])
        with pytest.raises(ClusterError, match="exited with 3"):
            taker.run("cat", cid, "--timeout=1")
        lan.partition([])
        assert taker.read(cid) == b"beyond the cut"


def test_the_benchmark_runs_every_kind_of_contender():
    report = simnet("bench", "fetch", "add", "--size=4MiB", "--runs=1", "--medium=tmpfs", "--json")
    fetch, add = (result["contenders"] for result in report["results"])
    assert {"Shoal", "Kubo, defaults", "Kubo, tuned, flatfs"} <= fetch.keys() & add.keys()
    assert fetch["libtorrent"]["runs"][0]["peak_bytes"] > 0 and add["cp and sync"]["median"] > 0


def test_a_small_load_passes_through_the_daemon_both_ways():
    figures = simnet("load", "--peers=12", "--downloads=6", "--size=2MB", "--json")["figures"]
    assert (figures["peers"], figures["errors"]) == (12, 0)
    assert min(figures["received_bytes"], figures["sent_bytes"]) >= 12_000_000
