"""WebSockets and HTTP providers, against Kubo, Helia and Helia in Chromium."""

import asyncio
import hashlib
import json
from contextlib import closing, suppress

import pytest
from aiohttp import web

from shoal_protocol.wire import Multiaddr
from tests.support.blocks import MIB, some_blocks
from tests.support.browser import open_page
from tests.support.certificates import CERTIFIED_NAME, certificate, serving_context
from tests.support.helia import browser_script, helia
from tests.support.importing import import_options
from tests.support.nodes import LOOPBACK, address
from tests.support.web_servers import naming, provider_record, web_server

__all__ = ["certificate", "web_server"]

DATA = some_blocks(1, 9 * MIB + 1)[0].data
WS = f"{LOOPBACK}/ws"
KUBO_ON_WS = {"Addresses.Swarm": [WS], "Swarm.Transports.Network.Websocket": True}


async def add(core):
    added = await core.importer.add(DATA, import_options(core.settings, hash="sha2-256"))
    return str(added.cid)


async def trade(core, kubo):
    assert await asyncio.to_thread(kubo.read, await add(core)) == DATA
    theirs = await asyncio.to_thread(kubo.add, DATA[::-1])
    assert (await core.pinner.pin(theirs)).size == len(DATA)
    assert all(connection.remote_addr.websocket for connection in core.host.all_connections())


async def test_helia_in_chromium_fetches_a_file_over_websocket(shoal_cluster, web_server):
    node = await asyncio.to_thread(shoal_cluster.add_node, f"--listen={WS}")
    [addr] = [it for it in json.loads(node.run("id", "--json"))["addrs"] if "/ws/" in it]
    cid = await asyncio.to_thread(node.add, DATA, "--hash=sha2-256")
    html = b'<!doctype html><script type="module" src="helia.js"></script>'
    files = {"/": (html, "text/html"), "/helia.js": (await browser_script(), "text/javascript")}

    def respond(request):
        body, kind = files.get(request.path, (b"", "text/plain"))
        return web.Response(body=body, content_type=kind)

    site, sockets = await web_server(respond), []
    async with open_page() as page:
        page.on("websocket", lambda socket: sockets.append(socket.url))
        await page.goto(site.url)
        digest = await page.evaluate("words => fetchDigest(...words)", [addr, cid])
    assert digest == hashlib.sha256(DATA).hexdigest()
    assert sockets == [f"ws://127.0.0.1:{Multiaddr.parse(addr).socket_port}/"]


async def test_shoal_dials_helia(make_core, tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    async with helia() as peer:
        core = await make_core([peer.ws_addr], listen=())
        assert (await core.pinner.pin(await peer.add(tmp_path))).size >= len(DATA)
        assert core.host.connections()[0].remote_addr.websocket


@pytest.mark.parametrize("key", [None, bytes(range(32))], ids=["open", "private"])
async def test_shoal_dials_kubo(make_core, start_kubo, key):
    kubo = await start_kubo(config=KUBO_ON_WS, swarm_key=key)
    await trade(await make_core([kubo.addr], listen=(), swarm_key=key), kubo)


async def test_kubo_dials_shoal(make_core, start_kubo):
    core = await make_core(listen=(WS,))
    await trade(core, await start_kubo(bootstrap=[address(core)]))


async def test_kubo_dials_shoal_over_tls(make_core, start_kubo, certificate):
    core = await make_core(
        listen=(f"{LOOPBACK}/tls/sni/{CERTIFIED_NAME}/ws",), tls_cert=certificate
    )
    await trade(core, await start_kubo(bootstrap=[address(core)]))


async def test_shoal_dials_kubo_behind_a_tls_proxy(make_core, start_kubo, certificate):
    kubo = await start_kubo(config=KUBO_ON_WS)

    async def copy(reader, writer):
        with suppress(OSError), closing(writer):
            while data := await reader.read(MIB):
                writer.write(data)
                await writer.drain()

    async def forward(reader, writer):
        inner = await asyncio.open_connection("127.0.0.1", Multiaddr.parse(kubo.addr).socket_port)
        await asyncio.gather(copy(reader, inner[1]), copy(inner[0], writer))

    proxy = await asyncio.start_server(forward, "127.0.0.1", ssl=serving_context(certificate))
    with closing(proxy):
        port = proxy.sockets[0].getsockname()[1]
        addr = f"/ip4/127.0.0.1/tcp/{port}/tls/sni/{CERTIFIED_NAME}/ws/p2p/{kubo.peer_id}"
        await trade(await make_core([addr], listen=()), kubo)


async def test_the_command_gets_a_file_from_kubos_gateway_that_a_router_names(
    shoal_cluster, start_kubo, web_server, tmp_path
):
    kubo = await start_kubo()
    cid = await asyncio.to_thread(kubo.add, DATA)
    addr = f"/ip4/127.0.0.1/tcp/{kubo.http.rpartition(':')[2]}/http"
    router = await web_server(naming(provider_record(addr, peer=kubo.peer_id)))
    node = await asyncio.to_thread(shoal_cluster.add_node, env={"SHOAL_ROUTERS": router.url})
    listed = json.loads(await asyncio.to_thread(node.run, "providers", "--json", cid))
    assert [it["addrs"] for it in listed["providers"]] == [[f"{addr}/p2p/{kubo.peer_id}"]]
    await asyncio.to_thread(node.run, "get", cid, "-o", tmp_path / "got")
    assert (tmp_path / "got").read_bytes() == DATA
    assert not await asyncio.to_thread(kubo.run, "swarm", "peers")
