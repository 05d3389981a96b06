"""Homes behind nftables routers, and servers that all can reach, in namespaces with no route out.

    machine -+- router --+-- server
    machine -+           |
                  (the bridge that stands for the internet)
    machine --- router --+

Every home uses 192.168.1.0/24, as real ones do.
"""

import json
from typing import Literal

from shoal_simnet._real.netns import NetnsLan, ip_batch
from shoal_simnet._real.process import Command, Machine
from shoal_simnet._real.tools import require_tool

INTERNET = "11.0.0.0/24"
"""Documentation ranges would do as well for Shoal, but Kubo does not count them as public."""

RouterKind = Literal["ordinary", "symmetric", "resetting"]
"""An ordinary router keeps ports, and drops what comes unasked. A symmetric one picks a new port
for each connection. A resetting one is ordinary, but answers an unexpected SYN with a reset."""


class NetnsInternet(NetnsLan):
    """`machine` gives a server, with a public address."""

    def __init__(self, network: str = INTERNET) -> None:
        super().__init__(network=network)

    def home(self, kind: RouterKind = "ordinary") -> "Home":
        return Home(self, kind)


class Home:
    def __init__(self, internet: NetnsInternet, kind: RouterKind) -> None:
        self.router = internet.machine()
        self._internet, self._machines = internet, 0
        ip_batch(
            self.router.prefix,
            "link add name lan up type bridge",
            "address add 192.168.1.1/24 dev lan",
        )
        self._run("tee", "/proc/sys/net/ipv4/ip_forward", input="1")
        self._run(
            require_tool("nft"),
            "-f-",
            input=f"""
                table ip router {{
                    chain out {{
                        type nat hook postrouting priority 100
                        oifname eth0 masquerade {"fully-random" if kind == "symmetric" else ""}
                    }}
                    chain unasked {{
                        type filter hook input priority 0
                        iifname eth0 ct state new {"accept" if kind == "resetting" else "drop"}
                    }}
                    chain through {{
                        type filter hook forward priority 0
                        iifname eth0 ct state new drop
                    }}
                }}
            """,
        )

    def machine(self) -> Machine:
        """The first has the address 192.168.1.2."""
        pid, prefix = self._internet.new_namespace()
        machine = Machine(f"192.168.1.{self._machines + 2}", prefix)
        ip_batch(prefix, "link set dev lo up")
        self._plug(machine, pid)
        return machine

    def move_in(self, machine: Machine, ip: str) -> None:
        """Unplug a machine from its home, and plug it in here with this address."""
        ip_batch(machine.prefix, "link delete dev eth0")
        self._plug(machine._replace(ip=ip), self._internet.pid_of(machine))

    def _plug(self, machine: Machine, pid: int) -> None:
        port, self._machines = f"port{self._machines}", self._machines + 1
        ip_batch(
            self.router.prefix,
            f"link add name {port} type veth peer name eth0 netns {pid}",
            f"link set dev {port} master lan up",
        )
        ip_batch(
            machine.prefix,
            f"address add {machine.ip}/24 dev eth0",
            "link set dev eth0 up",
            "route add default via 192.168.1.1",
        )

    def _run(self, *words: str, input: str) -> None:
        Command(*self.router.prefix, *words).run(input=input.encode())


def received_bytes(machine: Machine) -> int:
    """What the kernel has counted on the machine's link. For a router, that is its outer one."""
    listed = Command(*machine.prefix, "ip", "-json", "-stats", "link", "show", "eth0").run()
    return int(json.loads(listed)[0]["stats64"]["rx"]["bytes"])
