"""What the differential test cannot show: failures midway, odd clients, and Shoal's own pins."""

import asyncio
import json
import os
from contextlib import closing
from http.client import HTTPConnection

import aiohttp
import pytest

import shoal
from shoal._files.importing import entry_stream
from shoal._files.importing.options import ImportOptions
from shoal._files.pinning import leased
from shoal._http.kubo.commands import ENDPOINTS, pins
from shoal._store.wrapper_pins import copy_pin_of, request_pin_of
from shoal.errors import ShoalWarning
from shoal_protocol.formats import Block, Cid, car, dagpb, unixfs
from shoal_protocol.formats.cid import DAG_PB
from tests.support.nodes import address, until

ABSENT = Cid.of(b"absent")
DIRECTORY = "Content-Type: application/x-directory"


async def half_held_file(api):
    """A file whose first part is stored, and whose second is nowhere."""
    first = Block(Cid.of(data := os.urandom(100_000)), data)
    await api.core.store.cache([first])

    async def branch(*children):
        links, sizes = [dagpb.Link(cid) for cid, _ in children], [size for _, size in children]
        return await api.put_block(unixfs.encode_file(links, sizes, unixfs.NO_METADATA), DAG_PB)

    return await branch((first.cid, 100_000), (await branch((ABSENT, 6)), 6))


async def broken_answer(api, command):
    body = b""
    async with api.client.post(f"{api.url}/api/v0/{command}") as response:
        assert response.status == 200
        with pytest.raises(aiohttp.ClientPayloadError):
            async for piece in response.content.iter_any():
                body += piece
    return body


async def raw_answer(api, command, version="1.1", agent="any"):
    request = f"POST /api/v0/{command} HTTP/{version}\r\nHost: localhost\r\nUser-Agent: {agent}"
    async with api.connect(f"{request}\r\n\r\n".encode()) as (reader, _):
        return await reader.read()


@pytest.mark.parametrize("command", ["cat", "get", "dag/export", "refs"])
async def test_an_answer_that_fails_midway_never_looks_whole(api, command):
    call = f"{command}?arg={await half_held_file(api)}&offline=true"
    if command == "refs":
        call += "&recursive=true"
        assert b'"Type":"error"}\n' in await raw_answer(api, call)
    await broken_answer(api, call)
    ending = (await raw_answer(api, call, agent="go-ipfs-cmds/http")).rpartition(b"\r\n0\r\n")[2]
    assert ending.startswith(b"X-Stream-Error: block %b is not" % str(ABSENT).encode())
    with pytest.raises(ConnectionResetError):
        await raw_answer(api, call, version="1.0")


async def test_a_pin_that_fails_after_its_progress_does_not_end_cleanly(serve_api, monkeypatch):
    monkeypatch.setattr(pins, "PROGRESS_SECONDS", 0.01)
    api = await serve_api(bootstrap=[(await serve_api()).core])
    async with api.client.post(f"{api.url}/api/v0/pin/add?arg={ABSENT}&progress=true") as response:
        assert b"Progress" in await response.content.readline()
        await until(lambda: api.core.sessions.active)
        [session] = api.core.sessions.active
        session.progress.cancelled = session.progress.cancel()
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()
    assert await api.core.store.pins() == []


async def test_every_option_that_shoal_lacks_is_an_error_that_names_it(api):
    for path, endpoint in ENDPOINTS.items():
        for alias, name in endpoint.names.items():
            if name in endpoint.lacks:
                assert f"option {name}=7" in await api.error(f"{path}?{alias}=7")
    # ipfshttpclient always sends these, and spells them as Python does.
    harmless = "trickle=False&nocopy=False&only-hash=False&pin=True&encoding=json&unknown=1"
    assert len(await api.lines(f"add?{harmless}", b"x")) == 1
    assert "'pin' is true or false" in await api.error("add?pin=maybe", b"x", status=400)
    assert "given twice" in await api.error("add?n=true&only-hash=false", b"x", status=400)
    assert "not a whole number" in await api.error(f"cat?arg={ABSENT}&offset=1e3", status=400)
    assert "not a duration" in await api.error("id?timeout=5", status=400)
    assert '"ipfs-path" is required' in await api.error("cat", status=400)


async def test_entries_may_come_in_any_order_and_without_their_folders(api):
    files = [("t/a/1", b"1"), ("t/b/2", b"2"), ("t/a/3", b"3")]
    folders = [(name, b"", DIRECTORY) for name in ("t", "t/a", "t/b")]
    implicit = await api.lines("add", *files)
    explicit = await api.lines(
        "add", folders[0], folders[1], files[0], files[2], folders[2], files[1]
    )
    assert [line["Name"] for line in implicit] == ["t/a/1", "t/b/2", "t/a/3", "t/a", "t/b", "t"]
    assert implicit[-1] == explicit[-1]
    [climbed] = await api.lines("add", ("../../up", b"x"))
    assert climbed["Name"] == "up"


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        (("t/a", b"again"), "clashes"),
        (("t/a/below", b""), "clashes"),
        (("t/nul\0", b""), "cannot name a file"),
        (("t/b/c/d", b""), "may hold 3 files and folders"),
    ],
)
async def test_a_failed_add_names_the_cause_and_pins_nothing(api, last, cause, monkeypatch):
    monkeypatch.setattr(entry_stream, "MAX_ENTRIES", 3)
    assert cause in await api.error("add?silent=true", ("t/a", os.urandom(2**21)), last)
    assert await api.core.store.pins() == []


async def test_an_upload_that_is_cut_short_pins_only_the_roots_that_it_reported(api):
    body = api.form(("whole", b"whole"), ("t/a", os.urandom(3 * 2**20)), ("t/b", bytes(9999)))
    head = "POST /api/v0/add HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n"
    head += "Content-Type: multipart/form-data; boundary=cut\r\n\r\n"
    async with api.connect(head.encode() + b"%x\r\n%b\r\n" % (len(body), body)) as (reader, _):
        answer = await reader.readuntil(b'"t/a"')
    assert b"Connection: close" in answer
    await until(lambda: not api.server._runner.running)
    [pin] = await api.core.store.pins()
    assert str(pin.cid).encode() in answer


@pytest.mark.parametrize("chunked", [False, True])
async def test_a_client_need_not_read_until_it_has_sent_everything(api, chunked):
    # The names make the output larger than the sockets can hold.
    names = ("/".join(["t", *["n" * 1000] * 7, str(index)]) for index in range(800))
    body = api.form(*((name, b"") for name in names), ("t/last", bytes(2**24))) + b"--cut--\r\n"
    headers = {"Content-Type": "multipart/form-data; boundary=cut"}

    def upload():
        with closing(HTTPConnection("127.0.0.1", api.port)) as connection:
            connection.request("POST", "/api/v0/add?n", iter([body]) if chunked else body, headers)
            response = connection.getresponse()
            return response.will_close, response.read().splitlines()

    began_early, lines = await asyncio.to_thread(upload)
    assert began_early == chunked and len(lines) == 800 + 1 + 8


async def test_a_long_stream_gets_the_cid_of_the_same_file_on_disk(serve_api, tmp_path):
    file = tmp_path / "long"
    file.write_bytes(os.urandom(2**20 + 1) * 23)
    os.utime(file, (5, 5))
    file.chmod(0o640)
    for budget in (2**20, 2**27):
        api = await serve_api(memory_budget=budget)
        options = ImportOptions(preserve=True).with_profile(api.core.settings, "unixfs-v0-2015")
        [added] = await api.lines("add?mode=0640&mtime=5", file.read_bytes())
        assert added["Hash"] == await api.add(file, options=options)
        assert api.core.budget.used == 0


async def test_pins_that_are_not_the_users_own_are_neither_listed_nor_removed(api):
    store = api.core.store
    content = await api.put_block(b"kept for others", 0x55)
    upload = await api.core.importer.add(b"uploaded", manifest=True)
    async with leased(store) as lease:
        wrappers = [copy_pin_of(content), request_pin_of(content, bytes(16))]
        for wrapper in wrappers:
            await lease.pin(wrapper)
    for cid in (content, *wrappers, upload.manifest):
        assert await api.error(f"pin/rm?arg={cid}") == "not pinned or pinned indirectly"
    assert [line["Cid"] for line in await api.lines("pin/ls?stream=true")] == [str(upload.cid)]
    assert len(await store.pins()) == 3


async def test_a_client_that_goes_away_ends_its_fetch(serve_api):
    api = await serve_api(bootstrap=[address((await serve_api()).core)])
    for command in ("cat", "pin/add"):
        call = asyncio.create_task(api.post(f"{command}?arg={ABSENT}"))
        await until(lambda: api.core.sessions.active)
        call.cancel()
        await until(lambda: not api.core.sessions.active)


async def test_many_arguments_fit_and_a_long_listing_is_one_document(api):
    lines = await api.lines("block/put", *(b"%d" % index for index in range(1500)))
    await api.lines("pin/add?" + "&".join(f"arg={line['Key']}" for line in lines))
    listed = json.loads((await api.post("pin/ls")).body)["Keys"]
    assert listed.keys() == {line["Key"] for line in lines}


async def test_unpinning_a_published_version_warns(tmp_path, caplog):
    (file := tmp_path / "data").write_text("first")
    async with shoal.Node(tmp_path / "repo", api="127.0.0.1:0") as node:
        first = (await node.publish(file)).cid
        file.write_text("second one")
        second = (await node.publish(file)).cid
        with pytest.warns(ShoalWarning, match="is a version of 'data'"):
            await node.unpin(first)
        async with aiohttp.request("POST", f"{node.api}/api/v0/pin/rm?arg={second}") as answer:
            assert answer.status == 200 and f"{second} is a version of 'data'" in caplog.text


@pytest.mark.filterwarnings("ignore::aiohttp.BadContentDispositionHeader")
@pytest.mark.parametrize("ending", [b"--cut\r\n", b'--cut\r\nContent-Disposition: x; filename="d'])
async def test_a_body_that_ends_in_a_parts_headers_pins_no_partial_folder(api, ending):
    body = api.form(("whole", b"whole"), ("d/x", b"x")) + ending
    headers = {"Content-Type": "multipart/form-data; boundary=cut"}
    async with api.client.post(f"{api.url}/api/v0/add?silent", data=body, headers=headers) as got:
        message = (await got.json())["Message"]
    assert "cut short" in message and message.endswith("stay pinned: 1.")
    assert [pin.size for pin in await api.core.store.pins()] == [5]


async def test_each_block_is_answered_while_the_next_is_under_way(api):
    body = api.form(b"first", bytes(2**19))
    head = "POST /api/v0/block/put HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n"
    head += "Content-Type: multipart/form-data; boundary=cut\r\n\r\n"
    async with api.connect(head.encode() + b"%x\r\n%b\r\n" % (len(body), body)) as (reader, _):
        assert b'{"Key":"bafkrei' in await reader.readuntil(b'"Size":5}')


@pytest.mark.parametrize("disk", [False, True])
async def test_two_removals_of_a_manifests_pin_leave_the_pin_on_its_content(serve_api, disk):
    api = await serve_api(disk=disk)
    upload = await api.core.importer.add(b"uploaded", manifest=True)
    await api.lines(f"pin/add?arg={upload.manifest}")
    answers = await asyncio.gather(*(api.post(f"pin/rm?arg={upload.manifest}") for _ in range(4)))
    assert sorted(answer.status for answer in answers) == [200, 500, 500, 500]
    assert [pin.cid for pin in await api.core.store.pins()] == [upload.cid]


async def test_a_pin_that_expires_does_not_pass_for_a_lasting_one(api):
    cid = await api.add(b"for an hour", ttl=3600)
    assert (await api.error(f"pin/ls?arg={cid}")).endswith("not pinned")
    assert await api.lines("pin/ls?stream=true") == []
    await api.lines(f"pin/add?arg={cid}")
    assert [pin.expires for pin in await api.core.store.pins()] == [None]


async def test_odd_requests(api):
    cid = await api.add(b"content")
    assert (await api.post(f"cat?arg={cid}&timeout=0")).body == b"content"
    assert (await api.post("cat", f"{cid}\r\n{cid}".encode())).body == b"contentcontent"
    assert "more than 100,000" in await api.error("cat", b"\n" * 100_001, status=413)
    wrapper = copy_pin_of(Cid.parse(cid))
    assert "pins of its own" in await api.error(f"pin/add?arg={wrapper}")
    assert "pins of its own" in await api.error("dag/import", car.header([wrapper]))
    body = api.form(("NAME", b"")).replace(b"NAME", b"a%22b%") + b"--cut--\r\n"
    headers = {"Content-Type": "multipart/form-data; boundary=cut"}
    assert (await api.request("POST", "/api/v0/add", headers, data=body)).json["Name"] == "a%22b%"
