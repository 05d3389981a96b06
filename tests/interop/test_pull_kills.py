"""Random edits on both sides against a model, with the pulling process killed at random steps.

SHOAL_PULL_SEEDS sets how many runs there are.
"""

import os
import random
import signal
import subprocess
import sys

import pytest

import shoal
from shoal.errors import Conflict
from tests.support.command import environment
from tests.support.nodes import LOOPBACK
from tests.support.pull_model import play, snapshot


@pytest.mark.filterwarnings("ignore::shoal.errors.ShoalWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SHOAL_PULL_SEEDS", "4"))))
def test_no_byte_of_the_users_is_lost_to_edits_and_kills(tmp_path, seed):
    rng, repo, in_place = random.Random(seed), tmp_path / "b", seed % 4 == 3
    with shoal.BlockingNode(tmp_path / "a", listen=[LOOPBACK]) as author:

        def publish(path):
            cid = author.publish(path, in_place=in_place).cid
            if rng.random() < 0.2:
                author.gc()
                with shoal.BlockingNode(tmp_path / f"fresh-{rng.random()}", listen=[]) as fresh:
                    assert fresh.publish(path).cid == cid
                author.get(cid, checked := tmp_path / f"got-{rng.random()}")
                assert snapshot(checked) == snapshot(path)

        def pull(path, force):
            with shoal.BlockingNode(repo, listen=[], bootstrap=author.addrs) as reader:
                if rng.random() < 0.3:
                    reader.gc()
                try:
                    return reader.pull("source", path, force=force)
                except Conflict:
                    return False

        def killed_pull(path):
            dying = [sys.executable, "-m", "tests.support.dying_command", str(rng.randint(1, 11))]
            words = ["--repo", repo, "pull", "source", path, "--from", author.addrs[0]]
            done = subprocess.run([*dying, *words], env=environment(), capture_output=True)
            assert done.returncode in (0, -signal.SIGKILL), done.stderr
            return done.returncode != 0

        counts = play(rng, tmp_path, 50, publish, pull, killed_pull)
    assert min(counts.values()) > 0, counts
