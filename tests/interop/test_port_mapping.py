"""Port mapping against the real miniupnpd, in network namespaces with no route out."""

import json
import random
from contextlib import ExitStack
from itertools import count

import pytest

from shoal._discovery import invite
from shoal_simnet._real.process import LOOPBACK, Process, started, wait_for
from shoal_simnet._real.shoal import shoal_command
from tests.support.miniupnpd import EXTERNAL_IP, LAN_IP, HomeDaemon, MiniUpnpd
from tests.support.netns import World

CONTENT = random.Random(7).randbytes(300_000)
SHORT_LEASE_SECONDS = 4
MAPPED = f"{EXTERNAL_IP}:4001"
FIRST, SECOND = "192.168.1.1", "192.168.1.2"


class Share(Process):
    def __init__(self, folder, host, path):
        super().__init__(folder)
        words = "share", path, "--json", "--port-mapping"
        env = {"TMPDIR": str(folder.parent)}
        self._command = host.inside(shoal_command(LOOPBACK, folder, *words, env=env))

    def start(self):
        self._spawn(self._command)
        self.offer = json.loads(self._await_output("invite"))


class Home:
    """A LAN, its router, and one machine on the far side."""

    def __init__(self, folder, exits):
        self._world, self._exits = exits.enter_context(World(folder)), exits
        self._folders = (folder / f"process{n}" for n in count())
        self._internet, self._lan = self._world.switch(), self._world.switch()

    def router(self, *config, **options):
        places = self._world, self._internet, self._lan
        return self._start(MiniUpnpd(next(self._folders), *places, *config, **options))

    def machine(self, ip=FIRST, via=LAN_IP):
        return self._world.machine(self._lan, f"{ip}/24", via=via)

    def daemon(self, machine, flags=("--port-mapping",), **options):
        return self._start(HomeDaemon(next(self._folders), machine, *flags, **options))

    def share(self, machine, path):
        return self._start(Share(next(self._folders), machine, path))

    def fetch_from_outside(self, cid, word):
        """It has no route to the LAN, so only a mapping can lead to the content."""
        outsider = self._world.machine(self._internet, "11.0.0.9/24")
        repo, copy = next(self._folders), next(self._folders)
        words = "get", cid, "--join", word, "--timeout=20", "-o", copy
        outsider.inside(shoal_command(LOOPBACK, repo, *words)).run()
        return copy.read_bytes()

    def can_fetch_from(self, daemon):
        cid, word = daemon.add(CONTENT), daemon.json("invite")["invite"]
        return self.fetch_from_outside(cid, word) == CONTENT

    def _start(self, process):
        return self._exits.enter_context(started(process))


@pytest.fixture
def home(tmp_path):
    with ExitStack() as exits:
        yield Home(tmp_path, exits)


def await_log(daemon, words):
    wait_for(lambda: words in daemon.log(), f"{words!r} in the log", timeout=20)


def await_mappings(router, expected):
    """miniupnpd renews a rule by removing it and adding it again, so one look could miss it."""
    wait_for(lambda: router.mappings() == expected, f"the mappings {expected}", timeout=20)


@pytest.mark.parametrize(
    ("speaks", "renewal"),
    [
        ("PCP", "already redirected to 192.168.1.1:4001, replacing"),
        ("NAT-PMP", "already redirected to 192.168.1.1:4001, replacing"),
        ("UPnP 1", "updating existing port mapping 4001"),
        ("UPnP 2", "updating existing port mapping 4001"),
    ],
    ids=["PCP", "NAT-PMP", "UPnP 1", "UPnP 2"],
)
def test_a_mapping_is_made_used_renewed_and_removed(home, speaks, renewal):
    router = home.router(speaks)
    daemon = home.daemon(home.machine(), lease_seconds=SHORT_LEASE_SECONDS)
    await_log(daemon, f"the router forwards {MAPPED} to this node, by {speaks.split()[0]}.")
    await_mappings(router, {4001: f"{FIRST}:4001"})
    assert home.can_fetch_from(daemon)
    wait_for(lambda: renewal in router.log(), "a renewal")
    assert "has ended" not in daemon.log()
    daemon.stop()
    assert router.mappings() == {}
    assert "because it has expired" not in router.log()


@pytest.mark.parametrize("speaks", ["PCP", "NAT-PMP", "UPnP 2"])
def test_two_machines_get_a_port_each_and_one_finds_its_own_after_a_crash(home, speaks):
    router = home.router(speaks, "secure_mode=no")  # So it would let one delete the other's.
    first = home.daemon(home.machine(FIRST))
    await_log(first, "the router forwards")
    second = home.daemon(home.machine(SECOND))
    await_log(second, "the router forwards")
    both = router.mappings()
    [port] = both.keys() - {4001}
    assert both == {4001: f"{FIRST}:4001", port: f"{SECOND}:4001"}

    second.kill()
    second.start()
    wait_for(lambda: second.advertised() == [f"{EXTERNAL_IP}:{port}"], "the same port")
    assert router.mappings() == both
    second.run("stop")
    assert router.mappings() == {4001: f"{FIRST}:4001"}


def test_share_invites_through_the_mapping_and_removes_it(home, tmp_path):
    router = home.router("all")
    (tmp_path / "file").write_bytes(CONTENT)
    share = home.share(home.machine(), tmp_path / "file")
    [port] = router.mappings()
    word = share.offer["invite"]
    assert invite.decode(word).addrs[0].startswith(f"/ip4/{EXTERNAL_IP}/tcp/{port}/")
    assert home.fetch_from_outside(share.offer["cid"], word) == CONTENT
    share.stop()
    assert router.mappings() == {}


@pytest.mark.parametrize("speaks", ["PCP", "UPnP 2"])
def test_a_router_that_reboots_with_a_new_address_is_followed(home, speaks):
    router = home.router(speaks)
    daemon = home.daemon(home.machine(), lease_seconds=SHORT_LEASE_SECONDS)
    await_log(daemon, f"forwards {MAPPED}")
    router.kill()
    wan = router.wan
    router.host.ip(f"address flush dev {wan}", f"address add 11.0.0.3/24 dev {wan}")
    router.reboot()
    await_log(daemon, "forwards 11.0.0.3:4001")
    assert daemon.advertised() == ["11.0.0.3:4001"]
    await_mappings(router, {4001: f"{FIRST}:4001"})


def test_the_mapping_follows_the_machines_address_and_route(home):
    router, laptop = home.router("all"), home.machine(via=None)
    daemon = home.daemon(laptop)
    await_log(daemon, "no default IPv4 route")
    laptop.ip("address flush dev eth0", f"address add {SECOND}/24 dev eth0")
    laptop.ip(f"route add default via {LAN_IP}")
    await_log(daemon, f"forwards {MAPPED}")
    assert router.mappings() == {4001: f"{SECOND}:4001"}
    laptop.ip("route del default")
    await_mappings(router, {})
    assert daemon.advertised() == []


def test_a_refusal_is_reported(home):
    router = home.router("UPnP 2", "deny 0-65535 0.0.0.0/0 0-65535")
    daemon = home.daemon(home.machine())
    await_log(daemon, "refused to forward a port by UPnP: not authorized")
    assert router.mappings() == {}


def test_a_router_behind_another_nat_gives_nothing_to_advertise(home):
    home.router("all", external_ip="100.64.0.2")
    daemon = home.daemon(home.machine())
    await_log(daemon, "has no public address: it is offline, or behind another NAT")
    assert daemon.advertised() == []


def test_nothing_is_sent_unless_the_setting_is_on_and_the_node_can_be_reached(home):
    router, machine = home.router("all"), home.machine()
    router.kill()
    for flags in [(), ("--port-mapping", "--listen=/ip4/127.0.0.1/tcp/4001")]:
        home.daemon(machine, flags).stop()
    assert router.host.packets("asked") == 0
    await_log(home.daemon(machine), "does not answer PCP, NAT-PMP or UPnP")
    assert router.host.packets("asked") > 0
