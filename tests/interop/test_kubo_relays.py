"""Relays and hole punches between Shoal and Kubo, behind nftables routers."""

import random

import pytest

from shoal_protocol.wire.pnet import parse_swarm_key
from shoal_simnet._real.homes import received_bytes
from shoal_simnet._real.process import wait_for
from tests.support.internet import (
    circuits_of,
    is_direct,
    kubo_id,
    path_to,
)

pytestmark = pytest.mark.timeout(90)

CONTENT = random.Random(5).randbytes(12_000_000)
PRIVATE_KUBO = {"Internal.Libp2pForceReachability": "private"}


def key_of(node):
    return parse_swarm_key((node.repo / "swarm.key").read_bytes())


def peer_with(kubo, addr):
    """With no DHT in common, Kubo asks a peer on the internet only if it is a peering peer."""
    kubo.run("swarm", "peering", "add", addr)
    kubo.run("swarm", "connect", addr)


def wait_until_it_can_punch(kubo, observer):
    """It offers to once a peer has told it the outer address of its listening port. A bootstrap
    peer may not do: while it starts, Kubo often dials from another port."""
    kubo.run("swarm", "connect", observer.addr)
    wait_for(lambda: "/libp2p/dcutr" in kubo_id(kubo)["Protocols"], "Kubo to offer DCUtR")


def assert_direct_both_ways(shoal, kubo, relay):
    wait_for(lambda: is_direct(shoal, kubo), "the punch")
    assert path_to(shoal, kubo)["addr"].endswith("/tcp/4001")
    assert kubo.read(shoal.add(CONTENT)) == CONTENT
    assert shoal.read(kubo.add(CONTENT[::-1])) == CONTENT[::-1]
    assert received_bytes(relay.machine) < len(CONTENT) / 20


def test_kubo_fetches_through_shoals_own_relay(internet):
    relay = internet.relay()
    shoal = internet.shoal(internet.home("symmetric").machine(), f"--relay={relay.string}")
    kubo = internet.kubo(internet.home().machine())
    peer_with(kubo, circuits_of(shoal)[0])
    assert kubo.read(shoal.add(CONTENT)) == CONTENT
    assert path_to(shoal, kubo)["relayed"]
    assert received_bytes(relay.machine) > len(CONTENT)


def test_in_a_private_swarm_kubo_and_shoal_trade_through_a_member(internet):
    server = internet.shoal(internet.machine(), "--private")
    shoal = internet.member(internet.home("symmetric").machine(), server)
    kubo = internet.kubo(internet.home().machine(), swarm_key=key_of(server))
    kubo.run("swarm", "connect", wait_for(lambda: circuits_of(shoal), "a reservation")[0])
    assert kubo.read(shoal.add(CONTENT)) == CONTENT
    assert shoal.read(kubo.add(CONTENT[::-1])) == CONTENT[::-1]
    assert server.json("status")["relayed_bytes"] > 2 * len(CONTENT)


def test_kubo_dials_and_shoal_arranges_the_punch(internet):
    relay = internet.relay()
    shoal = internet.shoal(internet.home().machine(), f"--relay={relay.string}")
    kubo = internet.kubo(internet.home().machine())
    wait_until_it_can_punch(kubo, relay)
    peer_with(kubo, circuits_of(shoal)[0])
    assert_direct_both_ways(shoal, kubo, relay)


def test_shoal_dials_and_kubo_arranges_the_punch(internet):
    server = internet.shoal(internet.machine(), "--private", "--dht=client")
    config = PRIVATE_KUBO | {"Swarm.RelayClient.StaticRelays": [server.addr]}
    kubo = internet.kubo(internet.home().machine(), config, swarm_key=key_of(server))
    [circuit] = wait_for(lambda: circuits_of(kubo), "Kubo's reservation")
    wait_until_it_can_punch(kubo, internet.member(internet.machine(), server, "--dht=client"))
    shoal = internet.member(internet.home().machine(), server, "--dht=client")
    shoal.run("connect", circuit)
    assert_direct_both_ways(shoal, kubo, server)


@pytest.mark.parametrize("caller", ["shoal", "kubo"])
def test_a_public_node_is_punched_through_kubos_limited_relay(internet, caller):
    relay = internet.kubo(internet.machine(), {"Internal.Libp2pForceReachability": "public"})
    helper = internet.shoal(internet.machine())  # It dials back, which that Kubo does not.
    flags = "--public", f"--bootstrap={relay.addr}", f"--bootstrap={helper.addr}"
    shoal = internet.shoal(internet.home().machine(), *flags)
    [circuit] = wait_for(lambda: circuits_of(shoal), "a reservation")
    if caller == "kubo":
        other = internet.kubo(internet.home().machine())
        wait_until_it_can_punch(other, helper)
        peer_with(other, circuit)
    else:
        other = internet.shoal(internet.home().machine())
        other.run("connect", circuit)
    wait_for(lambda: is_direct(shoal, other), "the punch")
    assert other.read(shoal.add(CONTENT)) == CONTENT
