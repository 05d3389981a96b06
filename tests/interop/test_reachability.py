"""Real daemons on machines whose interfaces, addresses and clocks do not stay put."""

import random
import signal
import socket
import subprocess
import time

import pytest

from shoal._discovery import invite
from shoal_simnet._real.process import wait_for
from tests.support import command
from tests.support.netns import World

CONTENT = random.Random(7).randbytes(2_500_000)
BOTH_FAMILIES = "--listen=/ip4/0.0.0.0/tcp/4001", "--listen=/ip6/::/tcp/4001"


@pytest.fixture
def world(tmp_path):
    with World(tmp_path) as world:
        yield world


def ips_in(addrs):
    return [addr.split("/")[2] for addr in addrs]


def invited_ips(shoal):
    return ips_in(invite.decode(shoal.json("invite")["invite"]).addrs)


def peer_addrs(shoal):
    return [peer["addr"] for peer in shoal.json("peers")["peers"]]


def add_bridges(machine, state, name="docker"):
    for n in range(8):
        machine.ip(
            f"link add {name}{n} type bridge",
            f"address add 172.{17 + n}.0.1/16 dev {name}{n}",
            f"link add port{n} type veth peer name guest{n}",
            f"link set port{n} master {name}{n} up",
            f"link set {name}{n} {'down' if state == 'down' else 'up'}",
            f"link set guest{n} {'up' if state == 'in use' else 'down'}",
        )
    # Until the kernel has looked at a bridge its state is UNKNOWN, which counts as running.
    settled = b"state UP" if state == "in use" else b"state DOWN"
    wait_for(
        lambda: machine.run("ip", "link", "show", "type", "bridge").count(settled) == 8,
        "the bridges to settle",
    )


@pytest.mark.parametrize("state", ["down", "no carrier"])
def test_an_invite_leaves_out_bridges_that_are_down(world, state):
    switch, docker_host = world.switch(), world.machine()
    add_bridges(docker_host, state)
    docker_host.plug(switch, "192.168.1.1/24", via="192.168.1.254")
    founder = world.shoal(docker_host, "--private")
    assert invited_ips(founder) == ["192.168.1.1"]
    word = founder.json("invite")["invite"]
    member = world.shoal(world.machine(switch, "192.168.1.2/24"), f"--join={word}")
    assert member.read(founder.add(CONTENT)) == CONTENT


@pytest.mark.parametrize(("name", "via"), [("lan", "192.168.1.254"), ("docker", None)])
def test_the_real_interface_comes_before_bridges_in_use(world, name, via):
    machine = world.machine()
    add_bridges(machine, "in use", name)
    machine.plug(world.switch(), "192.168.1.1/24", "fd00::1/64", via=via)
    if via:
        machine.ip("route add default via fd00::fe")
    founder = world.shoal(machine, "--private", *BOTH_FAMILIES)
    assert invited_ips(founder)[:2] == ["192.168.1.1", "fd00::1"]


@pytest.mark.parametrize("pattern", ["192.168.1.{}", "fd00::{}"])
def test_invites_and_announcements_follow_the_machines_addresses(world, pattern):
    def address(number):
        return f"{pattern.format(number)}/{64 if ':' in pattern else 24}"

    def reachability():
        checks = founder.json("doctor")["checks"]
        return next(check["found"] for check in checks if check["name"] == "reachability")

    switch, laptop = world.switch(), world.machine()
    founder = world.shoal(laptop, "--private", *BOTH_FAMILIES)
    cid = founder.add(CONTENT)
    link = laptop.plug(switch, address(1))
    wait_for(lambda: invited_ips(founder) == [pattern.format(1)], "the first address", timeout=15)
    made = founder.json("invite")
    assert made["warnings"] == []
    member = world.shoal(
        world.machine(switch, address(9)), f"--join={made['invite']}", *BOTH_FAMILIES
    )

    def announced():
        found = member.json("providers", cid)["providers"]
        return [ips_in(provider["addrs"]) for provider in found]

    wait_for(lambda: announced() == [[pattern.format(1)]], "the first announcement")

    # Nothing is run on the founder from here on, so it has to notice the change by itself.
    laptop.ip(f"address del {address(1)} dev {link}", f"address add {address(2)} dev {link}")
    wait_for(lambda: pattern.format(2) in ips_in(peer_addrs(member)), "the founder to call")
    wait_for(lambda: announced() == [[pattern.format(2)]], "the second announcement")
    assert member.read(cid) == CONTENT
    assert invited_ips(founder) == [pattern.format(2)]

    laptop.ip(f"link set {link} down")
    assert "no address but loopback" in founder.json("invite")["warnings"][0]
    assert "no address but loopback" in reachability()


def test_a_connected_peer_is_told_of_a_further_address(world):
    switch = world.switch()
    here, there = (world.machine(switch, f"192.168.1.{n}/24") for n in (1, 2))
    hub = world.shoal(there, "--listen=/ip4/0.0.0.0/tcp/4001")
    # A DHT client with no content announces nothing, so only an identify push can tell the hub.
    node = world.shoal(here, BOTH_FAMILIES[0], "--dht=client", f"--bootstrap={hub.addr}")
    here.ip("address add 192.168.1.7/24 dev eth0")
    url = f"{hub.http}/routing/v1/peers/{node.peer_id}"
    wait_for(lambda: b"192.168.1.7" in there.run("curl", "-s", url), "the push", timeout=15)


def test_mdns_begins_on_an_interface_that_comes_late(world):
    switch, late = world.switch(), world.machine()
    node = world.shoal(late, "--mdns")
    world.shoal(world.machine(switch, "192.168.1.2/24"), "--mdns")
    late.plug(switch, "192.168.1.1/24")
    wait_for(lambda: peer_addrs(node), "the two to meet", timeout=20)


@pytest.mark.parametrize("asked_first", ["ip6/2a00::1", "ip4/11.0.0.1"])
@pytest.mark.parametrize("open_family", ["ip4", "ip6"])
@pytest.mark.parametrize("firewalled", [False, True], ids=["not listening", "firewalled"])
def test_autonat_on_a_dual_stack_host_finds_the_family_that_works(
    world, asked_first, open_family, firewalled
):
    internet = world.switch()
    one, two = (world.machine(internet, f"11.0.0.{n}/24", f"2a00::{n}/64") for n in (1, 2))
    server = world.shoal(one, *BOTH_FAMILIES)
    listen = [flag for flag in BOTH_FAMILIES if firewalled or open_family in flag]
    if firewalled:
        closed = "ipv6" if open_family == "ip4" else "ipv4"
        two.nft(f"""
            table inet wall {{
                chain in {{
                    type filter hook input priority 0
                    meta nfproto {closed} tcp dport 4001 tcp flags == syn reject with tcp reset
                }}
            }}
        """)
    bootstrap = f"--bootstrap=/{asked_first}/tcp/4001/p2p/{server.peer_id}"
    node = world.shoal(two, "--public", bootstrap, *listen)
    wait_for(lambda: node.json("status")["reachability"] != "unknown", "a verdict")
    assert node.json("status")["reachability"] == "public"


def test_a_get_that_is_stopped_for_longer_than_its_timeout_redials(shoal_cluster, tmp_path):
    source = shoal_cluster.add_node(env={"SHOAL_UPLOAD_LIMIT": "2MiB"})
    content = CONTENT * 4
    arguments = source.add(content), "--from", source.addr, "--timeout=4", "-o", tmp_path / "copy"
    with command.start(tmp_path / "repo", "get", *arguments, stdin=subprocess.DEVNULL) as get:
        try:
            wait_for(lambda: source.json("status")["sent_bytes"] > 1_000_000, "the transfer")
            source.kill()
            # Once it redials, it has read all that was sent, which on waking would be progress.
            with socket.create_server(("127.0.0.1", int(source.addr.split("/")[4]))) as stand_in:
                stand_in.settimeout(60)
                stand_in.accept()[0].close()
                get.send_signal(signal.SIGSTOP)
            source.start()
            time.sleep(6)  # The suspension itself.
        finally:
            get.send_signal(signal.SIGCONT)
        _, errors = get.communicate(timeout=60)
    assert get.returncode == 0, errors
    assert (tmp_path / "copy").read_bytes() == content
