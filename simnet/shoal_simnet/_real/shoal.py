"""A Shoal daemon on loopback."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from shoal_simnet._real.process import LOOPBACK, Command, Daemon, Machine


class ShoalProcess(Daemon):
    """`flags` go to `shoal daemon`. The daemon sees no SHOAL_* variable but those in `env`."""

    def __init__(
        self,
        repo: Path,
        *,
        bootstrap: Sequence[str] = (),
        flags: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
        machine: Machine = LOOPBACK,
    ) -> None:
        super().__init__(repo, machine)
        self._flags = [*(f"--bootstrap={addr}" for addr in bootstrap), *flags]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("SHOAL_")}
        self._env = {**inherited, **(env or {})}
        self._listen = f"/ip4/{machine.ip}/tcp/0"
        self._gateway = "127.0.0.1:0"

    def start(self) -> None:
        """Start the daemon and wait until it is ready.

        Its identity, content and ports survive a restart.
        """
        ports = f"--listen={self._listen}", f"--http={self._gateway}"
        self._spawn(self.command("daemon", "--json", *ports, *self._flags))
        ready = json.loads(self._await_output("peer_id"))
        self.peer_id, self.addr, self.http = ready["peer_id"], ready["addrs"][0], ready["http"]
        self._listen = self.addr.partition("/p2p/")[0]
        self._gateway = urlsplit(self.http).netloc

    def command(self, *args: object) -> Command:
        program = (*self.machine.prefix, sys.executable, "-m", "shoal")
        return Command(*program, "--repo", self.repo, *args, env=self._env)

    def json(self, *args: object) -> Any:
        """What `shoal ARGS --json` reports."""
        return json.loads(self.run(*args, "--json"))
