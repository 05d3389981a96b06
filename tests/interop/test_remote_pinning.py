"""Kubo's `ipfs pin remote`, with a Shoal daemon as its pinning service."""

import json
import random
import urllib.request

import pytest

from shoal_simnet._real.process import ClusterError, wait_for
from tests.support.command import NOBODY_HAS
from tests.support.trees import write_tree

DATA = random.Random(7).randbytes(1_000_000)


@pytest.fixture
def node(shoal_cluster):
    return shoal_cluster.add_node()


def token_of(node):
    return (node.repo / "gateway.token").read_text().strip()


def remote(kubo, command, *args, service="shoal"):
    printed = kubo.run("pin", "remote", command, f"--service={service}", "--enc=json", *args)
    return [json.loads(line) for line in printed.splitlines()]


def test_kubo_adds_lists_and_removes_pins_that_survive_a_kill(node, make_kubo, tmp_path):
    kubo = make_kubo()
    kubo.run("pin", "remote", "service", "add", "shoal", node.http, token_of(node))
    root = kubo.add(write_tree(tmp_path / "tree", {"data.bin": DATA, "sub": {"a": b"a"}}))
    pinned = {"Status": "pinned", "Cid": root, "Name": "tree"}
    assert remote(kubo, "add", "--name=tree", root) == [pinned]
    remote(kubo, "add", "--background", "--name=nowhere", NOBODY_HAS)
    assert [(p["cid"], p["kind"]) for p in node.json("pin", "ls")["pins"]] == [(root, "request")]

    node.kill()
    node.start()
    kubo.run("pin", "remote", "service", "rm", "shoal")
    kubo.run("pin", "remote", "service", "add", "shoal", node.http, token_of(node))
    assert remote(kubo, "ls") == remote(kubo, "ls", f"--cid={root}", "--name=tree") == [pinned]
    assert [it["Name"] for it in remote(kubo, "ls", "--status=queued,pinning")] == ["nowhere"]
    node.run("gc")
    with urllib.request.urlopen(f"{node.http}/download?local=1&cid={root}/data.bin") as answer:
        assert answer.read() == DATA

    remote(kubo, "rm", "--name=tree")
    assert remote(kubo, "ls") == node.json("pin", "ls")["pins"] == []

    kubo.run("pin", "remote", "service", "add", "wrong", node.http, "not-the-token")
    with pytest.raises(ClusterError, match=r"UNAUTHORIZED.*gateway\.token"):
        remote(kubo, "ls", service="wrong")

    # Kubo asks for ten at a time.
    cid = node.add(b"paged")
    headers = {"Authorization": f"Bearer {token_of(node)}"}
    for number in range(25):
        body = json.dumps({"cid": cid, "name": f"{number}"}).encode()
        urllib.request.urlopen(urllib.request.Request(f"{node.http}/pins", body, headers)).close()
    wait_for(lambda: len(remote(kubo, "ls")) == 25, "all to be pinned")
    assert [int(it["Name"]) for it in remote(kubo, "ls")] == list(reversed(range(25)))
    remote(kubo, "rm", "--force", "--status=queued,pinning,pinned,failed")
    assert [pin["kind"] for pin in node.json("pin", "ls")["pins"]] == ["recursive"]
    assert "Traceback" not in node.log()
