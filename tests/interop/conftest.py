import asyncio

import pytest

from shoal_simnet._real.kubo import KuboProcess
from tests.support.internet import internet  # noqa: F401


@pytest.fixture
def make_kubo(tmp_path):
    """Makes loopback-only Kubo nodes, which end with the test. Options as for KuboProcess."""
    made = []

    def make(*, start=True, **options):
        kubo = KuboProcess(tmp_path / f"kubo{len(made)}", **options)
        made.append(kubo)
        if start:
            kubo.start()
        return kubo

    yield make
    for kubo in made:
        kubo.kill()


@pytest.fixture
def start_kubo(make_kubo):
    """As `make_kubo`, for tests whose own event loop must answer Kubo meanwhile."""
    return lambda **options: asyncio.to_thread(make_kubo, **options)
