"""The mapper's timing and decisions, on a virtual clock, with stand-ins for the protocols."""

import asyncio
from ipaddress import IPv4Address
from itertools import pairwise

import pytest

from shoal._nat.port_mapping import mapper
from shoal._nat.port_mapping.client import (
    BadRouterAnswer,
    NoExternalAddress,
    PortLease,
    RouterRefused,
    RouterSilent,
)
from shoal._nat.port_mapping.forwarding import LEASE_SECONDS
from shoal._net.own_addrs import OwnAddrs
from shoal._platform.default_route import DefaultRoute, find_default_router
from shoal._runtime import Emitter, now
from shoal_protocol.wire import Multiaddr, PrivateKey
from tests.support.swarms import HOUR, simulated

EXTERNAL = Multiaddr.tcp("11.0.0.2", 4001)


class StubClient:
    def __init__(self, name):
        self.name = name
        self.spoken = True
        self.answer = PortLease(IPv4Address("11.0.0.2"), 4001, LEASE_SECONDS)
        self.delay = 0.01
        self.asked_at = []
        self.removals = 0

    async def probe(self):
        if not self.spoken:
            raise RouterSilent

    async def map(self, seconds):
        self.asked_at.append(now())
        await asyncio.sleep(self.delay)
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer

    async def unmap(self):
        self.removals += 1
        await asyncio.sleep(self.delay)

    def pauses(self):
        return [round(later - earlier) for earlier, later in pairwise(self.asked_at)]


class Laptop:
    """The host, the routing table and the date, as the mapper sees them."""

    def __init__(self):
        self.key = PrivateKey(bytes(32))
        self.on_network_changed = Emitter()
        self.own_addrs = OwnAddrs()
        self.slept_seconds = 0
        self.pcp, self.nat_pmp, self.upnp = map(StubClient, ["PCP", "NAT-PMP", "UPnP"])
        self.mapper = mapper.PortMapper(self, self)
        self.move("192.168.1.1")

    def move(self, ip):
        self.listen_addrs = [Multiaddr.tcp(ip, 4001)]
        self.route = DefaultRoute(IPv4Address(ip) + 1, (IPv4Address(ip),))
        self.on_network_changed.emit()

    @property
    def advertised(self):
        return self.own_addrs["mapped"]

    def wall_time(self):
        return now() + self.slept_seconds


@pytest.fixture
def laptop(monkeypatch):
    laptop = Laptop()
    monkeypatch.setattr(mapper, "default_route", lambda: laptop.route)
    monkeypatch.setattr(mapper, "PcpClient", lambda *_: laptop.pcp)
    monkeypatch.setattr(mapper, "NatPmpClient", lambda *_: laptop.nat_pmp)
    monkeypatch.setattr(mapper, "UpnpClient", lambda *_: laptop.upnp)
    return laptop


@pytest.mark.parametrize(("granted", "pause"), [(60, 30), (600, 180), (2**32 - 1, 180)])
@simulated
async def test_a_lease_is_renewed_at_half_time_and_at_least_every_3_minutes(
    sim, laptop, granted, pause
):
    laptop.pcp.answer = laptop.pcp.answer._replace(seconds=granted)
    await laptop.mapper.start()
    await asyncio.sleep(1000)
    assert set(laptop.pcp.pauses()) == {pause}
    assert laptop.advertised == [EXTERNAL]
    assert laptop.mapper.status == (
        True,
        "the router forwards 11.0.0.2:4001 to this node, by PCP",
        "",
    )
    await laptop.mapper.close()
    assert (laptop.advertised, laptop.pcp.removals, laptop.upnp.removals) == ([], 1, 0)


@simulated
async def test_an_address_outlasts_failed_renewals_but_not_its_lease(sim, laptop):
    await laptop.mapper.start()
    laptop.pcp.answer = RouterSilent()
    await asyncio.sleep(LEASE_SECONDS - 1)
    assert (laptop.advertised, laptop.nat_pmp.asked_at) == ([EXTERNAL], [])
    assert laptop.pcp.pauses() == [180, 2, 4, 8, 16, 32, 64, 128]
    laptop.nat_pmp.spoken = laptop.upnp.spoken = False
    await asyncio.sleep(1)
    assert (laptop.advertised, laptop.mapper.status.mapped) == ([], False)
    await asyncio.sleep(HOUR)
    assert laptop.pcp.pauses()[-1] == 300
    laptop.upnp.spoken = True
    await asyncio.sleep(301)
    assert laptop.mapper.status.found.endswith("by UPnP")


@simulated
async def test_a_router_that_loses_its_address_is_believed_before_the_lease_ends(sim, laptop):
    await laptop.mapper.start()
    laptop.pcp.answer = laptop.nat_pmp.answer = laptop.upnp.answer = NoExternalAddress()
    await asyncio.sleep(181)
    assert laptop.advertised == []


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (PortLease(IPv4Address("10.0.0.2"), 4001, 600), "10.0.0.2, is not public"),
        (PortLease(IPv4Address("100.64.0.2"), 4001, 600), "carrier-grade NAT"),
        (PortLease(IPv4Address("0.0.0.0"), 4001, 600), "has no public address"),
        (PortLease(IPv4Address("11.0.0.2"), 0, 600), "grants no port"),
        (PortLease(IPv4Address("11.0.0.2"), 4001, 0), "or no time"),
        (RouterRefused("not authorized"), "refused to forward a port by UPnP: not authorized"),
        (BadRouterAnswer("it is too long"), "unusable UPnP answer: it is too long"),
    ],
)
@simulated
async def test_each_disappointment_has_its_own_words(sim, laptop, answer, words):
    laptop.pcp.answer, laptop.nat_pmp.spoken, laptop.upnp.answer = RouterSilent(), False, answer
    await laptop.mapper.start()
    mapped, found, advice = laptop.mapper.status
    assert words in found and advice
    assert (mapped, laptop.advertised) == (False, [])


@simulated
async def test_the_router_is_not_asked_where_that_cannot_help(sim, laptop):
    laptop.move("11.0.0.5")
    await laptop.mapper.start()
    assert "no mapping is needed" in laptop.mapper.status.found
    laptop.listen_addrs = [Multiaddr.tcp("172.17.0.1", 4001)]
    await asyncio.sleep(6)
    assert "listens on no IPv4 address" in laptop.mapper.status.found
    assert laptop.pcp.asked_at == []


@simulated
async def test_a_move_withdraws_the_address_without_waiting_for_the_old_router(sim, laptop):
    await laptop.mapper.start()
    old, laptop.pcp = laptop.pcp, StubClient("PCP")
    old.delay = HOUR
    laptop.move("10.0.0.1")
    await asyncio.sleep(0.001)
    assert (laptop.advertised, laptop.mapper.status.mapped) == ([], False)
    await asyncio.sleep(2)
    assert (laptop.advertised, old.removals) == ([EXTERNAL], 1)


@simulated
async def test_an_unrelated_interface_or_a_sleep_renews_and_withdraws_nothing(sim, laptop):
    await laptop.mapper.start()
    laptop.on_network_changed.emit()
    await asyncio.sleep(0.001)
    assert (laptop.advertised, len(laptop.pcp.asked_at)) == ([EXTERNAL], 2)
    laptop.slept_seconds = HOUR
    await asyncio.sleep(20)
    assert (len(laptop.pcp.asked_at), laptop.pcp.removals) == (3, 0)


@simulated
async def test_a_hanging_router_delays_neither_the_start_nor_the_stop_by_over_2_s(sim, laptop):
    laptop.pcp.delay = HOUR
    for step in (laptop.mapper.start, laptop.mapper.close):
        began = now()
        await step()
        assert now() - began < 2.01
    assert laptop.pcp.removals == 1  # The router may have acted on the unanswered request.


@simulated
async def test_the_pcp_nonce_survives_a_restart_and_differs_between_nodes(sim, laptop, monkeypatch):
    secrets = []
    monkeypatch.setattr(mapper, "PcpClient", lambda _, secret: secrets.append(secret) or laptop.pcp)
    for seed in (b"a", b"a", b"b"):
        laptop.key = PrivateKey(seed * 32)
        await mapper.PortMapper(laptop, laptop).start()
    assert secrets[0] == secrets[1] != secrets[2]


def test_the_default_router_is_that_of_the_cheapest_default_route():
    table = """Iface Destination Gateway Flags RefCnt Use Metric Mask MTU Window IRTT
        wlan0 00000000 0A00000A 0003 0 0 600 00000000 0 0 0
        eth0 00000000 0A01010A 0003 0 0 100 00000000 0 0 0
        tun0 00000000 0A02020A 0003 0 0 0 00000080 0 0 0
        ppp0 00000000 00000000 0001 0 0 700 00000000 0 0 0"""
    assert find_default_router(table) == ("eth0", IPv4Address("10.1.1.10"))
    assert find_default_router(table.replace("0003", "0001")) is None
