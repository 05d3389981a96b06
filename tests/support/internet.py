"""Real processes on servers and in homes, in network namespaces with no route out."""

import json
import subprocess
from itertools import count

import pytest

from shoal_simnet._real.homes import NetnsInternet
from shoal_simnet._real.kubo import KuboProcess
from shoal_simnet._real.shoal import RelayProcess, ShareProcess, ShoalProcess

EVERYWHERE = "/ip4/0.0.0.0/tcp/4001"


class Internet(NetnsInternet):
    """Starts processes, and kills them when it ends."""

    def __init__(self, folder, **options):
        super().__init__(**options)
        self._folders = (folder / f"process{n}" for n in count())

    def relay(self, *flags):
        return self._start(RelayProcess(next(self._folders), self.machine(), flags))

    def shoal(self, machine, *flags, **settings):
        env = {f"SHOAL_{name.upper()}": str(value) for name, value in settings.items()}
        options = {"flags": flags, "env": env, "machine": machine, "listen": EVERYWHERE}
        return self._start(ShoalProcess(next(self._folders), **options))

    def member(self, machine, inviter, *flags, **settings):
        return self.shoal(machine, f"--join={invite_of(inviter)}", *flags, **settings)

    def share(self, machine, path, *flags):
        return self._start(ShareProcess(next(self._folders), path, flags, machine))

    def kubo(self, machine, config=None, **options):
        config = {"Addresses.Swarm": [EVERYWHERE], **(config or {})}
        return self._start(
            KuboProcess(next(self._folders), config=config, machine=machine, **options)
        )

    def _start(self, process):
        self._exit.callback(process.kill)
        process.start()
        return process


@pytest.fixture
def internet(tmp_path):
    with Internet(tmp_path) as made:
        yield made


def invite_of(node):
    return node.json("invite")["invite"]


def path_to(node, other):
    """What `shoal peers` says of the other node, or None."""
    return next((it for it in node.json("peers")["peers"] if it["id"] == other.peer_id), None)


def is_direct(node, other):
    return (path := path_to(node, other)) and not path["relayed"]


def circuits_of(node):
    addrs = (
        node.json("id")["addrs"] if isinstance(node, ShoalProcess) else kubo_id(node)["Addresses"]
    )
    return [addr for addr in addrs or () if "/p2p-circuit" in addr]


def kubo_id(kubo):
    return json.loads(kubo.run("id"))


def checks_of(node, name):
    """What `shoal doctor` says under that name, whatever its exit code."""
    command = node.command("doctor", "--json")
    done = subprocess.run(command.words, env=command.env, capture_output=True)
    return [check for check in json.loads(done.stdout)["checks"] if check["name"] == name]
