import io
import random
import tarfile

import aiohttp
import pytest
from blake3 import blake3

from shoal_protocol.formats import RAW, Cid
from shoal_protocol.formats.cid import DAG_CBOR
from tests.support.gateway import BEARER
from tests.support.importing import import_options
from tests.support.nodes import until
from tests.support.trees import write_tree

MIB = 2**20
DATA = random.Random(2).randbytes(2 * MIB + 1000)
ABSENT = Cid.of(b"nobody has this")


async def test_a_download_comes_from_the_network_and_is_then_provided(serve):
    source = await serve()
    other = await serve(bootstrap=[source.core])
    uploaded = (await source.upload(DATA, {"X-Filename": "film.mp4"})).json
    assert (await other.get(f"/download?cid={uploaded['cid']}&local=1")).status == 404
    answer = await other.get(f"/download?cid={uploaded['manifest']}")
    assert (answer.body, answer.headers["Content-Type"]) == (DATA, "video/mp4")
    assert 'filename="film.mp4"' in answer.headers["Content-Disposition"]
    await other.core.routing.announced(Cid.parse(uploaded["cid"]))
    providers = (await source.get(f"/routing/v1/providers/{uploaded['cid']}")).json["Providers"]
    assert str(other.core.host.id) in [provider["ID"] for provider in providers]


@pytest.mark.parametrize("profile", ["unixfs-v1-2025", "unixfs-v0-2015"])
async def test_an_empty_file_is_200_with_no_body(gateway, profile):
    cid = await gateway.add(b"", options=import_options(gateway.core.settings, profile=profile))
    for path in (f"/download?cid={cid}", f"/ipfs/{cid}", "/download?cid=bafkqaaa"):
        answer = await gateway.get(path)
        assert (answer.status, answer.body, answer.headers["Content-Length"]) == (200, b"", "0")


@pytest.mark.parametrize("size", [100, len(DATA)])
@pytest.mark.parametrize("route", ["/download?cid=", "/ipfs/"])
async def test_ranges_and_conditions(gateway, route, size):
    data = DATA[:size]
    path = route + (cid := await gateway.add(data))
    half = size // 2
    for text, start, stop in [
        ("-10", size - 10, size),
        ("0-0", 0, 1),
        (f"{half}-", half, size),
        (f"5-{10**20}", 5, size),
        (f"-{size * 2}", 0, size),
        (f"{size}-, 3-4", 3, 5),
    ]:
        answer = await gateway.get(path, {"Range": f"bytes={text}"})
        assert (answer.status, answer.body) == (206, data[start:stop])
        assert answer.headers["Content-Range"] == f"bytes {start}-{stop - 1}/{size}"
    for text in (f"{size}-", "-0"):
        answer = await gateway.get(path, {"Range": f"bytes={text}"})
        assert (answer.status, answer.headers["Content-Range"]) == (416, f"bytes */{size}")
    for headers, status in [
        ({"Range": "bytes=9-1"}, 200),
        ({"Range": "lines=1-2"}, 200),
        ({"Range": "bytes=1-2", "If-Range": '"other"'}, 200),
        ({"Range": "bytes=1-2", "If-Range": f'"{cid}"'}, 206),
        ({"If-None-Match": f'W/"{cid}"'}, 304),
        ({"If-None-Match": f'"a", "{cid}"'}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"a"'}, 200),
        ({"If-Match": '"a"'}, 412),
    ]:
        assert (await gateway.get(path, headers)).status == status, headers
    head = await gateway.request("HEAD", path)
    assert (head.body, head.headers["Content-Length"]) == (b"", str(size))


async def test_a_repeated_url_still_depends_on_the_store_and_the_request(serve):
    gateway = await serve(disk=True, http_auth="all")
    path = f"/ipfs/{(cid := await gateway.add(b'<html>again'))}"
    first, again = [await gateway.get(path, BEARER) for _ in range(2)]
    assert ({**first.headers, "Date": ""}, first.body) == (
        {**again.headers, "Date": ""},
        again.body,
    )
    for headers, status in [
        ({}, 401),
        ({"Range": "bytes=1-2", **BEARER}, 206),
        ({"Host": "localhost", **BEARER}, 301),
        ({"Accept": "application/cbor", **BEARER}, 406),
        (BEARER, 200),
    ]:
        assert (await gateway.get(path, headers)).status == status
    await gateway.core.store.unpin(Cid.parse(cid))
    await gateway.core.store.gc(dry_run=False)
    assert (await gateway.get(path, {"Cache-Control": "only-if-cached", **BEARER})).status == 412


async def test_a_name_that_moves_is_followed(gateway):
    for content in (b"first", b"second"):
        name = (await gateway.core.names.publish(await gateway.add(content))).name
        assert (await gateway.get(f"/ipns/{name}")).body == content


async def test_a_name_or_type_cannot_add_a_header(gateway):
    name, kind = 'é"\r\nSet-Cookie: a=b', "text/html\r\nSet-Cookie: c=d"
    added = await gateway.core.importer.add(b"x", name=name, media_type=kind, manifest=True)
    query = "filename=%C3%A9%22%0D%0ASet-Cookie:%20a=b"
    for path in (f"/download?cid={added.manifest}", f"/ipfs/{added.cid}?download=true&{query}"):
        headers = (await gateway.get(path)).headers
        assert "Set-Cookie" not in headers
        assert headers["Content-Disposition"] == (
            'attachment; filename="____Set-Cookie: a=b"; '
            "filename*=UTF-8''%C3%A9%22%0D%0ASet-Cookie%3A%20a%3Db"
        )


async def test_a_directory_comes_as_a_tar_and_a_path_as_its_file(gateway, tmp_path):
    cid = await gateway.add(write_tree(tmp_path / "t", {"a": {"b.txt": b"text"}, "big": DATA}))
    with tarfile.open(fileobj=io.BytesIO((await gateway.get(f"/download?cid={cid}")).body)) as tar:
        assert tar.extractfile(f"{cid}/big").read() == DATA
    answer = await gateway.get(f"/download?cid=%20ipfs://{cid}/a/b.txt%20")
    assert (answer.body, answer.headers["Content-Type"]) == (b"text", "text/plain; charset=utf-8")


async def test_the_manifest_route_lists_the_chunks(gateway):
    uploaded = (await gateway.upload(DATA, {"X-Filename": "a.bin"})).json
    listed = (await gateway.get(f"/manifest?cid={uploaded['manifest']}")).json
    pieces = [DATA[offset : offset + MIB] for offset in range(0, len(DATA), MIB)]
    assert listed["chunks"] == [
        {"index": index, "size": len(piece), "hash": blake3(piece).hexdigest()}
        for index, piece in enumerate(pieces)
    ]
    assert (listed["filename"], listed["total_size"]) == ("a.bin", len(DATA))


async def test_errors_say_what_is_wrong(gateway):
    document = await gateway.put_block(b"\x01", DAG_CBOR)
    for path, status, words in [
        ("/download", 400, "cid parameter is missing"),
        ("/download?cid=bafy!", 400, "not a CID"),
        ("/download?cid=qmbwqxbekc3p8tqskc98xmwnzrzdtrlmimpl8wbutgsmnr", 400, "lower-cased"),
        ("/download?cid=bafkqaaa&timeout=0", 400, "timeout"),
        ("/download?cid=bafkqaaa&local=perhaps", 400, "local"),
        (f"/download?cid={document}", 400, "not UnixFS"),
        (f"/manifest?cid={document}", 400, "not UnixFS"),
        (f"/download?cid={ABSENT}&timeout=0.1", 404, "no peers"),
        ("/", 404, "/upload"),
        ("/upload", 405, "POST"),
    ]:
        answer = await gateway.get(path)
        assert (answer.status, sorted(answer.json)) == (status, ["error", "message"]), path
        assert words in answer.json["message"]


async def test_a_failure_after_the_headers_never_looks_whole(gateway, serve, tmp_path):
    source = await serve()
    folder = await source.add(write_tree(tmp_path / "t", {"f": DATA}))
    for cid in map(Cid.parse, (folder, await source.add(DATA))):
        await gateway.put_block(*await source.core.store.read([cid]), cid.codec)
    await gateway.put_block(DATA[:MIB], RAW)

    with pytest.raises(aiohttp.ClientError):
        await gateway.get(f"/download?cid={folder}/f&timeout=0.1")
    # With HTTP/1.0 and no length, only a reset can tell the client.
    request = f"GET /download?cid={folder}&timeout=0.1 HTTP/1.0\r\n\r\n"
    async with gateway.connect(request.encode()) as (reader, _):
        with pytest.raises(ConnectionResetError):
            await reader.read()
    early = await gateway.get(f"/download?cid={folder}/f&local=1", {"Range": "bytes=-10"})
    assert early.status == 404


async def test_a_client_that_leaves_ends_its_fetch(serve):
    peer = await serve()
    gateway = await serve(bootstrap=[peer.core])
    request = f"GET /download?cid={ABSENT}&timeout=1h HTTP/1.1\r\nHost: localhost\r\n\r\n"
    async with gateway.connect(request.encode()):
        await until(
            lambda: any(progress.waiting_for for progress in gateway.core.sessions.transfers)
        )
    await until(lambda: not gateway.core.sessions.transfers)
