"""A LAN of network namespaces with no route out, whose links can be cut and slowed.

Each machine is a namespace. One more namespace, the hub, holds two bridges, and each machine is
plugged into one of them. A partition moves some machines to the second bridge.

A `cat` process keeps each namespace alive. It exits when this process does, so nothing is left
behind. This needs Linux, util-linux and iproute2, and root or unprivileged user namespaces.
"""

import ipaddress
import os
import subprocess
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from shoal_simnet._real.cluster import Cluster
from shoal_simnet._real.process import ClusterError, Command, Machine
from shoal_simnet._real.tools import require_tool

_MAIN, _CUT_OFF = "joined", "apart"  # The names of the two bridges.


class NetnsLan:
    """`rate` limits each machine's link, in bytes a second each way."""

    def __init__(self, rate: int | None = None, network: str = "10.99.0.0/16") -> None:
        self._network = ipaddress.IPv4Network(network)
        self._pids: dict[tuple[str, ...], int] = {}
        self._rate = rate
        self._ports: dict[Machine, str] = {}
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        require_tool("ip")
        with ExitStack() as on_failure:
            on_failure.push(self)
            user = ("--user", "--map-root-user") if os.geteuid() else ()
            self.hub = _nsenter(self._new_namespace("unshare", *user, "--net"))
            """The words to put before a command so that it runs in the hub."""
            ip_batch(
                self.hub, *(f"link add name {name} up type bridge" for name in (_MAIN, _CUT_OFF))
            )
            on_failure.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def machine(self) -> Machine:
        pid, prefix = self.new_namespace()
        machine = Machine(str(self._network[len(self._ports) + 1]), prefix)
        port = self._ports[machine] = f"port{len(self._ports)}"
        ip_batch(
            self.hub,
            f"link add name {port} type veth peer name eth0 netns {pid}",
            f"link set dev {port} master {_MAIN} up",
        )
        ip_batch(
            machine.prefix,
            f"address add {machine.ip}/{self._network.prefixlen} dev eth0",
            "link set dev eth0 up",
            "link set dev lo up",
        )
        if self._rate:
            bucket = f"root tbf rate {self._rate}bps burst 128kb latency 50ms".split()
            for prefix, device in ((self.hub, port), (machine.prefix, "eth0")):
                Command(*prefix, "tc", "qdisc", "add", "dev", device, *bucket).run()
        return machine

    def new_namespace(self) -> tuple[int, tuple[str, ...]]:
        """One with no link yet: the ID of the process that holds it, and its command prefix."""
        pid = self._new_namespace(*self.hub, "unshare", "--net")
        self._pids[prefix := _nsenter(pid)] = pid
        return pid, prefix

    def pid_of(self, machine: Machine) -> int:
        return self._pids[machine.prefix]

    def partition(self, side: Collection[Machine]) -> None:
        """Drop all traffic between `side` and the other machines. Pass no machines to heal."""
        bridges = {port: _CUT_OFF if each in side else _MAIN for each, port in self._ports.items()}
        ip_batch(
            self.hub, *(f"link set dev {port} master {name}" for port, name in bridges.items())
        )

    def add_taps(self) -> list[str]:
        """Give each side of a partition a tap device in the hub, and return the devices' names."""
        taps = {f"tap-{bridge}": bridge for bridge in (_MAIN, _CUT_OFF)}
        for tap, bridge in taps.items():
            ip_batch(
                self.hub,
                f"tuntap add name {tap} mode tap",
                f"link set dev {tap} master {bridge} up",
            )
        return list(taps)

    def _new_namespace(self, *unshare: str) -> int:
        """Make a namespace, and return the ID of the process that keeps it alive."""
        pipe = subprocess.PIPE
        words = [*unshare, "sh", "-c", "echo; exec cat"]
        holder = subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=pipe)
        self._exit.enter_context(holder)
        assert holder.stdout and holder.stderr
        if not holder.stdout.readline():
            message = holder.stderr.read().decode(errors="replace").strip()
            raise ClusterError(f"cannot make a network namespace: {message}. Try again as root")
        return holder.pid


class NetnsCluster(Cluster):
    """A cluster with one machine per node. A gateway listens only on its machine's loopback."""

    def __init__(self, lan: NetnsLan, size: int = 0, folder: Path | None = None) -> None:
        super().__init__(size, folder)
        self._lan = lan

    def _new_machine(self) -> Machine:
        return self._lan.machine()


def _nsenter(pid: int) -> tuple[str, ...]:
    """The prefix that runs a command in the namespace of process `pid`."""
    user = ("--user", "--preserve-credentials") if os.geteuid() else ()
    return ("nsenter", f"--target={pid}", *user, "--net")


def ip_batch(prefix: tuple[str, ...], *lines: str) -> None:
    Command(*prefix, "ip", "-batch", "-").run(input="\n".join([*lines, ""]).encode())
