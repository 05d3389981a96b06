"""Real daemons on machines made of network namespaces, with no route to anything else."""

import random
import sys

import pytest

from shoal_protocol.wire.pnet import parse_swarm_key
from shoal_simnet._real.process import ClusterError, wait_for
from tests.support.netns import World

CONTENT = random.Random(7).randbytes(2_500_000)
WAN_DHT = "/ipfs/kad/1.0.0"
ALONE = "--bootstrap=/ip4/11.0.0.1/tcp/9"
"""Keeps a public node from its default bootstrappers. Nothing listens there."""


@pytest.fixture
def world(tmp_path):
    with World(tmp_path) as world:
        yield world


def machines(world, count, pattern="192.168.1.{}/24", **options):
    switch = world.switch()
    return [world.machine(switch, pattern.format(n + 1), **options) for n in range(count)]


def peers_of(shoal):
    return {peer["id"] for peer in shoal.json("peers")["peers"]}


def await_peer(shoal, other):
    wait_for(lambda: other.peer_id in peers_of(shoal), "the two to meet")


def invite_of(shoal):
    return shoal.run("invite").decode().strip()


def block_outbound(machine):
    """It can then be found, and cannot go to what it finds."""
    machine.nft("""
        table inet gag {
            chain out { type filter hook output priority 0; oifname eth0 tcp flags == syn drop; }
        }
    """)


def mdns_kubo(world, machine, **options):
    return world.kubo(machine, {"Discovery.MDNS.Enabled": True}, **options)


@pytest.mark.parametrize("finder", ["shoal", "kubo"])
def test_shoal_and_kubo_each_find_the_other_by_mdns(world, finder):
    here, there = machines(world, 2)
    # The finder starts last, so it has to ask and be answered.
    if finder == "shoal":
        block_outbound(there)
        kubo, shoal = mdns_kubo(world, there), world.shoal(here, "--mdns")
    else:
        block_outbound(here)
        shoal, kubo = world.shoal(here, "--mdns"), mdns_kubo(world, there)
    await_peer(shoal, kubo)
    assert shoal.json("peers")["peers"][0]["outbound"] == (finder == "shoal")
    assert shoal.read(kubo.add(CONTENT)) == CONTENT


def test_mdns_finds_a_restarted_peer_over_ipv6_alone(world):
    flags = "--mdns", "--listen=/ip6/::/tcp/0"
    first, second = (world.shoal(each, *flags) for each in machines(world, 2, "fd00::{}/64"))
    await_peer(first, second)
    second.restart()
    await_peer(first, second)
    assert second.read(first.add(CONTENT)) == CONTENT


EAVESDROPPER = """
import socket, sys
ear = socket.socket(type=socket.SOCK_DGRAM)
ear.bind(("224.0.0.251", 5353))
group = socket.inet_aton("224.0.0.251") + socket.inet_aton("192.168.1.4")
ear.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group)
print("listening", flush=True)
while True:
    print(ear.recv(9000), flush=True)
"""


def test_a_private_swarm_meets_by_mdns_without_naming_its_members(world):
    one, two, three, four = machines(world, 4)
    heard = world.program(four, sys.executable, "-c", EAVESDROPPER, ready="listening")
    founder = world.shoal(one, "--mdns", "--private")
    key_file = founder.repo / "swarm.key"
    member = world.shoal(two, "--mdns", f"--swarm-key={key_file}")
    kubo = mdns_kubo(world, three, swarm_key=parse_swarm_key(key_file.read_bytes()))
    await_peer(founder, member)
    await_peer(founder, kubo)
    wait_for(lambda: kubo.peer_id in heard(), "Kubo, which names itself, to be overheard")
    assert "dnsaddr=/ip4/192.168.1.1/tcp/4001" in heard()
    assert founder.peer_id not in heard()
    assert member.peer_id not in heard()
    assert "warning" not in founder.log()


def test_an_announcement_cannot_lead_a_node_off_the_local_network(world):
    switch = world.switch()
    here = world.machine(switch, "192.168.1.1/24", via="192.168.1.2")
    there = world.machine(switch, "192.168.1.2/24", "11.0.0.1/24")
    shoal = world.shoal(here, "--mdns")
    block_outbound(there)
    far = world.shoal(there, "--mdns", "--dht=client", "--listen=/ip4/11.0.0.1/tcp/4001")
    near = world.shoal(there, "--mdns", "--dht=client", "--listen=/ip4/192.168.1.2/tcp/4002")
    await_peer(shoal, near)
    assert far.peer_id not in peers_of(shoal)
    shoal.run("connect", far.addr)  # so it was within reach


@pytest.mark.parametrize(
    ("pattern", "flags"),
    [("11.0.0.{}/24", []), ("fd00::{}/64", ["--listen=/ip6/::/tcp/4001"])],
    ids=["rented servers", "ipv6"],
)
def test_an_invite_is_all_that_a_machine_needs(world, pattern, flags, tmp_path):
    one, two, three = machines(world, 3, pattern)
    founder = world.shoal(one, "--private", *flags)
    invite = invite_of(founder)
    author, reader = (world.shoal(each, f"--join={invite}", *flags) for each in (two, three))
    (tmp_path / "film.bin").write_bytes(CONTENT)
    author.add(tmp_path / "film.bin", "--publish", "--wait")
    (listing,) = reader.json("files")["files"]
    assert (listing["name"], listing["publisher"]) == ("film.bin", author.peer_id)
    reader.run("get", "--name=film.bin", "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == CONTENT

    author.kill()
    reader.flags = flags  # The repo remembers the swarm.
    reader.restart()
    (listing,) = founder.json("files")["files"]
    assert (listing["publisher"], listing["providers"]) == (author.peer_id, 1)


def test_a_repo_made_private_sends_nothing_outside_its_swarm(world):
    home, internet = world.switch(), world.switch()
    router = world.nat(internet, "11.0.0.2/24", home, "192.168.1.254/24")
    one, two = (world.machine(home, f"192.168.1.{n}/24", via="192.168.1.254") for n in (1, 2))
    server = world.shoal(world.machine(internet, "11.0.0.1/24"), "--public", "--dht=server", ALONE)
    node = world.shoal(one, "--public", f"--bootstrap={server.addr}")
    assert node.read(server.add(b"once public")) == b"once public"
    node.stop()

    router.nft("""
        table inet watch {
            counter leaving {}
            chain in {
                type filter hook prerouting priority -150
                iifname eth0 fib daddr type unicast ct state new counter name leaving
            }
        }
    """)
    node.flags = ["--private"]
    node.start()
    member = world.shoal(two, f"--join={invite_of(node)}")
    cid = node.add(CONTENT, "--wait")
    assert member.read(f"/ipns/{node.json('name', 'publish', cid)['name']}") == CONTENT
    with pytest.raises(ClusterError, match="exited with 3"):
        node.run("cat", "--timeout=1", server.add(b"only outside"))
    assert router.packets("leaving") == 0

    with pytest.raises(ClusterError, match="likely a swarm key mismatch"):
        node.run("connect", server.addr)
    assert router.packets("leaving") > 0  # so the counter does see what leaves


def home_machine(world, internet, public, *, forwarded):
    home = world.switch()
    world.nat(internet, f"{public}/24", home, "192.168.1.254/24", forwarded and "192.168.1.1")
    return world.machine(home, "192.168.1.1/24", via="192.168.1.254")


def await_reachability(shoal, verdict):
    wait_for(lambda: shoal.json("status")["reachability"] == verdict, f"the verdict {verdict}")


def serves_wan(peer, *, told_by):
    return WAN_DHT in told_by.run("id", "--format=<protocols>", peer.peer_id).decode().split()


def test_autonat_sorts_servers_from_clients_and_a_client_still_fetches(world):
    internet = world.switch()
    kubo = world.kubo(world.machine(internet, "11.0.0.1/24"))
    joining = "--public", f"--bootstrap=/ip4/11.0.0.1/tcp/4001/p2p/{kubo.peer_id}"

    server = world.shoal(world.machine(internet, "11.0.0.2/24"), *joining)
    await_reachability(server, "public")  # Only Kubo was there to ask.
    wait_for(lambda: serves_wan(server, told_by=kubo), "Kubo to see a DHT server")

    hidden = world.shoal(home_machine(world, internet, "11.0.0.3", forwarded=False), *joining)
    await_reachability(hidden, "private")
    forwarded = world.shoal(home_machine(world, internet, "11.0.0.4", forwarded=True), *joining)
    await_reachability(forwarded, "public")
    assert f"/ip4/11.0.0.4/tcp/4001/p2p/{forwarded.peer_id}" in forwarded.json("id")["addrs"]

    assert hidden.read(forwarded.add(CONTENT, "--wait")) == CONTENT
    assert hidden.read(kubo.add(CONTENT[::-1])) == CONTENT[::-1]
    # Kubo serves once a dial-back has succeeded, and only Shoal nodes are there to make one.
    wait_for(lambda: serves_wan(kubo, told_by=kubo), "Kubo to find itself dialable", timeout=120)
    assert not serves_wan(hidden, told_by=kubo)
