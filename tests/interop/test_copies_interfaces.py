"""Copies through the gateway and the Python classes, and what the reports say of a shortage."""

import asyncio
from contextlib import AsyncExitStack, closing
from functools import partial
from http.client import HTTPConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

import shoal as api
from shoal._http.control.daemon_file import find_daemon
from shoal.errors import InvalidInput, NotFound, Unreachable
from shoal_simnet._real.process import wait_for
from tests.support.command import LOOPBACK, shoal
from tests.support.holders import MB, HolderSwarm, content
from tests.support.internet import checks_of


@pytest.fixture
def swarm(tmp_path):
    with closing(HolderSwarm(tmp_path)) as made:
        yield made


def test_an_upload_is_downloaded_by_its_manifest_elsewhere_after_the_author_is_gone(swarm):
    author, holders, data = swarm.start("author"), swarm.holders("a b"), content(3 * MB)
    status, uploaded = author.upload(data, "copies=2&wait=1")
    author.kill()
    assert status == 200
    holders[0].kill()
    assert holders[1].kept(uploaded["manifest"]) == data
    response = swarm.start("reader").request(f"/download?cid={uploaded['manifest']}")
    assert (response.status, response.body) == (200, data)
    assert "report.pdf" in response.getheader("Content-Disposition")
    assert list(holders[1].copies()) == [uploaded["cid"]]


def test_bad_values_are_refused_before_anything_is_stored_and_a_shortage_is_an_error(swarm):
    [node] = swarm.holders("node", offer="1MB")
    for value in ("0", "-1", "101", "", "two", "1.5", "%D9%A3", "9" * 5000):
        status, answer = node.upload(b"refused", f"copies={value}")
        assert status == 400 and "copies takes" in answer["message"], value
    for query in ("copies=1&wait=maybe", "copies=1&only-hash=1"):
        assert node.upload(b"refused", query)[0] == 400, query
    for flags in (["--copies=0"], ["--copies=101"], ["--copies=x"], ["--copies=1", "--only-hash"]):
        assert "copies" in shoal(node.repo, "add", "-", *flags, input=b"refused", code=2).err
    assert (node.status()["blocks"], node.copies()) == (0, {})

    status, answer = node.upload(b"wants two", "copies=2&wait=1")
    assert status == 502 and "too few holders" in answer["message"]
    status, answer = node.upload(content(2 * MB), "copies=1&wait=1")
    assert status == 507 and "too little space" in answer["message"]


def test_copies_are_refused_outside_a_private_swarm(tmp_path):
    error = shoal(tmp_path / "repo", "add", "-", "--copies=2", input=b"refused", code=2).err
    assert "shoal daemon --private" in error


class Awaitable:
    """Gives a blocking class the methods of an async one, so that one test serves both."""

    def __init__(self, blocking):
        self._blocking = blocking

    def __getattr__(self, name):
        return partial(asyncio.to_thread, getattr(self._blocking, name))


@pytest.fixture(params=["Node", "Client", "BlockingNode", "BlockingClient"])
async def member(request, swarm, tmp_path):
    """An instance of each class, its peer ID, and a holder whose line takes 100 KB a second."""
    [slow] = swarm.holders("slow", "--download-limit=100KB", offer="1GB")
    kind = getattr(api, request.param)
    if request.param.endswith("Client"):
        node = kind(swarm.holders("py", "--zone=desk", offer="1GB")[0].repo)
    else:
        settings = {"join": swarm.invite(), "name": "py", "offer": "1GB", "zone": "desk"}
        node = kind(tmp_path / "py", listen=[LOOPBACK], **settings)
    async with AsyncExitStack() as exits:
        if request.param.startswith("Blocking"):
            yield Awaitable(exits.enter_context(node)), node.id, slow
        else:
            yield await exits.enter_async_context(node), node.id, slow


async def test_python_asks_for_copies_follows_them_and_can_stop_waiting(member):
    node, own_id, slow = member
    listed = [(it.name, it.zone, it.offer, it.online) for it in await node.holders()]
    assert listed == [("py", "desk", 1000 * MB, True), ("slow", None, 1000 * MB, True)]

    cid, events = await node.add(b"small", name="small", copies=1, wait=True), []
    copies = await node.set_copies("small", 2, wait=True, progress=events.append)
    assert (copies.cid, copies.wanted, copies.reason) == (cid, 2, None)
    assert set(copies.holders) == {own_id, slow.peer_id}
    assert events[-1].done_bytes == events[-1].total_bytes == 2 * len(b"small")
    assert await node.copies() == await node.copies(cid) == [copies]

    class Enough(Exception):
        pass

    def stop_midway(progress):
        is_copying = (progress.total_bytes or 0) >= 20 * MB  # The pin alone has half of that.
        if is_copying and 0 < progress.done_bytes < progress.total_bytes:
            raise Enough

    large = await node.add(content(10 * MB))
    with pytest.raises(Enough):
        await node.pin(large, copies=2, wait=True, progress=stop_midway)
    [short] = await node.copies(short=True)
    assert (short.cid, short.wanted) == (large, 2) and "being copied to" in short.reason
    if isinstance(node, api.Node | api.Client):
        is_waiting = asyncio.Event()
        call = node.set_copies(large, 2, wait=True, progress=lambda _: is_waiting.set())
        waiting = asyncio.create_task(call)
        await is_waiting.wait()
        waiting.cancel()
        with pytest.raises(asyncio.CancelledError):
            await waiting
    assert (await node.set_copies(large, 0)).wanted == 0
    await asyncio.to_thread(wait_for, lambda: slow.here()["used"] < MB, "the fetch to end")

    with pytest.raises(InvalidInput, match="from 0 to 100"):
        await node.set_copies(cid, 101)
    with pytest.raises(NotFound, match="no copies"):
        await node.set_copies(await node.add(b"never wanted"), 0)
    with pytest.raises(Unreachable, match="not safe"):
        await node.retire()
    assert [(it.name, it.offer > 0) for it in await node.holders()] == [
        ("py", False),
        ("slow", True),
    ]
    await node.retire(cancel=True)
    assert [(it.name, it.offer > 0) for it in await node.holders()] == [
        ("py", True),
        ("slow", True),
    ]


def metrics_of(node):
    """The metrics of copies, without their prefix. A cause is its own key."""
    control = find_daemon(node.repo)
    with closing(HTTPConnection(control.authority)) as connection:
        connection.request("GET", "/metrics", headers={"Authorization": f"Bearer {control.token}"})
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    return {
        sample.labels.get("cause") or sample.name.removeprefix("shoal_copies_"): sample.value
        for family in families
        for sample in family.samples
        if sample.name.startswith("shoal_copies_")
    }


def test_copies_status_doctor_and_the_metrics_show_a_shortage_and_its_cause(swarm):
    author, holders = swarm.start("author"), swarm.holders("a b", offer="2MB")
    author.add(content(9000), "--name=thesis", "--copies=2", "--wait")
    assert "1 root, none short" in shoal(author.repo, "status").out
    assert checks_of(author, "copies")[0]["status"] == "ok"
    assert metrics_of(author).items() >= {"wanted_roots": 1, "short_roots": 0}.items()

    def shows(cause, words, verdict):
        wait_for(lambda: metrics_of(author)[cause] == 1, cause)
        assert metrics_of(author)["short_roots"] == 1
        assert words in shoal(author.repo, "status").out
        assert words in shoal(author.repo, "copies", "--short").out
        [check] = checks_of(author, "copies")
        assert check["status"] == verdict and words in check["advice"]

    author.run("copies", "set", "thesis", 3)
    shows("too_few_holders", "too few holders: 2 online for 3 copies", "warn")
    author.run("copies", "set", "thesis", 2)

    large = author.add(content(3 * MB), "--copies=1")
    shows("no_space", "too little space", "fail")
    author.run("copies", "set", large, 0)

    swarm.holders("tiny", offer="1KB")  # With it, enough holders stay online.
    holders[0].kill()
    shows("holder_offline", "a is offline", "warn")
    assert metrics_of(author).items() >= {"holders_online": 2, "unavailable_roots": 0}.items()
    holders[1].kill()
    wait_for(lambda: metrics_of(author)["unavailable_roots"] == 1, "the last copy to be away")
    assert "1 with none online" in shoal(author.repo, "doctor", code=1).out
