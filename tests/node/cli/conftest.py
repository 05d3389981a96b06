import pytest

from shoal_simnet import Cluster


@pytest.fixture(scope="package")
def pair():
    """Two connected daemons, shared by the tests that leave them running."""
    with Cluster(2) as cluster:
        yield cluster
