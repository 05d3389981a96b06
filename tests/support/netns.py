"""Machines, switches and routers made of network namespaces. They need root.

Every link is made inside them, so no packet can reach this machine's own network, whatever
addresses a test gives out. A namespace lasts as long as the process that holds it, which ends
when the test's own process does.
"""

import json
import subprocess
from itertools import count

from shoal_simnet._real.kubo import KuboProcess
from shoal_simnet._real.process import Command, Process, wait_for
from shoal_simnet._real.shoal import ShoalProcess


class Machine:
    def __init__(self):
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "echo inside; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        # Until it says so, entering its namespace would mean entering ours.
        assert self._holder.stdout.readline() == b"inside\n", "`unshare --net` needs root"
        self.pid = self._holder.pid
        self._links = count()
        self.ip("link set lo up")
        self.sysctl("net/ipv6/conf/default/accept_dad", 0)

    def inside(self, command):
        return Command("nsenter", f"--target={self.pid}", "--net", *command.words, env=command.env)

    def run(self, *words, input=b""):
        return self.inside(Command(*words)).run(input=input)

    def ip(self, *lines):
        self.run("ip", "-batch", "-", input="\n".join(lines).encode())

    def sysctl(self, name, value):
        self.run("tee", f"/proc/sys/{name}", input=str(value).encode())

    def plug(self, switch, *addresses, via=None):
        """Add an interface with addresses such as 10.0.0.1/24. Gives its name."""
        name, port = f"eth{next(self._links)}", f"port{next(switch._links)}"
        self.ip(
            f"link add {name} type veth peer name {port} netns {switch.pid}",
            *(f"address add {address} dev {name}" for address in addresses),
            f"link set {name} up",
        )
        switch.ip(f"link set {port} master bridge0 up")
        wait_for(lambda: b"state UP" in self.run("ip", "link", "show", name), "the carrier")
        if via:
            self.ip(f"route add default via {via}")
        return name

    def nft(self, rules):
        self.run("nft", "-f", "-", input=rules.encode())

    def packets(self, counter):
        listed = json.loads(self.run("nft", "--json", "list", "counters"))["nftables"]
        counters = [each["counter"] for each in listed if "counter" in each]
        return next(each["packets"] for each in counters if each["name"] == counter)

    def close(self):
        self._holder.communicate()


class _Shoal(ShoalProcess):
    """Listens where its flags, or their defaults, say."""

    def __init__(self, machine, repo, flags):
        super().__init__(repo)
        self._machine, self.flags = machine, flags

    def command(self, *args):
        return self._machine.inside(super().command(*args))

    def start(self):
        self._spawn(self.command("daemon", "--json", "--http=127.0.0.1:0", *self.flags))
        ready = json.loads(self._await_output("}\n"))
        self.peer_id, self.addrs, self.addr = ready["peer_id"], ready["addrs"], ready["addrs"][0]
        self.http = ready["http"]


class _Kubo(KuboProcess):
    def __init__(self, machine, repo, config, **options):
        self._machine = machine
        reaching_out = {
            "Addresses.Swarm": ["/ip4/0.0.0.0/tcp/4001"],
            "Swarm.AddrFilters": [],
            "Routing.LoopbackAddressesOnLanDHT": False,
        }
        super().__init__(repo, config=reaching_out | config, **options)

    def command(self, *args):
        return self._machine.inside(super().command(*args))


class _Program(Process):
    def __init__(self, repo, command, ready):
        super().__init__(repo)
        self._command, self._ready = command, ready

    def start(self):
        self._spawn(self._command)
        self.output()

    def output(self):
        return self._await_output(self._ready)


class World:
    """Makes machines and the daemons on them, and ends them all."""

    def __init__(self, folder):
        self._folder = folder
        self._machines = []
        self._daemons = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for daemon in self._daemons:
            daemon.kill()
        for machine in self._machines:
            machine.close()

    def switch(self):
        switch = self.machine()
        switch.ip("link add bridge0 type bridge mcast_snooping 0", "link set bridge0 up")
        return switch

    def machine(self, switch=None, *addresses, via=None):
        machine = Machine()
        self._machines.append(machine)
        if switch:
            machine.plug(switch, *addresses, via=via)
        return machine

    def nat(self, outside, public, inside, private, forward=None):
        """A home router. `forward` is the inside host that its port 4001 leads to."""
        router = self.machine(inside, private)
        wan = router.plug(outside, public)
        router.sysctl("net/ipv4/ip_forward", 1)
        router.nft(f"""
            table ip nat {{
                chain out {{ type nat hook postrouting priority 100; oifname {wan} masquerade; }}
                chain in {{
                    type nat hook prerouting priority -100
                    {f"iifname {wan} tcp dport 4001 dnat to {forward}" if forward else ""}
                }}
            }}
        """)
        return router

    def shoal(self, machine, *flags):
        return self._start(_Shoal(machine, self._next_repo(), flags))

    def kubo(self, machine, config=None, **options):
        return self._start(_Kubo(machine, self._next_repo(), config or {}, **options))

    def program(self, machine, *words, ready):
        """Returns once it has printed `ready`. Gives a function that reads its output so far."""
        command = machine.inside(Command(*words))
        return self._start(_Program(self._next_repo(), command, ready)).output

    def _next_repo(self):
        return self._folder / f"node{len(self._daemons)}"

    def _start(self, daemon):
        self._daemons.append(daemon)
        daemon.start()
        return daemon
