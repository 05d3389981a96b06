import json

import pytest

from shoal_protocol.formats import Cid


@pytest.fixture
async def swarm(serve):
    """A provider, a gateway that is not the provider, and the CID."""
    source = await serve()
    gateway = await serve(bootstrap=[source.core])
    cid = await source.add(b"provided")
    await source.core.routing.announced(Cid.parse(cid))
    record = {
        "Schema": "peer",
        "ID": str(source.core.host.id),
        "Addrs": [str(addr) for addr in source.core.host.addrs],
    }
    return record, gateway, cid


async def test_providers_as_json_and_as_a_stream(swarm):
    record, gateway, cid = swarm
    answer = await gateway.get(path := f"/routing/v1/providers/{cid}")
    assert answer.json == {"Providers": [record]}
    assert answer.headers["Access-Control-Allow-Origin"] == "*"
    streamed = await gateway.get(path, {"Accept": "application/x-ndjson"})
    assert streamed.headers["Content-Type"] == "application/x-ndjson"
    assert [json.loads(line) for line in streamed.text.splitlines()] == [record]
    nobody = await gateway.get(f"/routing/v1/providers/{Cid.of(b'absent')}")
    assert (nobody.json, nobody.headers["Cache-Control"]) == (
        {"Providers": []},
        "public, max-age=15",
    )


async def test_filters(swarm):
    _, gateway, cid = swarm
    for query, count in [
        ("filter-addrs=TCP,quic-v1", 1),
        ("filter-addrs=!ip6", 1),
        ("filter-addrs=tcp,!ip4", 0),
        ("filter-addrs=webtransport,unknown", 0),
        ("filter-protocols=unknown,transport-bitswap", 1),
        ("filter-protocols=transport-ipfs-gateway-http", 0),
    ]:
        answer = await gateway.get(f"/routing/v1/providers/{cid}?{query}")
        assert len(answer.json["Providers"]) == count, query


async def test_peers(swarm):
    record, gateway, cid = swarm
    for path in (f"peers/{record['ID']}", f"dht/closest/peers/{cid}"):
        assert (await gateway.get(f"/routing/v1/{path}")).json == {"Peers": [record]}
    own = await gateway.get(f"/routing/v1/peers/{gateway.core.host.id.to_base36()}")
    assert own.json["Peers"][0]["ID"] == str(gateway.core.host.id)
    stranger = "12D3KooWRBy97UB99e3J6hiPesre1MZeuNQvfan4gBziswrRJsNK"
    assert (await gateway.get(f"/routing/v1/peers/{stranger}")).json == {"Peers": []}


async def test_bad_requests(gateway):
    name = f"/routing/v1/ipns/{gateway.core.host.id.to_base36()}"
    record = {"Content-Type": "application/vnd.ipfs.ipns-record"}
    for method, path, headers, data, status in [
        ("GET", "/routing/v1/providers/nonsense", {}, None, 422),
        ("GET", "/routing/v1/nothing/here", {}, None, 400),
        ("PUT", "/routing/v1/providers/bafkqaaa", {}, None, 501),
        ("GET", name, {"Accept": "text/html"}, None, 406),
        ("PUT", name, {}, b"x", 406),
        ("PUT", name, record, b"x", 400),
        ("PUT", name, record, bytes(20_000), 413),
        ("PUT", name, record | {"Origin": "https://evil.example"}, b"x", 403),
    ]:
        assert (await gateway.request(method, path, headers, data=data)).status == status, path
