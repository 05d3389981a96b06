"""Shoal's command, its daemon, and the commands that stay in the foreground."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from shoal_simnet._real.process import LOOPBACK, Command, Daemon, Machine, Process

FIRST_VERSION_SECONDS = 600.0


def shoal_command(
    machine: Machine, repo: Path, *args: object, env: Mapping[str, str] | None = None
) -> Command:
    """A `shoal` command that sees no SHOAL_* variable but those in `env`."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("SHOAL_")}
    program = (*machine.prefix, sys.executable, "-m", "shoal")
    return Command(*program, "--repo", repo, *args, env={**inherited, **(env or {})})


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
        listen: str | None = None,
    ) -> None:
        super().__init__(repo, machine)
        self._flags = [*(f"--bootstrap={addr}" for addr in bootstrap), *flags]
        self._env = dict(env or {})
        self._keeps_listen = listen is not None
        self._listen = listen or f"/ip4/{machine.ip}/tcp/0"
        self._gateway = "127.0.0.1:0"

    def start(self) -> None:
        """Start the daemon and wait until it is ready.

        Its identity, content and ports survive a restart.
        """
        ports = f"--listen={self._listen}", f"--http={self._gateway}"
        self._spawn(self.command("daemon", "--json", *ports, *self._flags))
        ready = json.loads(self._await_output("peer_id"))
        self.peer_id, self.addr, self.http = ready["peer_id"], ready["addrs"][0], ready["http"]
        self.api = ready.get("api") or ""
        if not self._keeps_listen:
            self._listen = self.addr.partition("/p2p/")[0]
        self._gateway = urlsplit(self.http).netloc

    def command(self, *args: object) -> Command:
        return shoal_command(self.machine, self.repo, *args, env=self._env)

    def json(self, *args: object) -> Any:
        """What `shoal ARGS --json` reports."""
        return json.loads(self.run(*args, "--json"))


class ShareProcess(Process):
    """`shoal share` of one path. Its throw-away repo goes into `folder`."""

    cid: str
    invite: str
    pasted: str
    """The command that it prints for the receiver."""

    def __init__(
        self, folder: Path, original: Path, flags: Sequence[str] = (), machine: Machine = LOOPBACK
    ) -> None:
        super().__init__(folder, machine)
        self._arguments = (original, *flags)

    def start(self) -> None:
        self.repo.mkdir(parents=True)
        words = ("share", *self._arguments, "--json", f"--listen=/ip4/{self.machine.ip}/tcp/0")
        self._spawn(shoal_command(self.machine, self.repo, *words, env={"TMPDIR": str(self.repo)}))
        ready = json.loads(self._await_output("invite"))
        self.cid, self.invite, self.pasted = ready["cid"], ready["invite"], ready["command"]


class RelayProcess(Process):
    """`shoal relay`. Its port, and so its string, survive a restart."""

    string: str
    addr: str

    def __init__(self, repo: Path, machine: Machine = LOOPBACK, flags: Sequence[str] = ()) -> None:
        super().__init__(repo, machine)
        self._flags, self._listen = flags, f"/ip4/{machine.ip}/tcp/0"

    def start(self) -> None:
        words = "relay", "--json", f"--listen={self._listen}", *self._flags
        self._spawn(shoal_command(self.machine, self.repo, *words))
        ready = json.loads(self._await_output("relay"))
        self.string, self.addr = ready["relay"], ready["addrs"][-1]
        self._listen = self.addr.partition("/p2p/")[0]


class VersionsProcess(Process):
    """`shoal publish --watch` or `shoal pull --follow`, which prints a line for each version."""

    def __init__(self, daemon: ShoalProcess, subcommand: str, *args: object) -> None:
        super().__init__(daemon.repo.with_name(f"{daemon.repo.name}-{subcommand}"), daemon.machine)
        self._command = daemon.command(subcommand, *args, "--json")

    def start(self) -> None:
        """Start the command, and wait until it has published or pulled the first version."""
        self._spawn(self._command)
        self._await_output("cid", FIRST_VERSION_SECONDS)
