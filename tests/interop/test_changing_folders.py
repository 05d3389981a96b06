"""`publish` and `pull` as commands, between real daemons, and with Kubo."""

import json
import os
import random
import signal
from contextlib import ExitStack
from urllib.request import urlopen

import fsspec
import pytest

from shoal_simnet import Cluster
from shoal_simnet._real.process import started, wait_for
from shoal_simnet._real.shoal import VersionsProcess
from tests.support.command import LOOPBACK, shoal, shoal_json, start
from tests.support.trees import ODD_NAMES, read_tree, sharded, write_tree

MIB = 2**20
LARGE = random.Random(0).randbytes(5 * MIB)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(folder=tmp_path / "cluster") as cluster:
        yield cluster


def has(path, content):
    return lambda: path.exists() and path.read_bytes() == content


def test_kubo_fetches_a_published_version_by_its_cid(cluster, tmp_path):
    tree = dict.fromkeys(ODD_NAMES[:-1], b"odd") | {"large": LARGE, "many": sharded(), "empty": {}}
    tree |= {".dot": b"", "link": "large", "run": b"#!/bin/sh\n"}
    (source := write_tree(tmp_path / "data", tree)).joinpath("run").chmod(0o700)
    author = cluster.add_node()
    author.run("publish", source)
    (source / "large").write_bytes(b"inserted" + LARGE)
    cid = author.json("publish", source)["cid"]
    kubo = cluster.add_kubo()
    kubo.run("get", cid, "-o", copy := tmp_path / "copy")
    assert read_tree(copy) == read_tree(source)
    assert kubo.run("files", "stat", "--format=<mode-octal>", f"/ipfs/{cid}/run").strip() == b"0755"


def test_a_folder_that_kubo_added_is_pulled_and_updated(cluster, tmp_path):
    source = write_tree(tmp_path / "data", {"large": LARGE, "many": sharded(), "small": b"1"})
    reader, kubo = cluster.add_node(), cluster.add_kubo()
    reader.run("pull", kubo.add(source), copy := tmp_path / "copy")
    reader.run("gc")
    (source / "large").write_bytes(LARGE + b"appended")
    next((source / "many").iterdir()).unlink()
    pulled = reader.json("pull", kubo.add(source), copy)
    assert (pulled["changed"], pulled["removed"]) == (1, 1) and pulled["fetched_bytes"] < MIB / 4
    assert read_tree(copy) == read_tree(source)


def test_eight_followers_trade_an_update_among_themselves(cluster, tmp_path):
    """The publisher's line is the slow one, as a laptop's is."""
    source, update = write_tree(tmp_path / "data", {"model": b"first"}), os.urandom(24 * MIB)
    author = cluster.add_node("--upload-limit=8MiB")
    author.run("publish", source)
    nodes = cluster.add_nodes(8)
    with ExitStack() as stack:
        for number, node in enumerate(nodes):
            following = VersionsProcess(node, "pull", "data", tmp_path / f"{number}", "--follow")
            stack.enter_context(started(following))
        (source / "model").write_bytes(update)
        author.run("publish", source)
        for number in range(8):
            wait_for(has(tmp_path / f"{number}/model", update), "the update")
    sent = [node.json("status")["sent_bytes"] / len(update) for node in (author, *nodes)]
    print(f"copies sent: {sent[0]:.2f} by the publisher, {sum(sent[1:]):.2f} by the followers")
    assert sent[0] < 3 and sum(sent[1:]) > 5


def test_watch_and_follow_ride_out_restarts_and_replaced_folders(cluster, tmp_path):
    source, copy = write_tree(tmp_path / "data", {"file": b"0"}), tmp_path / "copy"
    author, reader = cluster.add_nodes(2)
    with (
        started(VersionsProcess(author, "publish", source, "--watch")),
        started(VersionsProcess(reader, "pull", "data", copy, "--follow")),
    ):
        for number, end in enumerate([reader.stop, reader.kill, author.stop, author.kill], 1):
            end()
            write_tree(tmp_path / "next", {"file": b"%d" % number})
            source.rename(tmp_path / f"old-{number}")
            (tmp_path / "next").rename(source)
            copy.rename(tmp_path / f"old-copy-{number}")
            end.__self__.start()
            wait_for(has(copy / "file", b"%d" % number), f"version {number}")


def test_without_daemons_watch_serves_and_a_guest_follows(tmp_path):
    source, copy = write_tree(tmp_path / "data", {"file": b"0"}), tmp_path / "copy"
    author, reader = tmp_path / "author", tmp_path / "reader"
    private = {"SHOAL_LISTEN": LOOPBACK, "SHOAL_PRIVATE": "1"}
    with ExitStack() as stack:
        watch = stack.enter_context(start(author, "publish", source, "--watch", env=private))
        stack.callback(watch.kill)
        assert watch.stdout.readline().startswith(b"bafy")
        join = ("--join", shoal(author, "invite").out)
        assert shoal_json(reader, "pull", "data", copy, *join)["added"] == 1
        (source / "file").write_bytes(b"1")
        watch.stdout.readline()
        follow = stack.enter_context(
            start(
                reader,
                "pull",
                "data",
                copy,
                "--follow",
                "--json",
                *join,
                env={"SHOAL_LISTEN": LOOPBACK},
            )
        )
        stack.callback(follow.kill)
        assert json.loads(follow.stdout.readline())["changed"] == 1
        follow.send_signal(signal.SIGINT)
        shoal(author, "stop")
        assert (follow.wait(), watch.wait()) == (0, 0)
    assert not (reader / "swarm.key").exists()


def test_a_conflict_exits_with_6_and_names_work_at_every_door(cluster, tmp_path):
    source = write_tree(tmp_path / "data", {"file": b"theirs", "link": "file"})
    author, reader = cluster.add_nodes(2)
    cid = author.json("publish", source)["cid"]
    copy = write_tree(tmp_path / "copy", {"file": b"mine"})
    refusal = json.loads(shoal(reader.repo, "pull", "data", copy, "--json", code=6).err)
    assert refusal["error"] == "conflict" and "'file'" in refusal["message"]
    assert reader.run("cat", "/name/data/file") == b"theirs"
    assert reader.json("pin", "add", "/name/data")["cid"] == cid
    assert reader.json("name", "publish", "/name/data/file")["value"] == f"/ipfs/{cid}/file"
    with fsspec.open("shoal://name/data/link", repo=reader.repo) as file:
        assert file.read() == b"theirs"
    with urlopen(f"{reader.http}/download?cid=/name/data/file") as answer:
        assert (answer.read(), answer.headers["Cache-Control"][-9:]) == (b"theirs", "max-age=0")
