"""Real daemons that are killed, that run out of disk, and whose data is damaged."""

import errno
import itertools
import json
import os
import random
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPException

import pytest

from shoal import BlockingClient
from shoal.errors import ShoalError
from shoal_simnet import Cluster, ClusterError
from shoal_simnet._content import digest_of_chunks, random_chunks
from shoal_simnet._real import gateway
from shoal_simnet._real.process import wait_for
from tests.support.storage import KIB, MIB, disk_use, flip_stored, lose_index

KILL_ROUNDS = int(os.environ.get("SHOAL_KILL_ROUNDS", 10))
SIZES = [100, 5 * KIB, 300 * KIB, 700 * KIB, 3 * MIB]
MAX_PINS = 12


def content(size, seed=0):
    return b"".join(random_chunks(size, seed))


def attempt(node, *args, input=b""):
    command = node.command(*args)
    return subprocess.run(command.words, env=command.env, input=input, capture_output=True)


def pinned(node):
    return {pin["cid"] for pin in node.json("pin", "ls")["pins"]}


class Workload:
    """Uploads, fetches and removals side by side. `promised` has what was acknowledged."""

    def __init__(self, node, source, chance):
        self.node, self.source, self.chance = node, source, chance
        self.promised, self.unpinned = {}, set()
        self.acknowledged = 0
        self.over = threading.Event()

    def upload_to(self, node):
        data = content(self.chance.choice(SIZES), self.chance.getrandbits(64))
        return gateway.upload(node, [data]), digest_of_chunks([data])

    def upload(self):
        self.promise(*self.upload_to(self.node))

    def fetch(self):
        cid, digest = self.upload_to(self.source)
        self.client.pin(cid, peers=[self.source.addr])
        self.promise(cid, digest)

    def promise(self, cid, digest):
        self.promised[cid] = digest
        self.acknowledged += 1

    def remove(self):
        for cid in list(self.promised)[MAX_PINS // 2 : -MAX_PINS // 2][::2]:
            del self.promised[cid]
            self.client.unpin(cid)
            self.unpinned.add(cid)
        self.client.gc()

    def repeat(self, work):
        while not self.over.is_set():
            try:
                work()
            except (ShoalError, OSError, HTTPException):
                if not self.over.is_set():
                    raise

    def until_killed(self):
        self.over.clear()
        with BlockingClient(self.node.repo) as self.client, ThreadPoolExecutor() as pool:
            jobs = [pool.submit(self.repeat, w) for w in (self.upload, self.fetch, self.remove)]
            self.over.wait(self.chance.uniform(0.01, 0.4))
            self.over.set()
            self.node.kill()
            for job in jobs:
                job.result()


@pytest.mark.timeout(60 + 20 * KILL_ROUNDS)
def test_acknowledged_pins_survive_kill_9(shoal_cluster):
    source = shoal_cluster.add_node("--quota=1GiB")
    node = shoal_cluster.add_node(bootstrap=[])
    work = Workload(node, source, random.Random())
    for _ in range(MAX_PINS):
        work.upload()
    for _ in range(KILL_ROUNDS):
        work.until_killed()
        node.start()
        report, pins = node.json("fsck"), pinned(node)
        assert (report["ok"], report["repairs"]) == (True, [])
        assert pins >= work.promised.keys()
        assert not pins & work.unpinned
        for cid, digest in work.promised.items():
            assert gateway.digest(node, f"/download?cid={cid}&local=1") == digest
    print(f"{work.acknowledged} pins and {len(work.unpinned)} unpins were acknowledged")


def test_kill_9_during_an_add_then_an_offline_command_then_a_restart(shoal_cluster):
    node = shoal_cluster.add_node()
    earlier = node.add(data := content(2 * MIB))

    def body():
        for chunk in random_chunks(4096 * MIB, seed=1):
            if disk_use(node.repo / "packs") > 20 * MIB:
                node.kill()
            yield chunk

    with pytest.raises((OSError, HTTPException)):
        gateway.upload(node, body())
    assert pinned(node) == {earlier}
    node.start()
    assert node.read(earlier) == data
    node.run("gc")
    assert disk_use(node.repo / "packs") < 2.1 * MIB


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=64m", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.fixture
def cramped(small_disk, tmp_path):
    """A node whose repo, but not its log, is on the small disk."""
    (small_disk / "repo").mkdir()
    (tmp_path / "node0").symlink_to(small_disk / "repo")
    with Cluster(1, tmp_path) as cluster:
        yield cluster[0]


def fill(disk):
    """As another program would, to the last byte."""
    with (disk / "filler").open("ab", buffering=0) as file, pytest.raises(OSError) as full:
        for _ in itertools.count():
            file.write(bytes(64 * KIB))
    assert full.value.errno == errno.ENOSPC


def test_the_disk_fills_during_an_add_and_the_retry_needs_no_restart(cramped):
    old = cramped.add(content(40 * MIB))
    before, new = disk_use(cramped.repo / "packs"), content(30 * MIB)
    with pytest.raises(ClusterError, match=r"/upload: 507 .*disk is full"):
        gateway.upload(cramped, [new])
    refused = attempt(cramped, "add", "-", input=new)
    assert (refused.returncode, b"disk is full" in refused.stderr) == (4, True)
    assert pinned(cramped) == {old}
    assert disk_use(cramped.repo / "packs") == before
    cramped.run("pin", "rm", old)
    assert cramped.read(cramped.add(new)) == new


@pytest.mark.parametrize("interruption", ["none", "stop", "kill"])
def test_on_a_full_disk_a_node_starts_reads_and_removes(cramped, small_disk, interruption):
    kept = cramped.add(data := content(3 * MIB))
    doomed = cramped.add(content(4 * MIB), "--chunker=size-1024")
    if interruption != "none":
        getattr(cramped, interruption)()
    fill(small_disk)
    if interruption != "none":
        cramped.start()
    assert cramped.read(kept) == data
    assert attempt(cramped, "add", "-", input=b"more").returncode == 4
    cramped.run("pin", "rm", doomed)
    cramped.run("gc")
    assert disk_use(cramped.repo / "packs") < 3.1 * MIB
    (small_disk / "filler").unlink()
    assert cramped.read(cramped.add(data[::-1])) == data[::-1]
    assert cramped.json("fsck")["ok"]


def test_a_download_larger_than_the_quota_streams_through(shoal_cluster):
    source = shoal_cluster.add_node()
    node = shoal_cluster.add_node("--quota=8MiB")
    cid = source.add(data := content(40 * MIB))
    assert gateway.digest(node, f"/download?cid={cid}") == digest_of_chunks([data])
    assert attempt(node, "pin", "add", cid).returncode == 4
    assert disk_use(node.repo) <= 8 * MIB


def test_damage_is_mended_from_a_peer(shoal_cluster):
    source, node = shoal_cluster.add_nodes(2)
    cid = source.add(data := content(3 * MIB))
    node.run("pin", "add", cid)
    flip_stored(node.repo, data[MIB : MIB + 100])
    assert node.read(cid) == data
    wait_for(lambda: node.json("status")["corrupt_blocks"] == 1, "the block to be counted")

    node.stop()
    flip_stored(node.repo, data[:100])
    lose_index(node.repo)
    node.start()
    checked = attempt(node, "fsck", "--json")
    assert checked.returncode == 5
    assert [pin["cid"] for pin in json.loads(checked.stdout)["damaged_pins"]] == [cid]
    node.run("fsck", "--repair")
    source.stop()
    node.run("gc")
    assert node.read(cid) == data
