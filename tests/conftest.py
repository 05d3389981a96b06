import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support.nodes import make_core  # noqa: F401

pytest.register_assert_rewrite("tests.support.pull_model")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def vectors():
    """The folder of published test vectors."""
    if "SHOAL_VECTORS" not in os.environ:
        pytest.skip("set SHOAL_VECTORS to the folder of published test vectors")
    return Path(os.environ["SHOAL_VECTORS"])
