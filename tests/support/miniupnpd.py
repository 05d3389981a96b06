"""A home router that runs Debian's miniupnpd, and daemons behind it, in network namespaces."""

import json
import os
import re
import sys

from shoal_simnet._real.process import Command, Process, wait_for
from shoal_simnet._real.shoal import ShoalProcess

LAN_IP = "192.168.1.254"
EXTERNAL_IP = "11.0.0.2"
"""miniupnpd maps nothing for a reserved address. The namespaces have no route to the real one."""

_ONLY = {
    "all": ["enable_natpmp=yes"],
    "PCP": ["enable_natpmp=yes", "enable_upnp=no"],
    "NAT-PMP": ["enable_natpmp=yes", "enable_upnp=no"],
    "UPnP 1": ["force_igd_desc_v1=yes"],
    "UPnP 2": [],
}
# One setting turns on both PCP and NAT-PMP, so the firewall tells them apart by their version.
_DROPPED = {
    "NAT-PMP": "udp dport 5351 @th,64,8 2 drop",
    # Like an old router, this one ignores port 5351 and searches that are not multicast.
    "UPnP 1": f"ip daddr {LAN_IP} udp dport {{ 1900, 5351 }} drop",
}


class MiniUpnpd(Process):
    """`speaks` is a key of _ONLY. `config` has further lines for miniupnpd.conf."""

    def __init__(self, folder, world, internet, lan, speaks, *config, external_ip=EXTERNAL_IP):
        super().__init__(folder)
        self.host = world.machine()
        self._lan = self.host.plug(lan, f"{LAN_IP}/24")
        self.wan = self.host.plug(internet, f"{external_ip}/24")
        self._config = [*_ONLY[speaks], *config]
        self.host.sysctl("net/ipv4/ip_forward", 1)
        self.host.nft(f"""
            table inet filter {{
                counter asked {{}}
                chain miniupnpd {{}}
                chain prerouting_miniupnpd {{}}
                chain postrouting_miniupnpd {{}}
                chain input {{
                    type filter hook input priority 0
                    udp dport {{ 1900, 5351 }} iifname {self._lan} ip saddr != {LAN_IP} \
                        counter name asked
                    {_DROPPED.get(speaks, "")}
                }}
                chain forward {{
                    type filter hook forward priority 0; policy drop
                    iifname {self._lan} accept
                    ct state established,related accept
                    jump miniupnpd
                }}
                chain prerouting {{
                    type nat hook prerouting priority -100
                    jump prerouting_miniupnpd
                }}
                chain postrouting {{
                    type nat hook postrouting priority 100
                    jump postrouting_miniupnpd
                    oifname {self.wan} masquerade
                }}
            }}
        """)

    def start(self):
        self.repo.mkdir(exist_ok=True)
        config, pid_file = self.repo / "miniupnpd.conf", self.repo / "pid"
        pid_file.unlink(missing_ok=True)
        lines = [
            f"ext_ifname={self.wan}",
            f"listening_ip={self._lan}",
            "ipv6_disable=yes",
            "min_lifetime=1",
            f"minissdpdsocket={self.repo / 'no-minissdpd'}",
            "uuid=00000000-0000-4000-8000-000000000001",
        ]
        config.write_text("\n".join([*lines, *self._config, ""]))
        self._spawn(self.host.inside(Command("miniupnpd", "-d", "-f", config, "-P", pid_file)))
        wait_for(self._listens, "miniupnpd to listen")

    def reboot(self):
        """It forgets its mappings, and serves UPnP on another port."""
        self.kill()
        self.host.nft("flush chain inet filter miniupnpd")
        self.host.nft("flush chain inet filter prerouting_miniupnpd")
        self.start()

    def mappings(self):
        """What the kernel really forwards, as {external port: "IP:PORT"}."""
        rules = self.host.run("nft", "-n", "list", "chain", "inet filter prerouting_miniupnpd")
        found = re.findall(r"dport (\d+).* to ([\d.]+:\d+)", rules.decode())
        return {int(port): destination for port, destination in found}

    def _listens(self):
        self.require_running()
        port = ":5351" if "enable_natpmp=yes" in self._config else ":1900"
        return port in self.host.run("ss", "-uln").decode()


class HomeDaemon(ShoalProcess):
    """`shoal daemon --private`, on port 4001. It can be made to ask for a short lease."""

    def __init__(self, folder, host, *flags, lease_seconds=None):
        super().__init__(folder)
        self.host, self._given, self._lease_seconds = host, flags, lease_seconds

    def command(self, *args):
        return self.host.inside(super().command(*args))

    def start(self):
        program = "from shoal.__main__ import main; main()"
        if self._lease_seconds:
            shorten = f"forwarding.LEASE_SECONDS = {self._lease_seconds}"
            program = f"from shoal._nat.port_mapping import forwarding; {shorten}; {program}"
        words = "--repo", self.repo, "daemon", "--json", "--private", "--http=127.0.0.1:0"
        env = {name: text for name, text in os.environ.items() if not name.startswith("SHOAL_")}
        command = Command(sys.executable, "-c", program, *words, *self._given, env=env)
        self._spawn(self.host.inside(command))
        self.peer_id = json.loads(self._await_output("}\n"))["peer_id"]

    def advertised(self):
        """The addresses that it tells peers, other than the machine's own, as "IP:PORT"."""
        parts = [addr.split("/") for addr in self.json("id")["addrs"]]
        return [f"{it[2]}:{it[4]}" for it in parts if not it[2].startswith(("127.", "192.168.1."))]
