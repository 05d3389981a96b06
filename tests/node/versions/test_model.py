"""tests/interop/test_pull_kills.py runs the same model for longer, and with kills."""

import random

import pytest

import shoal
from shoal.errors import Conflict
from tests.support.nodes import LOOPBACK
from tests.support.pull_model import play


@pytest.mark.filterwarnings("ignore::shoal.errors.ShoalWarning")
def test_random_edits_on_both_sides_never_lose_a_byte_of_the_users(tmp_path):
    with (
        shoal.BlockingNode(tmp_path / "a", listen=[LOOPBACK]) as author,
        shoal.BlockingNode(tmp_path / "b", listen=[], bootstrap=author.addrs) as reader,
    ):

        def pull(path, force):
            try:
                return reader.pull("source", path, force=force)
            except Conflict:
                return False

        counts = play(random.Random(1), tmp_path, 25, author.publish, pull)
    assert counts["done"] > 15 and counts["conflict"] > 1
