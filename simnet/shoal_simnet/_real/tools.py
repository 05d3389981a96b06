"""Finds the programs that simnet runs but does not install."""

import shutil

from shoal_simnet._real.process import ClusterError

INSTALL_COMMANDS = {
    "curl": "apt-get install curl",
    "go": "apt-get install golang-go",
    "ip": "apt-get install iproute2",
    "nft": "apt-get install nftables",
    "rsync": "apt-get install rsync",
    "scp": "apt-get install openssh-client",
    "sendme": "cargo install sendme --version 0.37.1 --locked",
    "ssh": "apt-get install openssh-client",
    "sshd": "apt-get install openssh-server",
    "syncthing": "apt-get install syncthing",
    "vde_plug": "apt-get install vdeplug",
    "wirefilter": "apt-get install vde-wirefilter",
    "wrk": "apt-get install wrk",
}


def require_tool(name: str) -> str:
    """Return the program's path, or raise a ClusterError that says how to install it."""
    # /usr/sbin is not on an ordinary user's path on Debian.
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise ClusterError(f"{name} is not on the path. Install it: {INSTALL_COMMANDS[name]}")
    return path
