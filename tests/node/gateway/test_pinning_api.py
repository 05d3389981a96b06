"""/pins as a client sees it: access, the specification's objects, filters and errors."""

import asyncio
import json
from urllib.parse import quote

import pytest

from shoal._pin_service import table
from shoal_protocol.formats import DAG_PB, RAW, Cid, multihash
from shoal_protocol.wire import Multiaddr
from tests.support.gateway import BEARER
from tests.support.nodes import address
from tests.support.pinning import NOWHERE, PinClient


@pytest.fixture
def pins(gateway):
    return PinClient(gateway)


async def test_content_is_fetched_from_its_origin_and_let_go_again(pins, make_core):
    source = await make_core()
    cid = str((await source.importer.add(b"data" * 1000)).cid)
    origins = ["/ip4/127.0.0.1/udp/1/no-such-protocol", "/ip4/127.0.0.1/tcp/1", address(source)]
    sent = {"cid": cid, "name": "é", "origins": origins, "meta": {"app": "a"}}
    made = await pins.add(**sent)
    assert (made["pin"], made["delegates"]) == (sent, [address(pins.core)])
    done = await pins.until(made, "pinned")
    assert done == {**made, "status": "pinned", "info": {"dag_size": "4000"}}
    assert await pins.kept() == [cid]
    assert Cid.parse(cid).multihash in pins.core.routing.provided.roots

    answer = await pins.ask("DELETE", f"/{made['requestid']}")
    assert (answer.status, answer.body, await pins.kept()) == (202, b"", [])
    for method in ("GET", "POST", "DELETE"):
        answer = await pins.ask(method, f"/{made['requestid']}", json=sent)
        assert (answer.status, answer.json["error"]["reason"]) == (404, "NOT_FOUND")


async def test_every_request_needs_the_token_and_a_page_may_send_it(gateway):
    origin = {"Origin": "https://app.example"}
    for method, path in [("GET", "/pins"), ("POST", "/pins"), ("DELETE", "/pins/1")]:
        for headers in ({}, {"Authorization": "Bearer wrong"}):
            answer = await gateway.request(method, path, headers, json={"cid": NOWHERE})
            assert (answer.status, answer.json["error"]["reason"]) == (401, "UNAUTHORIZED")
            assert "gateway.token" in answer.json["error"]["details"]
        preflight = await gateway.request("OPTIONS", path, origin)
        assert method in preflight.headers["Access-Control-Allow-Methods"]
        assert "Authorization" in preflight.headers["Access-Control-Allow-Headers"]
    answer = await gateway.request("POST", "/pins", origin | BEARER, json={"cid": NOWHERE})
    assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (202, "*")


async def test_a_read_only_gateway_only_lists(serve):
    pins = PinClient(await serve(http_read_only=True))
    assert (await pins.ask("GET")).json == {"count": 0, "results": []}
    for method, path in [("POST", ""), ("POST", "/1"), ("DELETE", "/1")]:
        answer = await pins.ask(method, path, json={"cid": NOWHERE})
        assert (answer.status, answer.json["error"]["reason"]) == (403, "FORBIDDEN")


async def test_a_local_only_gateway_pins_what_it_holds_and_dials_nobody(serve, make_core):
    pins, source = PinClient(await serve(http_local_only=True)), await make_core()
    remote = str((await source.importer.add(b"remote")).cid)
    failed = await pins.until(await pins.add(remote, origins=[address(source)]), "failed")
    assert "http_local_only" in failed["info"]["status_details"]
    assert not source.host.connections()
    await pins.pinned(b"held")


async def test_filters(pins):
    v0 = Cid.of(b"", DAG_PB, multihash.SHA2_256, version=0)
    one = await pins.pinned(b"1", name="Report", meta={"app": "a", "kind": "x"})
    two = await pins.pinned(b"2", name="old report", meta={"app": "a"})
    await pins.until(await pins.add(str(v0), name="v0"), "pinned")
    await pins.add(NOWHERE, name="waiting")
    for query, names in {
        "": ["v0", "old report", "Report"],
        "status=queued,pinning": ["waiting"],
        "status=pinning&status=pinned&name=waiting": ["waiting"],
        "status=failed": [],
        f"cid={v0.v1()},{one['pin']['cid']},{NOWHERE}": ["v0", "Report"],
        "name=report": [],
        "name=report&match=iexact": ["Report"],
        "name=report&match=partial": ["old report"],
        "name=REPORT&match=ipartial": ["old report", "Report"],
        f"before={two['created']}": ["Report"],
        f"after={two['created'].replace('Z', '000000%2B00:00')}": ["v0"],
        "after=0001-01-01T00:00:00%2B14:00&name=v0": ["v0"],
        "meta=" + quote('{"app": "a"}'): ["old report", "Report"],
        "meta=" + quote('{"app": "a", "kind": "x"}'): ["Report"],
    }.items():
        found = (await pins.ask("GET", f"?{query}")).json
        assert [it["pin"]["name"] for it in found["results"]] == names, query
        assert found["count"] == len(names)


async def test_paging_misses_nothing_though_the_clock_stands_still(pins, monkeypatch):
    monkeypatch.setattr(pins.core.env, "wall_time", lambda: 1_800_000_000.0)
    made = await asyncio.gather(*(pins.add(NOWHERE) for _ in range(23)))
    seen, counts, before = [], [], ""
    while len(seen) < len(made):
        page = (await pins.ask("GET", f"?status=queued,pinning{before}")).json
        seen += [it["requestid"] for it in page["results"]]
        counts.append(page["count"])
        before = f"&before={page['results'][-1]['created']}"
    assert (counts, sorted(seen)) == ([23, 13, 3], sorted(it["requestid"] for it in made))


async def test_bad_input_is_refused_with_its_cause(pins):
    too_long = str(Cid.of(bytes(120), RAW, multihash.IDENTITY))
    unknown_hash = str(Cid(1, RAW, multihash.wrap(0x99, bytes(32))))
    bodies = [
        ("{", "not JSON"),
        ("[" * 60_000, "not JSON"),
        ("[]", "JSON object"),
        *(
            (json.dumps({"cid": NOWHERE} | fields), cause)
            for fields, cause in [
                ({"cid": None}, "with a CID"),
                ({"cid": f"{NOWHERE}/path"}, "is not a CID"),
                ({"cid": too_long}, "too long"),
                ({"cid": unknown_hash}, "0x99 is not supported"),
                ({"name": "n" * 256}, "255"),
                ({"name": "\ud800"}, "Unicode"),
                ({"origins": "/ip4/127.0.0.1"}, "a list"),
                ({"meta": {"a": 1}}, "strings"),
                ({"meta": dict.fromkeys(map(str, range(1001)), "")}, "1,001 keys"),
            ]
        ),
    ]
    answers = [(await pins.ask("POST", data=body), cause) for body, cause in bodies]
    for query, cause in {
        "limit=0": "1 to 1000",
        "limit=1001": "1 to 1000",
        "status=done": "'done'",
        "match=fuzzy": "'fuzzy'",
        "cid=nonsense": "is not a CID",
        "cid=" + ",".join([NOWHERE] * 11): "at most 10",
        "before=2026-01-01": "zone",
        "meta=1": "JSON object",
    }.items():
        answers.append((await pins.ask("GET", f"?{query}"), cause))
    for answer, cause in answers:
        assert (answer.status, answer.json["error"]["reason"]) == (400, "BAD_REQUEST"), cause
        assert cause in answer.json["error"]["details"]
    assert (await pins.ask("POST", data=bytes(65 * 1024))).status == 413
    assert (await pins.ask("DELETE")).status == 405
    assert await pins.statuses() == {}


async def test_the_number_of_requests_and_their_size_are_bounded(pins, monkeypatch):
    monkeypatch.setattr(table, "MAX_REQUESTS", 3)
    monkeypatch.setattr(table, "MAX_TOTAL_BYTES", 1000)
    answers = await asyncio.gather(*(pins.ask("POST", json={"cid": NOWHERE}) for _ in range(5)))
    assert sorted(answer.status for answer in answers) == [202, 202, 202, 409, 409]
    first, second, _ = await pins.statuses()
    await pins.add(NOWHERE, replacing={"requestid": first})
    await pins.remove({"requestid": second})
    refused = await pins.ask("POST", json={"cid": NOWHERE, "meta": {"a": "b" * 1000}})
    assert (refused.status, refused.json["error"]["reason"]) == (409, "TOO_MANY_PINS")
    await pins.add(NOWHERE)


async def test_addresses_stay_within_the_specifications_bounds(serve):
    pins = PinClient(await serve(listen=()))
    origins = [f"/ip4/127.0.0.1/udp/{port}/quic-v1" for port in range(1, 25)]
    made = await pins.add(NOWHERE, origins=[*origins, "/ip4/127.0.0.1/tcp/1"])
    assert made["pin"]["origins"] == ["/ip4/127.0.0.1/tcp/1", *origins[:19]]
    assert made["delegates"] == [f"/p2p/{pins.core.host.id}"]
    pins.core.host.own_addrs["announced"] = [Multiaddr.tcp("127.0.0.1", n) for n in range(1, 30)]
    assert len((await pins.add(NOWHERE))["delegates"]) == 20


async def test_a_node_that_does_not_listen_waits_for_its_origin(serve, make_core):
    pins, source = PinClient(await serve(listen=())), await make_core()
    cid = str((await source.importer.add(b"data")).cid)
    await pins.until(await pins.add(cid, origins=[address(source)]), "pinned")
