"""What a daemon does and says when it leaves loopback, in a namespace with no way out."""

import subprocess

import pytest

from tests.support.command import environment, words


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], []),
        (["--private"], []),
        (["--listen=/ip4/0.0.0.0/tcp/4001"], ["open to strangers"]),
        (["--http=0.0.0.0:9000"], ["gateway.token"]),
    ],
)
def test_a_daemon_says_when_it_is_open_to_others(tmp_path, flags, said):
    alone = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "-"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*alone, *words(tmp_path, "daemon", "--json", *flags)]
    with subprocess.Popen(command, env=environment(), **pipes) as daemon:
        ready = daemon.stdout.readline()
        daemon.terminate()
        log = daemon.stderr.read()
    assert "/tcp/4001/p2p/" in ready and ":9000" in ready
    assert [text for text in ("open to strangers", "gateway.token") if text in log] == said
