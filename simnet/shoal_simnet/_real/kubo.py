"""A Kubo daemon that listens on loopback and can dial nothing else."""

import json
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from shoal_simnet._real.process import LOOPBACK, ClusterError, Command, Daemon, Machine

_ALL_BUT_LOOPBACK = [
    *(
        f"/ip4/{first}.0.0.0/ipcidr/{bits}"
        for first, bits in [(0, 2), (64, 3), (96, 4), (112, 5), (120, 6), (124, 7), (126, 8)]
    ),
    "/ip4/128.0.0.0/ipcidr/1",
    "/ip6/::/ipcidr/0",
]
# These settings add to Kubo's `test` profile, which already turns off bootstrappers, AutoConf,
# AutoTLS, mDNS and UPnP.
_ISOLATION = {"Routing.Type": "dht", "HTTPRetrieval.Enabled": False}


def find_kubo() -> Path:
    given = os.environ.get("SHOAL_KUBO")
    for name in [given] if given else [".peers/ipfs", "ipfs"]:
        if found := shutil.which(name):
            return Path(found).absolute()
    raise ClusterError("Kubo was not found. Set SHOAL_KUBO to the path of its `ipfs` program")


def swarm_key_file(key: bytes) -> str:
    return f"/key/swarm/psk/1.0.0/\n/base16/\n{key.hex()}\n"


def ipfs_command(api: str, *args: object, machine: Machine = LOOPBACK) -> Command:
    """The `ipfs` command as a client of the API at this URL. It has no repo to fall back on."""
    url = urlsplit(api)
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("IPFS_", "LIBP2P_"))}
    env = {**inherited, "IPFS_PATH": "/nonexistent", "IPFS_TELEMETRY": "off"}
    address = f"--api=/ip4/{url.hostname}/tcp/{url.port}"
    return Command(*machine.prefix, find_kubo(), address, *args, env=env)


class KuboProcess(Daemon):
    """`config` takes dotted keys, such as {"Routing.Type": "dhtserver"}."""

    def __init__(
        self,
        repo: Path,
        *,
        bootstrap: Sequence[str] = (),
        config: Mapping[str, Any] | None = None,
        profiles: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        swarm_key: bytes | None = None,
        machine: Machine = LOOPBACK,
    ) -> None:
        super().__init__(repo, machine)
        self._program = find_kubo()
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("IPFS_", "LIBP2P_"))}
        self._env = {**inherited, "IPFS_PATH": str(repo), "IPFS_TELEMETRY": "off", **(env or {})}
        repo.mkdir(parents=True, exist_ok=True)
        if not (repo / "config").exists():
            self.run("init", "--empty-repo", f"--profile={','.join([*profiles, 'test'])}")
        network = {
            "Addresses.Swarm": [f"/ip4/{machine.ip}/tcp/0"],
            "Swarm.AddrFilters": _ALL_BUT_LOOPBACK if machine == LOOPBACK else [],
            "Bootstrap": list(map(str, bootstrap)),
        }
        self._configure({**_ISOLATION, **network, **(config or {})})
        if swarm_key is not None:
            (repo / "swarm.key").write_text(swarm_key_file(swarm_key))

    def start(self) -> None:
        """Start the daemon and wait until it is ready.

        Its identity and content survive a restart, but it picks new ports.
        """
        self._spawn(self.command("daemon"))
        self._await_output("Daemon is ready")
        identity = json.loads(self.run("id"))
        self.peer_id = identity["ID"]
        self.addr = next(iter(identity["Addresses"] or ()), "")
        self.api = "http://127.0.0.1:" + (self.repo / "api").read_text().rpartition("/")[2].strip()
        gateway = self.repo / "gateway"
        self.http = gateway.read_text().strip() if gateway.exists() else ""

    def add(self, content: bytes | Path, *flags: str) -> str:
        recursive = [] if isinstance(content, bytes) else ["-r"]
        return super().add(content, "-Q", *recursive, *flags)

    def command(self, *args: object) -> Command:
        return Command(*self.machine.prefix, self._program, *args, env=self._env)

    def _configure(self, settings: Mapping[str, Any]) -> None:
        path = self.repo / "config"
        config = json.loads(path.read_text())
        for dotted, value in settings.items():
            *sections, name = dotted.split(".")
            section = config
            for word in sections:
                if isinstance(section, list):
                    section = section[int(word)]
                else:
                    section[word] = section.get(word) or {}
                    section = section[word]
            section[name] = value
        path.write_text(json.dumps(config, indent=2))
