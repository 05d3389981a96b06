"""HTTP servers on loopback that answer as a test tells them, routers among them."""

import inspect
from contextlib import AsyncExitStack
from typing import NamedTuple

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

SOME_PEER = "12D3KooWRBy97UB99e3J6hiPesre1MZeuNQvfan4gBziswrRJsNK"
OVER_HTTP = "transport-ipfs-gateway-http"


class WebServer(NamedTuple):
    port: int
    requests: list

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    @property
    def addr(self):
        return f"/ip4/127.0.0.1/tcp/{self.port}/http"


@pytest.fixture
async def web_server():
    """Starts a server that answers with `respond(request)`, which may be a coroutine."""
    async with AsyncExitStack() as exits:

        async def start(respond, ssl=None):
            requests = []

            async def handle(request):
                requests.append(request)
                response = respond(request)
                return await response if inspect.isawaitable(response) else response

            server = RawTestServer(handle, host="127.0.0.1")
            await server.start_server(ssl=ssl)
            exits.push_async_callback(server.close)
            return WebServer(server.port, requests)

        yield start


def provider_record(*addrs, peer=SOME_PEER, protocols=(OVER_HTTP,)):
    return {"Schema": "peer", "ID": str(peer), "Addrs": addrs, "Protocols": protocols}


def naming(*records):
    """A router's `respond`. As real routers do, it leaves out protocols that are not asked for."""

    def respond(request):
        asked = set(request.query["filter-protocols"].split(","))
        kept = [it for it in records if asked & set(it["Protocols"] or ["unknown"])]
        return web.json_response({"Providers": kept})

    return respond
