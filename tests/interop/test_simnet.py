"""The parts of simnet that need Kubo, libtorrent, ssh, wrk or network namespaces."""

import json
import os
import shutil
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from shoal_simnet import ClusterError
from shoal_simnet._bench import copy_tools
from shoal_simnet._bench.harness import Bench
from shoal_simnet._bench.wrk import Wrk
from shoal_simnet._real import NetnsCluster, NetnsLan
from shoal_simnet._real.long_link import long_link


def simnet(*words):
    return json.loads(subprocess.check_output([sys.executable, "-m", "shoal_simnet", *words]))


def tiny_bench(*words):
    return simnet("bench", *words, "--size=1MiB", "--runs=1", "--json")["results"]


def routes_of(machine):
    routes = subprocess.check_output([*machine.prefix, "ip", "-json", "route"])
    return [route["dst"] for route in json.loads(routes)]


def test_a_cluster_mixes_shoal_and_kubo(shoal_cluster):
    node, kubo = shoal_cluster.add_node(), shoal_cluster.add_kubo()
    assert kubo.read(node.add(b"from Shoal")) == b"from Shoal"
    assert node.read(kubo.add(b"from Kubo")) == b"from Kubo"


def test_a_lab_has_no_route_out_and_its_partitions_cut_and_heal():
    with NetnsLan() as lan, NetnsCluster(lan, 2) as (holder, taker):
        assert routes_of(holder.machine) == ["10.99.0.0/16"]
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


def test_ipfs_is_timed_through_each_daemons_api():
    results = tiny_bench("rpc")
    assert [result["title"].split("`")[1] for result in results] == [
        "ipfs add",
        "ipfs cat",
        "ipfs add",
    ]
    assert all({"Shoal", "Kubo, defaults"} <= result["contenders"].keys() for result in results)


def test_get_is_compared_with_debians_tools_and_says_that_sendme_was_left_out():
    file, tree = tiny_bench("get", "get-tree", "--without-sendme")
    for result in (file, tree):
        assert {"Shoal, private swarm", "rsync over ssh", "scp"} <= result["contenders"].keys()
        assert copy_tools.NO_SENDME_NOTE in result["notes"]
    assert {"libtorrent", "Shoal, share, less start-up"} <= file["contenders"].keys()
    disk = [target["measured"] for target in file["targets"] if "disk used" in target["text"]]
    assert len(disk) == 2 and min(disk) >= 1


@pytest.mark.skipif(not shutil.which("sendme"), reason="sendme is not installed; it needs cargo")
def test_sendme_delivers_a_copy():
    with Bench(size=100_000) as bench, copy_tools.sendme(bench, bench.file()) as trial:
        assert trial().value > 0


def test_the_long_link_has_no_route_out():
    with long_link(1_000_000, 40) as ends:
        assert [routes_of(end) for end in ends] == [["10.99.0.0/16"]] * 2


def test_the_slow_link_row_sends_each_kind_of_content_through_the_delay():
    *contents, link = tiny_bench("slow-link")
    compared = {"Shoal, private swarm", "Shoal, compression off", "rsync -z over ssh"}
    assert [compared <= result["contenders"].keys() for result in contents] == [True] * 3
    [round_trip] = (each["measured"] for each in link["targets"] if "round trip" in each["text"])
    assert round_trip >= 38


def test_the_rows_for_many_files_and_for_requests_run():
    add, get, *requests = tiny_bench("million-files", "requests")
    for result in (add, get):
        assert result["contenders"]["976 files"]["runs"][0]["figures"]["written_bytes"] > 976 * 300
    assert [len(result["contenders"]) for result in requests] == [5, 5, 5]


def test_a_member_that_missed_one_wish_is_sent_less_than_a_new_one():
    [result] = tiny_bench("wishes")
    new, few = (result["contenders"][f"{n} missed"]["runs"][0]["value"] for n in (98, 1))
    assert few < new


def test_wrk_takes_the_paths_in_turn_and_repeats_no_number_between_runs(tmp_path):
    asked = []

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            asked.append(self.path)
            self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

        def handle_error(self, *_):
            """wrk resets its connections when its time is up."""

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            node = SimpleNamespace(pid=os.getpid(), http=f"http://127.0.0.1:{server.server_port}")
            client = Wrk(tmp_path, node, ["/a?n={n}&b", "/plain"], 2)
            client.run(1)
            client.run(1)
        finally:
            server.shutdown()
    numbered = [path for path in asked if path != "/plain"]
    assert 0 < len(set(numbered)) == len(numbered) < len(asked)
    assert all(path.startswith("/a?n=") and path.endswith("&b") for path in numbered)


def test_a_small_load_passes_through_the_daemon_both_ways():
    figures = simnet("load", "--peers=12", "--downloads=6", "--size=2MB", "--json")["figures"]
    assert (figures["peers"], figures["errors"]) == (12, 0)
    assert min(figures["received_bytes"], figures["sent_bytes"]) >= 12_000_000
