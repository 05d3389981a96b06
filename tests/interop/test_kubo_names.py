"""IPNS and private swarms between Shoal and Kubo, on loopback."""

import json
import random

import pytest

from shoal_protocol.wire.pnet import format_swarm_key, parse_swarm_key
from shoal_simnet._real.process import ClusterError, wait_for

CONTENT = random.Random(6).randbytes(3_000_000)


def text(daemon, *args):
    return daemon.run(*args).decode().strip()


def admitted(kubo, peer):
    """Whether `peer` is in one of Kubo's routing tables."""
    return peer.peer_id in text(kubo, "stats", "dht")


@pytest.fixture
def pair(shoal_cluster):
    shoal = shoal_cluster.add_node()
    kubo = shoal_cluster.add_kubo()
    wait_for(lambda: admitted(kubo, shoal), "Kubo to admit Shoal")
    return shoal, kubo


def test_kubo_holds_checks_and_follows_shoals_names(pair):
    shoal, kubo = pair
    for sequence, content in enumerate([b"first", b"second"]):
        cid = shoal.add(content)
        published = shoal.json("name", "publish", cid)
        assert (published["sequence"], published["peers"]) == (sequence, 1)
    name = f"/ipns/{published['name']}"
    assert kubo.read(name) == b"second"
    shoal.kill()
    assert text(kubo, "name", "resolve", "--nocache", name) == f"/ipfs/{cid}"
    record = kubo.run("routing", "get", name)
    report = json.loads(kubo.run("name", "inspect", "--enc=json", f"--verify={name}", input=record))
    assert report["Validation"]["Valid"]
    assert report["Entry"]["Sequence"] == 1


def test_shoal_holds_and_follows_kubos_names_of_either_key_type(pair):
    shoal, kubo = pair
    names = {"self": None, "old": None}
    kubo.run("key", "gen", "--type=rsa", "--size=2048", "old")
    for content in (b"first", b"second"):
        cid = kubo.add(content)
        for key in names:
            names[key] = text(kubo, "name", "publish", "-Q", f"--key={key}", cid)
    assert shoal.read(f"/ipns/{names['self']}") == b"second"
    kubo.kill()
    for name in names.values():
        assert shoal.json("name", "resolve", name)["value"] == f"/ipfs/{cid}"


def test_a_key_moves_between_them_and_the_name_moves_on(pair, tmp_path):
    shoal, kubo = pair
    name = text(kubo, "key", "gen", "site")
    for content in (b"one", b"two"):
        kubo.run("name", "publish", "--key=site", kubo.add(content))
    kubo.run("key", "export", "site", "--format=pem-pkcs8-cleartext", "-o", tmp_path / "site.pem")
    assert shoal.json("key", "import", "site", tmp_path / "site.pem")["name"] == name
    cid = shoal.add(b"three")
    assert shoal.json("name", "publish", "--key=site", cid)["sequence"] == 2
    assert text(kubo, "name", "resolve", "--nocache", name) == f"/ipfs/{cid}"

    name = shoal.json("key", "gen", "blog")["name"]
    shoal.run("key", "export", "blog", "-o", tmp_path / "blog.key")
    assert text(kubo, "key", "import", "blog", tmp_path / "blog.key") == name


def test_a_private_swarm_carries_files_whichever_side_dials(shoal_cluster, tmp_path):
    founder = shoal_cluster.add_node("--private")
    key = parse_swarm_key((founder.repo / "swarm.key").read_bytes())
    kubo = shoal_cluster.add_kubo(bootstrap=[founder], swarm_key=key)
    assert kubo.read(founder.add(CONTENT)) == CONTENT

    founder.kill()
    saved_on_windows = format_swarm_key(key).decode().replace("\n", "\r\n").encode("utf-16")
    (tmp_path / "swarm.key").write_bytes(saved_on_windows)
    joiner = shoal_cluster.add_node(f"--swarm-key={tmp_path / 'swarm.key'}", bootstrap=[kubo])
    assert joiner.read(kubo.add(CONTENT[::-1])) == CONTENT[::-1]


def test_a_wrong_or_missing_key_is_reported_as_a_likely_mismatch(shoal_cluster):
    private_kubo = shoal_cluster.add_kubo(bootstrap=[], swarm_key=bytes(32))
    open_kubo = shoal_cluster.add_kubo(bootstrap=[])
    private = shoal_cluster.add_node("--private", bootstrap=[])
    keyless = shoal_cluster.add_node(bootstrap=[])
    for caller, called in [
        (private, private_kubo),
        (private, open_kubo),
        (keyless, private_kubo),
        (keyless, private),
        (private, keyless),
    ]:
        with pytest.raises(ClusterError, match="likely a swarm key mismatch"):
            caller.run("connect", called.addr)
    with pytest.raises(ClusterError):
        private_kubo.run("swarm", "connect", private.addr)
    assert "likely a swarm key mismatch" in private.log()
    assert private.json("peers")["peers"] == []
