"""An OpenSSH server with throw-away keys, which reads none of the machine's ssh settings."""

import getpass
import os
import shlex
import socket
from pathlib import Path

from shoal_simnet._real.process import LOOPBACK, ClusterError, Command, Machine, Process, wait_for
from shoal_simnet._real.tools import require_tool

CIPHER = "aes128-gcm@openssh.com"
"""OpenSSH's fastest cipher on a processor with AES instructions."""
KEY_EXCHANGE = "curve25519-sha256"
"""The default, a post-quantum exchange, adds over a tenth of a second to each connection."""
_PRIVILEGE_SEPARATION_FOLDER = Path("/run/sshd")


class SshServer(Process):
    """Lets the current user log in as `host`, for a client that has `-F client_config`."""

    host = "sender"

    def __init__(self, folder: Path, machine: Machine = LOOPBACK) -> None:
        super().__init__(folder, machine)
        self.client_config = folder / "client_config"
        self.remote_shell = shlex.join(["ssh", "-F", str(self.client_config)])
        """The value for rsync's `-e`."""

    def start(self) -> None:
        sshd = require_tool("sshd")
        require_tool("ssh")
        if self.machine.prefix and os.geteuid():
            raise ClusterError("sshd cannot run in a user namespace. Try again as root")
        self.repo.mkdir(parents=True)
        if os.geteuid() == 0:  # Debian makes this folder only when it starts its own sshd.
            _PRIVILEGE_SEPARATION_FOLDER.mkdir(mode=0o755, exist_ok=True)
        for name in ("host_key", "user_key"):
            Command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.repo / name).run()
        port = _free_port()
        self._write_client_config(port)
        config = self._write_server_config(port)
        self._spawn(Command(*self.machine.prefix, sshd, "-D", "-e", "-f", config))
        self._await_output("Server listening", stderr=True)

    def await_sessions_ended(self) -> None:
        """Wait for the sessions' processes to end. Only then does their CPU time count as ours."""
        children = Path(f"/proc/{self.pid}/task/{self.pid}/children")
        wait_for(lambda: not children.read_text(), "sshd's sessions to end")

    def _write_server_config(self, port: int) -> Path:
        settings = {
            "ListenAddress": f"{self.machine.ip}:{port}",
            "HostKey": f'"{self.repo}/host_key"',
            "AuthorizedKeysFile": f'"{self.repo}/user_key.pub"',
            "AuthenticationMethods": "publickey",
            "PidFile": "none",
            "StrictModes": "no",  # The keys are below a folder that everyone can write to.
            "Subsystem": "sftp internal-sftp",
            # The user's start-up files would slow every login.
            "PermitUserRC": "no",
            "SetEnv": f'"HOME={self.repo}"',
        }
        return _write_config(self.repo / "server_config", settings)

    def _write_client_config(self, port: int) -> None:
        known_hosts = self.repo / "known_hosts"
        known_hosts.write_text(f"{self.host} {(self.repo / 'host_key.pub').read_text()}")
        settings = {
            "HostName": self.machine.ip,
            "Port": str(port),
            "User": getpass.getuser(),
            "HostKeyAlias": self.host,
            "UserKnownHostsFile": f'"{known_hosts}"',
            "IdentityFile": f'"{self.repo}/user_key"',
            "IdentityAgent": "none",
            "BatchMode": "yes",
            "Ciphers": CIPHER,
            "KexAlgorithms": KEY_EXCHANGE,
        }
        _write_config(self.client_config, settings)


def _write_config(path: Path, settings: dict[str, str]) -> Path:
    path.write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    return path


def _free_port() -> int:
    """sshd cannot choose a port itself."""
    with socket.create_server((LOOPBACK.ip, 0)) as probe:
        return int(probe.getsockname()[1])
