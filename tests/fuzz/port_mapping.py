"""Targets for what a router sends."""

from contextlib import suppress
from ipaddress import IPv4Address

from async_upnp_client.const import HttpResponse

from shoal._nat.port_mapping.client import MappingFailure, UpnpFault
from shoal._nat.port_mapping.upnp_http import url_on_router
from shoal._nat.port_mapping.upnp_service import find_connections
from shoal_protocol.wire import nat_pmp, pcp, ssdp
from tests.fuzz.target import target, text_target
from tests.support import igd

NONCE = bytes(range(12))
LOCATION = "http://192.0.2.1:5000/root"
PCP_MAPPING = NONCE + bytes.fromhex("06000000 0fa1 0fa2 00000000000000000000ffff c6336401")
DOCUMENTS = {
    "root": igd.device_description((igd.IP_CONNECTION, "/service", "/control")),
    "service": igd.service_description(),
    "control": igd.result("GetSpecificPortMappingEntry", NewInternalPort=4001, NewEnabled=1),
}


@target(bytes.fromhex("02800000") + bytes(20), bytes.fromhex("0080000100000009"))
def pcp_announcements(data):
    pcp.decode_announce(data)


@target(bytes.fromhex("02810000 00000258") + bytes(16) + PCP_MAPPING)
def pcp_mappings(data):
    if pcp.decode_map(data, NONCE, 4001).result == pcp.SUCCESS:
        assert NONCE in data


@target(bytes.fromhex("00800000 00000009 c6336401"))
def nat_pmp_addresses(data):
    nat_pmp.decode_address(data)


@target(bytes.fromhex("00820000 00000009 0fa1 0fa2 00000258"))
def nat_pmp_mappings(data):
    nat_pmp.decode_map(data, 4001)


@target(igd.search_response(LOCATION))
def ssdp_responses(data):
    assert ssdp.decode_location(data).isprintable()


@text_target(LOCATION, error=MappingFailure)
def upnp_urls(text):
    url = url_on_router(text, IPv4Address("192.0.2.1"))
    assert url.host == "192.0.2.1" and url.port < 65536


class CannedRouter:
    def __init__(self, **replaced):
        self.documents = DOCUMENTS | replaced

    async def async_http_request(self, request):
        body = self.documents.get(request.url.rpartition("/")[2], "")
        return HttpResponse(500 if "Fault" in body else 200, {}, body)


def finish(coroutine):
    """A canned router never makes anyone wait, so this needs no event loop."""
    try:
        coroutine.send(None)
    except StopIteration as done:
        return done.value
    raise AssertionError("it waited")


def connect(router):
    return finish(find_connections(router, LOCATION))[0]


def look_up_a_port(connection):
    key = {"NewRemoteHost": "", "NewExternalPort": 4001, "NewProtocol": "TCP"}
    finish(connection.call("GetSpecificPortMappingEntry", **key))


@text_target(DOCUMENTS["root"], error=MappingFailure)
def upnp_devices(text):
    look_up_a_port(connect(CannedRouter(root=text)))


@text_target(DOCUMENTS["service"], error=MappingFailure)
def upnp_services(text):
    look_up_a_port(connect(CannedRouter(service=text)))


ROUTER = CannedRouter()
CONNECTION = connect(ROUTER)


@text_target(DOCUMENTS["control"], igd.fault(714), error=MappingFailure)
def upnp_results(text):
    ROUTER.documents["control"] = text
    with suppress(UpnpFault):
        look_up_a_port(CONNECTION)
