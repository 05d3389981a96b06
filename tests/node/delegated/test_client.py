import json
import random
from contextlib import AsyncExitStack, suppress

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from hypothesis import given
from hypothesis import strategies as st

from shoal._delegated.client import Delegates
from shoal._delegated.records import read_providers
from shoal._operations.routing import FindProviders
from shoal._operations.runner import Runner
from shoal._settings import Settings
from shoal.errors import InvalidInput, NotFound, Unreachable
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid
from tests.support.blocks import fetch_all, some_blocks
from tests.support.gateway import serve

__all__ = ["serve"]

DATA = random.Random(4).randbytes(3_000_000)
PEER = "12D3KooWRBy97UB99e3J6hiPesre1MZeuNQvfan4gBziswrRJsNK"
RECORD = {"Schema": "peer", "ID": PEER, "Addrs": ["/ip4/127.0.0.1/tcp/1", "/nonsense"]}


@pytest.fixture
async def mock():
    """Serves what `respond(request)` gives. Returns the URL and the list of paths asked for."""
    async with AsyncExitStack() as stack:

        async def start(respond):
            asked = []

            async def handle(request):
                asked.append(request.path)
                return respond(request)

            server = await stack.enter_async_context(RawTestServer(handle, host="127.0.0.1"))
            return str(server.make_url("")), asked

        yield start


async def test_a_gateway_alone_is_a_source(serve):
    source = await serve()
    node = await serve(gateways=(source.url,))
    assert (await node.get(f"/download?cid={await source.add(DATA)}")).body == DATA
    assert not node.core.host.connections()


async def test_a_router_alone_leads_to_a_provider(serve):
    source = await serve()
    node = await serve(routers=(source.url,))
    assert (await node.get(f"/download?cid={await source.add(DATA)}")).body == DATA


async def test_altered_bytes_are_refused_and_found_elsewhere(serve, mock, caplog):
    source = await serve()
    cid = await source.add(b"the truth")
    liar, asked = await mock(lambda _: web.Response(body=b"the trutH"))
    fooled = await serve(gateways=(liar,))
    assert (await fooled.get(f"/download?cid={cid}&timeout=1")).status == 404
    assert (asked, "sent wrong bytes" in caplog.text) == ([f"/ipfs/{cid}"], True)
    assert (await fooled.core.store.usage()).blocks == 0
    helped = await serve(gateways=(liar, source.url))
    assert (await helped.get(f"/download?cid={cid}")).body == b"the truth"


async def test_a_bad_answer_is_no_block_and_no_redirect_is_followed(mock):
    elsewhere, followed = await mock(lambda _: web.Response(body=DATA[:10]))
    for data, response in [
        (DATA[:10], web.Response(status=302, headers={"Location": elsewhere})),
        (DATA[:10], web.Response(status=500, body=DATA[:10])),
        (DATA, web.Response(body=DATA)),  # It matches, but no block is so large.
    ]:
        url, _ = await mock(lambda _, response=response: response)
        delegates = Delegates(Settings(gateways=(url,)))
        assert await delegates.get_block(delegates.gateways[0], Cid.of(data)) is None
        await delegates.close()
    assert followed == []


async def test_routers_are_merged_and_bad_ones_passed_over(mock):
    http_only = RECORD | {"Protocols": ["transport-ipfs-gateway-http"], "Addrs": []}
    lines = "".join(f"{json.dumps(record)}\n" for record in (http_only, RECORD))
    routers = [
        await mock(lambda _: web.json_response({"Providers": [{"Schema": "new"}, RECORD]})),
        await mock(lambda _: web.Response(text=lines, content_type="application/x-ndjson")),
        await mock(lambda _: web.Response(text="x" * 2**21, content_type="application/x-ndjson")),
        await mock(lambda _: web.json_response({"Providers": None})),
        await mock(lambda _: web.Response(text="<html>")),
        await mock(lambda _: web.Response(status=404)),
    ]
    delegates = Delegates(Settings(routers=tuple(url for url, _ in routers)))
    [found] = [peer async for peer in delegates.find_providers(Cid.of(b""))]
    await delegates.close()
    assert (str(found.id), list(map(str, found.addrs))) == (PEER, RECORD["Addrs"][:1])


@pytest.mark.parametrize("url", ["example.com", "ftp://a", "http://", "http://a:x", "http://a?b"])
def test_a_bad_url_names_its_setting(url):
    with pytest.raises(InvalidInput, match="routers"):
        Delegates(Settings(routers=(url,)))


VALUES = st.recursive(
    st.none() | st.integers() | st.text(max_size=9) | st.sampled_from([PEER, "peer", "/ip4/1"]),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=5,
)


@given(st.dictionaries(st.sampled_from([*RECORD, "Protocols"]), VALUES), st.integers(0, 300))
def test_only_format_errors_escape_from_a_mutated_record(changes, length):
    data = json.dumps(RECORD | changes).encode()
    assert len(read_providers(data, streamed=True)) <= 1
    with suppress(FormatError):
        read_providers(b'{"Providers": [%b]}' % data[:length], streamed=False)


@pytest.mark.parametrize("setting", ["gateways", "routers"])
async def test_a_failing_server_is_named_and_not_taken_for_one_that_lacks_it(
    make_core, mock, setting
):
    url, _ = await mock(lambda _: web.Response(status=503))
    core = await make_core([await make_core()], **{setting: (url,)})
    with pytest.raises(NotFound, match=f"{url} failed: it answered with status 503") as caught:
        await fetch_all(core, some_blocks(1, 10), timeout=1)
    assert "nobody has announced" not in str(caught.value)


async def test_providers_asks_the_routers_and_tells_their_failure_from_none(make_core, mock):
    knowing, _ = await mock(lambda _: web.json_response({"Providers": [RECORD]}))
    failing, _ = await mock(lambda _: web.Response(status=503))
    empty, _ = await mock(lambda _: web.Response(status=404))

    async def ask(*routers):
        core = await make_core(routers=routers)
        return await Runner(core, None).perform(FindProviders(str(Cid.of(b""))))

    found = await ask(knowing, failing)
    assert [each["id"] for each in found["providers"]] == [PEER]
    assert any(failing in warning for warning in found["warnings"])
    assert (await ask(empty))["providers"] == []
    with pytest.raises(Unreachable, match=f"{failing} failed"):
        await ask(failing)
