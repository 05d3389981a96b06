"""The public API for clusters of real processes."""

import pytest

from shoal_simnet import Cluster, ClusterError


def test_a_killed_node_comes_back_with_its_identity_ports_and_content(shoal_cluster):
    first, second = shoal_cluster.add_nodes(2)
    cid, before = first.add(b"outlives kill -9"), (first.addr, first.http)
    first.kill()
    assert not first.running
    first.start()
    assert (first.addr, first.http) == before
    assert second.read(cid) == b"outlives kill -9"
    with pytest.raises(ClusterError, match="running already"):
        first.start()
    with pytest.raises(ClusterError, match=r"exited with 2: .*not a CID"):
        first.read("nonsense")


def test_a_node_that_cannot_start_says_why_and_the_rest_are_cleaned_up():
    with pytest.raises(ClusterError, match="--no-such-flag"), Cluster(1) as cluster:
        cluster.add_node("--no-such-flag")
    assert not cluster[0].running and not cluster.folder.exists()


def test_the_users_own_settings_never_reach_a_node(shoal_cluster, monkeypatch):
    monkeypatch.setenv("SHOAL_QUOTA", "1GB")
    assert shoal_cluster.add_node().json("status")["quota_bytes"] is None
    given = shoal_cluster.add_node(env={"SHOAL_QUOTA": "2GB"})
    assert given.json("status")["quota_bytes"] == 2_000_000_000


def test_a_missing_kubo_is_a_clear_error(shoal_cluster, monkeypatch):
    monkeypatch.setenv("SHOAL_KUBO", "/no/such/ipfs")
    with pytest.raises(ClusterError, match="Set SHOAL_KUBO"):
        shoal_cluster.add_kubo()
