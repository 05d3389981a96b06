"""Raw blocks, CARs and IPNS records, on the conformance suite's published fixtures."""

import pytest

from shoal_protocol import varint
from shoal_protocol.formats import Cid

CARS = "trustless_gateway_car"


def blocks_in(car):
    """The CIDs of a CAR's blocks, each checked against its bytes."""
    size, offset = varint.decode(car)
    found, offset = [], offset + size
    while offset < len(car):
        size, start = varint.decode(car, offset)
        cid, body = Cid.read(car, start)
        offset = start + size
        assert cid.matches(car[body:offset])
        found.append(cid)
    return found


async def test_a_raw_block(gateway, load):
    root = await load("gateway-raw-block.car")
    answer = await gateway.get(f"/ipfs/{root}/dir", {"Accept": "application/vnd.ipld.raw"})
    cid = answer.headers["X-Ipfs-Roots"].split(",")[-1]
    assert Cid.parse(cid).matches(answer.body)
    assert answer.headers["Content-Disposition"].startswith(f'attachment; filename="{cid}.bin"')
    assert answer.headers["X-Content-Type-Options"] == "nosniff"
    headers = {"Accept": "application/vnd.ipld.car", "Range": "bytes=6-16"}
    assert (await gateway.get(f"/ipfs/{cid}?format=raw", headers)).body == answer.body[6:17]


async def test_the_probe_is_answered_without_a_redirect(gateway):
    for method in ("HEAD", "GET"):
        answer = await gateway.request(method, "/ipfs/bafkqaaa?format=raw", {"Host": "localhost"})
        assert (answer.status, answer.body) == (200, b"")
        # Kubo takes at most 2 KiB of headers from an HTTP provider.
        assert sum(len(name) + len(value) + 4 for name, value in answer.headers.items()) < 1500
    assert blocks_in((await gateway.get("/ipfs/bafkqaaa?format=car")).body) == []


@pytest.mark.parametrize(
    ("query", "leaves"),
    [
        ("", range(5)),
        ("dag-scope=block", []),
        ("dag-scope=entity", range(5)),
        ("entity-bytes=0:0", [0]),
        ("entity-bytes=512:1023", [2, 3]),
        ("entity-bytes=512:-256", [2, 3]),
        ("entity-bytes=-5:*", [3, 4]),
        ("entity-bytes=-9999:-3", [0, 1, 2, 3]),
        ("entity-bytes=9999:*", []),
    ],
)
async def test_a_car_has_the_path_and_just_the_blocks_asked_for(
    gateway, load, vectors, query, leaves
):
    name = f"{CARS}/subdir-with-mixed-block-files.car"
    answer = await gateway.get(f"/ipfs/{await load(name)}/subdir/multiblock.txt?format=car&{query}")
    # The fixture is in depth-first order, and ends with this file and its five leaves.
    fixture = blocks_in((vectors / "gateway" / name).read_bytes())
    assert blocks_in(answer.body) == [*fixture[:2], fixture[-6], *(fixture[n - 5] for n in leaves)]
    assert answer.headers["Accept-Ranges"] == "none"


async def test_duplicates_are_sent_on_request(gateway, load, vectors):
    name = f"{CARS}/dir-with-duplicate-files.car"
    path, once = f"/ipfs/{await load(name)}", blocks_in((vectors / "gateway" / name).read_bytes())
    accept = {"Accept": "application/vnd.ipld.car;order=foo, application/vnd.ipld.car;dups=y;q=0.5"}
    twice, plain = await gateway.get(path, accept), await gateway.get(f"{path}?car-dups=n", accept)
    assert (blocks_in(plain.body), blocks_in(twice.body)) == (once, once[:2] + once[1:])
    assert twice.headers["Content-Type"].endswith("version=1; order=dfs; dups=y")
    assert twice.headers["Content-Location"] == f"{path}?format=car&car-dups=y"
    assert twice.headers["Etag"] != plain.headers["Etag"]


@pytest.mark.parametrize(
    ("query", "status"),
    [
        ("dag-scope=x", 400),
        ("entity-bytes=5", 400),
        ("entity-bytes=5:1", 400),
        ("car-version=2", 406),
    ],
)
async def test_a_car_that_cannot_be_made_is_refused(gateway, query, status):
    assert (await gateway.get(f"/ipfs/bafkqaaa?format=car&{query}")).status == status


@pytest.mark.parametrize("kind", ["v2", "v1-v2", "v1-v2-broken-signature-v1"])
async def test_an_ipns_record_comes_back_exactly(gateway, publish, vectors, kind):
    name = await publish(pattern := f"ipns_records/*_{kind}.ipns-record")
    [path] = (vectors / "gateway").glob(pattern)
    for route in (f"/ipns/{name}?format=ipns-record", f"/routing/v1/ipns/{name}"):
        answer = await gateway.get(route)
        assert answer.body == path.read_bytes()
        assert answer.headers["Content-Type"] == "application/vnd.ipfs.ipns-record"
        assert answer.headers["Cache-Control"] == "public, max-age=1800"
    assert (await gateway.get(f"/ipns/{name}/path?format=ipns-record")).status == 400


@pytest.mark.parametrize("kind", ["v1", "v1-v2-broken-signature-v2", "v1-v2-broken-v1-value"])
async def test_an_invalid_ipns_record_is_never_served(gateway, publish, kind):
    name = await publish(f"ipns_records/*_{kind}.ipns-record", status=400)
    assert (await gateway.get(f"/ipns/{name}")).status == 502
    missing = await gateway.get(f"/routing/v1/ipns/{name}")
    assert (missing.status, missing.headers["Content-Type"][:10]) == (200, "text/plain")
