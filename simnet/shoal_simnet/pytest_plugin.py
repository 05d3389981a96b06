"""The `shoal_cluster` fixture. pytest finds it wherever Shoal is installed."""

import shutil
from collections.abc import Iterator

import pytest

from shoal_simnet import Cluster

__all__ = ["shoal_cluster"]


@pytest.fixture
def shoal_cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Cluster]:
    """An empty cluster on loopback. Its nodes end with the test, and only their logs stay."""
    with Cluster(folder=tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster
    for node in cluster.daemons:
        shutil.rmtree(node.repo, ignore_errors=True)
