"""The protocols' clients against routers on loopback, with quirks that miniupnpd does not have."""

import asyncio
import re
import socket
from contextlib import ExitStack, closing
from ipaddress import IPv4Address

import pytest
from aiohttp import web

from shoal._nat.port_mapping.client import (
    BadRouterAnswer,
    MappingTarget,
    NoExternalAddress,
    RouterRefused,
    RouterSilent,
)
from shoal._nat.port_mapping.nat_pmp import NatPmpClient
from shoal._nat.port_mapping.pcp import PcpClient
from shoal._nat.port_mapping.upnp import UpnpClient
from shoal._nat.port_mapping.upnp_http import MAX_BODY_BYTES
from shoal_protocol.wire import nat_pmp, pcp, ssdp
from tests.support import igd

ROUTER, STRANGER = "127.0.0.1", "127.0.0.2"
TARGET = MappingTarget(IPv4Address(ROUTER), IPv4Address(ROUTER), 4001)
SECRET = bytes(range(32))


class Responder(asyncio.DatagramProtocol):
    def __init__(self, answer):
        self.answer = answer

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, addr):
        self.transport.sendto(self.answer(data, addr), addr)


@pytest.fixture
async def serve_udp(monkeypatch):
    """Answers all three protocols on one free port. Nothing goes out by multicast."""
    monkeypatch.setattr(ssdp, "MULTICAST_GROUP", ROUTER)
    with ExitStack() as exits:

        async def serve(answer):
            transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: Responder(answer), local_addr=(ROUTER, 0)
            )
            exits.enter_context(closing(transport))
            for module in (pcp, nat_pmp, ssdp):
                monkeypatch.setattr(module, "PORT", transport.get_extra_info("sockname")[1])

        yield serve


class Igd:
    """It lets anyone overwrite or delete any mapping. Its first connection is not in use."""

    def __init__(self):
        self.entries = {}
        self.refuse_add = lambda entry: None
        self.requests_to_stranger = 0
        self.pages = {
            "/root": igd.device_description(
                ("urn:vendor:service:Broken:1", "/missing", "/missing"),
                (igd.IP_CONNECTION, "/service", "/unused"),
                (igd.PPP_CONNECTION, "/service", "/control"),
            ),
            "/service": igd.service_description(),
            "/unused": igd.result("GetExternalIPAddress", NewExternalIPAddress="0.0.0.0"),
        }

    async def handle(self, request):
        self.requests_to_stranger += request.host.startswith(STRANGER)
        if request.path == "/control":
            action = request.headers["SOAPAction"].strip('"').partition("#")[2]
            body = self.act(action, dict(re.findall(r"<(New\w+)>(.*?)<", await request.text())))
            return web.Response(text=body, status=500 if "Fault" in body else 200)
        if request.path == "/redirect":
            raise web.HTTPFound(f"{self.stranger_url}/root")
        if request.path not in self.pages:
            raise web.HTTPNotFound
        return web.Response(text=self.pages[request.path])

    def act(self, action, given):
        if action == "GetExternalIPAddress":
            return igd.result(action, NewExternalIPAddress="11.0.0.2")
        port = int(given["NewExternalPort"])
        if action == "AddPortMapping":
            if code := self.refuse_add(given):
                return igd.fault(code)
            self.entries[port] = given
        elif port not in self.entries:
            return igd.fault(714)
        elif action == "DeletePortMapping":
            del self.entries[port]
        return igd.result(action, **self.entries.get(port, {}))


@pytest.fixture
async def router(serve_udp):
    device = Igd()
    runner = web.ServerRunner(web.Server(device.handle))
    await runner.setup()
    for ip in (ROUTER, STRANGER):
        await web.TCPSite(runner, ip, 0).start()
    device.url, device.stranger_url = (f"http://{ip}:{port}" for ip, port in runner.addresses)
    device.location = f"{device.url}/root"
    await serve_udp(lambda *_: igd.search_response(device.location))
    yield device
    await runner.cleanup()


def entry(client, port=4001, name="Shoal"):
    return {"NewInternalClient": client, "NewInternalPort": port, "NewPortMappingDescription": name}


async def test_a_permanent_lease_is_taken_and_is_removed_after_a_crash(router):
    router.refuse_add = lambda given: given["NewLeaseDuration"] != "0" and 725
    router.entries[4001] = entry("127.0.0.9")
    lease = await UpnpClient(TARGET, SECRET).map(600)
    assert (str(lease.external_ip), lease.seconds) == ("11.0.0.2", 600)
    del router.entries[4001]  # The first choice is free now, but the old mapping must be found.
    restarted = UpnpClient(TARGET, SECRET)
    assert await restarted.map(600) == lease
    assert list(router.entries) == [lease.external_port]
    await restarted.unmap()
    assert router.entries == {}


@pytest.mark.parametrize(
    "theirs",
    [entry("127.0.0.9"), entry(ROUTER, port=4002), entry(ROUTER, name="by hand")],
    ids=["another machine", "another node", "the user"],
)
async def test_a_mapping_that_is_not_ours_is_left_alone(router, theirs):
    router.entries[4001] = theirs
    client = UpnpClient(TARGET, SECRET)
    assert (await client.map(600)).external_port != 4001
    await client.unmap()
    assert router.entries == {4001: theirs}


async def test_a_port_that_another_machine_got_meanwhile_is_neither_removed_nor_retaken(router):
    client = UpnpClient(TARGET, SECRET)
    assert (await client.map(600)).external_port == 4001
    router.entries[4001] = entry("127.0.0.9")
    await client.unmap()
    assert (await client.map(600)).external_port != 4001
    assert router.entries[4001] == entry("127.0.0.9")


async def test_a_router_that_takes_a_renewal_for_a_conflict_still_renews(router):
    router.refuse_add = lambda given: int(given["NewExternalPort"]) in router.entries and 718
    client = UpnpClient(TARGET, SECRET)
    await client.map(600)
    await client.map(500)
    assert router.entries[4001]["NewLeaseDuration"] == "500"


@pytest.mark.parametrize("lure", ["location", "redirect", "description", "control"])
async def test_no_url_leads_to_another_host(router, lure):
    there = router.stranger_url
    if lure == "location":
        router.location = f"{there}/root"
    elif lure == "redirect":
        router.location = f"{router.url}/redirect"
    else:
        urls = (f"{there}/service", "/control")
        urls = urls if lure == "description" else ("/service", f"{there}/control")
        router.pages["/root"] = igd.device_description((igd.IP_CONNECTION, *urls))
    with pytest.raises(BadRouterAnswer):
        await UpnpClient(TARGET, SECRET).map(600)
    assert router.requests_to_stranger == 0


async def test_a_description_is_bounded(router):
    router.pages["/root"] += " " * MAX_BODY_BYTES
    with pytest.raises(BadRouterAnswer, match="too long"):
        await UpnpClient(TARGET, SECRET).map(600)
    router.pages["/root"] = igd.device_description(*[("other", "/missing", "/missing")] * 33)
    with pytest.raises(BadRouterAnswer, match="too many services"):
        await UpnpClient(TARGET, SECRET).map(600)


async def test_a_search_ignores_an_answer_from_another_host(router, serve_udp):
    def answer_after_a_stranger(_, asker):
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.bind((STRANGER, 0))
            stranger.sendto(igd.search_response(f"{router.url}/missing"), asker)
        return igd.search_response(router.location)

    await serve_udp(answer_after_a_stranger)
    assert (await UpnpClient(TARGET, SECRET).map(600)).external_port == 4001


@pytest.mark.parametrize(
    ("client", "answer", "failure"),
    [
        (PcpClient(TARGET, SECRET), "02810002" + "00" * 20, RouterRefused),
        (PcpClient(TARGET, SECRET), "02810007" + "00" * 20, NoExternalAddress),
        (PcpClient(TARGET, SECRET), "00810001 00000009", RouterSilent),
        (NatPmpClient(TARGET), "00800002 00000009", RouterRefused),
        (NatPmpClient(TARGET), "00800003 00000009", NoExternalAddress),
        (NatPmpClient(TARGET), "00800000 00000009 00000000", NoExternalAddress),
    ],
)
async def test_a_result_code_becomes_its_failure(serve_udp, client, answer, failure):
    await serve_udp(lambda *_: bytes.fromhex(answer))
    with pytest.raises(failure):
        await client.map(600)


async def test_a_request_is_repeated_until_a_good_answer_comes(serve_udp):
    answers = iter([b"noise", bytes.fromhex("02800000") + bytes(20)])
    await serve_udp(lambda *_: next(answers))
    await PcpClient(TARGET, SECRET).probe()
    assert next(answers, None) is None
