"""What a daemon does and says when it leaves loopback, in a namespace with no way out."""

import subprocess

import pytest

from shoal_simnet._real import ClusterError, NetnsLan
from shoal_simnet._real.kubo import ipfs_command
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import ShoalProcess
from tests.support.command import environment, words

TOKENS = ("api", "gateway")


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ([], []),
        (["--private"], []),
        (["--listen=/ip4/0.0.0.0/tcp/4001"], ["open to strangers"]),
        (["--http=0.0.0.0:9000"], ["gateway.token"]),
        (["--api=127.0.0.1:5001"], []),
        (["--api=0.0.0.0:5001"], ["api.token"]),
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
    warnings = ("open to strangers", "gateway.token", "api.token")
    assert [text for text in warnings if text in log] == said


def test_the_rpc_api_needs_its_token_off_loopback(tmp_path):
    with NetnsLan() as lan:
        server, client = lan.machine(), lan.machine()
        daemon = ShoalProcess(tmp_path / "repo", flags=[f"--api={server.ip}:0"], machine=server)
        with started(daemon):
            cid = daemon.add(b"for the token's holder")

            def cat(machine, *flags):
                return ipfs_command(daemon.api, *flags, "cat", cid, machine=machine).run()

            token, other = ((daemon.repo / f"{n}.token").read_text().strip() for n in TOKENS)
            assert cat(client, f"--api-auth=bearer:{token}") == b"for the token's holder"
            for attempt in ([client], [server], [client, f"--api-auth=bearer:{other}"]):
                with pytest.raises(ClusterError, match=r"token in the repo's api\.token"):
                    cat(*attempt)
