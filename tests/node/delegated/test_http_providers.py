"""Fetching from the HTTP providers that a router names. Every server here is on loopback."""

import asyncio
import re
from contextlib import aclosing

import pytest
from aiohttp import web

from shoal._delegated import guarded_client, http_providers, requests
from shoal._delegated.http_providers import HttpProviders
from shoal._exchange import exchange, http_sources, session_state, source_search
from shoal._net.dns import Resolver
from shoal._operations.routing import FindProviders
from shoal._operations.runner import Runner
from shoal._routing.search_report import SearchReport
from shoal.errors import NotFound, Stalled
from shoal_protocol.bitswap import scheduler
from shoal_protocol.formats import MAX_BLOCK_BYTES
from shoal_protocol.wire import Multiaddr
from shoal_protocol.wire.multiaddr import Locality
from tests.support.blocks import fetch_all, some_blocks
from tests.support.certificates import CERTIFIED_NAME, certificate, serving_context
from tests.support.dns import dns_server
from tests.support.nodes import until
from tests.support.web_servers import SOME_PEER, naming, provider_record, web_server

__all__ = ["certificate", "web_server"]

BLOCKS = some_blocks(40, 2000)
BLOCK = BLOCKS[0]
HELD = {str(cid): data for cid, data in BLOCKS}
NAMES = {(name, "A"): ["127.0.0.1"] for name in (CERTIFIED_NAME, "other.test", "example.com")}


def honest(request):
    data = HELD.get(request.path.rpartition("/")[2])
    return web.Response(status=404) if data is None else web.Response(body=data)


def status(code, **headers):
    return lambda _: web.Response(status=code, headers=headers)


def redirect(origin):
    return lambda request: web.Response(status=307, headers={"Location": origin + request.path_qs})


async def stall(_):
    await asyncio.Event().wait()


@pytest.fixture
async def routed(make_core, web_server, monkeypatch):
    """Makes a node whose router names HTTP providers at these addresses."""
    for module, name in [
        (source_search, "FIRST_PAUSE_SECONDS"),
        (http_providers, "FIRST_PAUSE_SECONDS"),
        (session_state, "EXPLAIN_AFTER_SECONDS"),
        (exchange, "TICK_SECONDS"),
        (scheduler, "MIN_LATE_SECONDS"),
    ]:
        monkeypatch.setattr(module, name, 0.01)

    async def make(*addrs, **settings):
        router = await web_server(naming(*map(provider_record, addrs)))
        return await make_core(routers=(router.url,), **settings)

    return make


@pytest.fixture
async def ask():
    """Asks the provider at an address for BLOCK. Returns the bytes, or else why it failed."""
    async with dns_server(NAMES) as dns:
        providers = HttpProviders(Resolver([dns.address]))

        async def get(addr, named_from=Locality.LOOPBACK):
            provider = providers.at(Multiaddr.parse(addr).http, named_from)
            return await providers.get_block(provider, BLOCK.cid) or provider.failure

        yield get
        await providers.close()


async def test_a_provider_is_a_source_for_the_fetch_that_found_it(routed, web_server):
    server = await web_server(honest)
    node = await routed(f"{server.addr}/http-path/a%2Fb")
    progress = await fetch_all(node, BLOCKS)
    assert progress.peers == {f"{server.url}/a/b": 80_000}
    assert sorted(it.path_qs for it in server.requests) == sorted(
        f"/a/b/ipfs/{cid}?format=raw" for cid in HELD
    )
    assert not node.exchange.client.peers


async def test_a_provider_is_not_told_what_other_fetches_want(make_core, web_server):
    server, [other] = await web_server(stall), some_blocks(1, 10, seed=1)
    known = naming(provider_record(server.addr))
    router = await web_server(lambda it: (known if str(BLOCK.cid) in it.path else naming())(it))
    node = await make_core(routers=(router.url,))
    first = asyncio.create_task(fetch_all(node, [BLOCK]))
    await until(lambda: server.requests)
    with pytest.raises(NotFound):
        await fetch_all(node, [other], timeout=0.1)
    first.cancel()
    await asyncio.wait([first])
    assert {it.path for it in server.requests} == {f"/ipfs/{BLOCK.cid}"}


@pytest.mark.parametrize(
    ("respond", "error", "cause"),
    [
        (lambda _: web.Response(body=b"a lie"), NotFound, "failed: it sent wrong bytes"),
        (status(429, **{"Retry-After": "90"}), NotFound, "429, and asks for a pause of 90 s"),
        (status(404), NotFound, r"a router names the HTTP provider .*, but none has sent"),
        (stall, Stalled, "is silent"),
    ],
    ids=["lies", "busy", "lacks", "stalls"],
)
async def test_the_error_says_what_the_provider_did(routed, web_server, respond, error, cause):
    server = await web_server(respond)
    node = await routed(server.addr)
    async with node.sessions.open() as session:
        getting = asyncio.create_task(session.get(BLOCK.cid))
        await until(lambda: re.search(cause, session.progress.waiting_for))
        session._options["timeout"] = 0
        with pytest.raises(error, match=cause):
            await getting
    assert (await node.store.usage()).blocks == 0
    assert len(server.requests) == 1 or "none has sent" in cause


async def test_a_provider_that_is_being_asked_again_has_not_stalled(
    routed, web_server, monkeypatch
):
    monkeypatch.setattr(source_search, "RETRY_ANSWER_SECONDS", 3600)
    asked = []

    def respond(request):
        asked.append(request)
        return web.Response(status=404) if len(asked) == 1 else stall(request)

    node = await routed((await web_server(respond)).addr)
    async with node.sessions.open() as session:
        getting = asyncio.create_task(session.get(BLOCK.cid))
        await until(lambda: len(asked) > 1)
        session._options["timeout"] = 0
        with pytest.raises(NotFound, match="none has sent"):
            await getting


async def test_bad_providers_take_turns_and_do_not_hide_a_good_one(routed, web_server, monkeypatch):
    monkeypatch.setattr(http_sources, "MAX_IN_USE", 2)
    answers = [status(404), status(500), lambda _: web.Response(body=b"a lie"), status(429), honest]
    node = await routed(*[(await web_server(respond)).addr for respond in answers])
    counts = []
    node.exchange.gateways.on_change.subscribe(
        lambda: counts.append(len(node.exchange.client.peers))
    )
    await fetch_all(node, BLOCKS[:5])
    assert max(counts) == 2


async def test_a_stalled_provider_is_overtaken(routed, web_server):
    servers = []

    def first_asked_stalls(request):
        is_first = sum(len(server.requests) for server in servers) == 1
        return stall(request) if is_first else honest(request)

    servers += [await web_server(first_asked_stalls) for _ in range(2)]
    await fetch_all(await routed(*(server.addr for server in servers)), [BLOCK])
    assert all(server.requests for server in servers)


async def test_a_busy_provider_is_asked_again(routed, web_server):
    server = await web_server(lambda it: (honest if len(server.requests) > 1 else status(429))(it))
    progress = await fetch_all(await routed(server.addr), BLOCKS)
    assert progress.fetched_bytes == 80_000


async def test_a_private_node_asks_no_router_and_no_provider(make_core, web_server):
    server = await web_server(honest)
    router = await web_server(naming(provider_record(server.addr)))
    node = await make_core(routers=(router.url,), swarm_key=bytes(32), listen=())
    with pytest.raises(NotFound):
        await fetch_all(node, [BLOCK], timeout=0.1)
    assert router.requests == server.requests == []


async def test_a_router_on_the_internet_cannot_name_private_addresses(
    routed, web_server, monkeypatch
):
    monkeypatch.setattr(requests, "locality_of", lambda _: Locality.INTERNET)
    server = await web_server(honest)
    node, report = await routed(server.addr), SearchReport()
    async with aclosing(node.delegates.find_providers(BLOCK.cid, report)) as found:
        assert [provider async for provider in found] == []
    assert "only at private addresses" in report.gaps[0]


async def test_providers_lists_all_the_addresses_of_a_peer(make_core, web_server):
    addrs = "/dns/a.org/tcp/443/wss", "/dns/a.org/tcp/443/https"
    records = provider_record(addrs[0], protocols=["transport-bitswap"]), provider_record(addrs[1])
    node = await make_core(routers=((await web_server(naming(*records))).url,))
    [found] = (await Runner(node, None).perform(FindProviders(str(BLOCK.cid))))["providers"]
    assert found["addrs"] == [f"{addr}/p2p/{SOME_PEER}" for addr in addrs]


async def test_no_spelling_leads_nearer_than_whoever_named_it(ask, web_server):
    server = await web_server(honest)
    for host, named_from in [
        ("/ip4/127.0.0.1", Locality.LAN),
        ("/ip6/::ffff:127.0.0.1", Locality.LAN),
        ("/dns/127.0.0.1", Locality.INTERNET),
        ("/dns4/other.test", Locality.LAN),
        ("/dns4/localhost", Locality.INTERNET),
        ("/dns4/example.com", Locality.LOOPBACK),  # A public name must resolve to a public address.
    ]:
        assert "private address" in await ask(f"{host}/tcp/{server.port}/http", named_from), host
    assert server.requests == []


async def test_a_redirect_is_followed_under_the_same_rule(ask, web_server, monkeypatch):
    target = await web_server(honest)

    async def by_way_of(origin):
        return await ask((await web_server(redirect(origin))).addr)

    assert "private address" in await by_way_of(f"http://example.com:{target.port}")
    assert "not a plain HTTP URL" in await by_way_of("file://")
    assert "not a plain HTTP URL" in await by_way_of(f"http://user:x@127.0.0.1:{target.port}")
    assert "more than 3 times" in await by_way_of("")
    with monkeypatch.context() as patched:  # As if the redirect came from a machine on the LAN.
        patched.setattr(guarded_client, "locality_of", lambda _: Locality.LAN)
        assert "private address" in await by_way_of(target.url)
    assert target.requests == []
    assert await by_way_of(target.url) == BLOCK.data


async def test_https_is_checked_by_name_and_never_downgraded(ask, web_server, certificate):
    context, plain = serving_context(certificate), await web_server(honest)
    server = await web_server(honest, context)
    for addr in (
        f"/dns4/{CERTIFIED_NAME}/tcp/{server.port}/https",
        f"/ip4/127.0.0.1/tcp/{server.port}/tls/sni/{CERTIFIED_NAME}/http",
    ):
        assert await ask(addr) == BLOCK.data
    assert {it.host for it in server.requests} == {f"{CERTIFIED_NAME}:{server.port}"}
    assert "not trusted" in await ask(f"/dns4/other.test/tcp/{server.port}/tls/http")
    leaving = await web_server(redirect(plain.url), context)
    assert "to plain HTTP" in await ask(f"/dns/{CERTIFIED_NAME}/tcp/{leaving.port}/https")
    assert plain.requests == []


async def test_an_oversized_answer_or_a_bad_name_is_a_failure(ask, web_server):
    server = await web_server(lambda _: web.Response(body=bytes(MAX_BLOCK_BYTES + 1)))
    assert "longer than" in await ask(server.addr)
    assert "DNS has no address" in await ask(f"/dns/absent.test/tcp/{server.port}/http")
    assert "host name" in await ask(f"/ip4/127.0.0.1/tcp/{server.port}/tls/sni/a..b/http")
