"""What transfers are called, and what their callers see when one is cancelled."""

import asyncio
import json
from typing import Never

import pytest

from shoal._operations.get import Get
from shoal._operations.operation import Operation
from shoal._operations.read import Cat, Ls
from shoal._operations.runner import Runner
from shoal._operations.storage import AddPin
from shoal._operations.transfers import CancelTransfer, ListTransfers
from shoal._operations.types import Streams
from shoal.errors import NotFound, ShoalError
from tests.support.command import NOBODY_HAS
from tests.support.gateway import read_answer, serve  # noqa: F401
from tests.support.nodes import until
from tests.support.trees import write_tree


@pytest.fixture
async def runner(make_core):
    runner = Runner(await make_core(bootstrap=[await make_core()]), None)
    yield runner
    await runner.close()


async def listed(runner):
    """The one running transfer. It is listed without the usual wait for a stall."""
    await until(lambda: runner.core.sessions.transfers)
    [progress] = runner.core.sessions.transfers
    progress.waiting_for = "a peer"
    return (await runner.perform(ListTransfers()))["transfers"][0]


async def assert_cancelled(call):
    with pytest.raises(ShoalError, match="cancelled from the dashboard") as raised:
        await call
    assert raised.type is ShoalError


async def test_a_transfer_has_the_name_that_its_user_knows(runner, tmp_path):
    for request, label in [
        (Get(NOBODY_HAS, into=str(tmp_path), output=f"{tmp_path}/copy"), f"{tmp_path}/copy"),
        (Get(NOBODY_HAS, into=str(tmp_path), name="report.pdf"), "report.pdf"),
        (AddPin(NOBODY_HAS, name="survey"), "survey"),
        (Cat(f"{NOBODY_HAS}/2026/a.csv"), "a.csv"),
        (Cat(f"/ipfs/{NOBODY_HAS}"), NOBODY_HAS),
    ]:
        call = asyncio.create_task(runner.perform(request))
        transfer = await listed(runner)
        assert transfer["label"] == label
        await runner.perform(CancelTransfer(transfer["id"]))
        await assert_cancelled(call)


async def test_a_bare_cid_is_named_by_its_pin_or_its_manifest(runner):
    added = await runner.core.importer.add(b"rows", name="a.csv", manifest=True)
    for cid in (added.cid, added.manifest):
        async with runner.core.sessions.open() as session:
            await session.get(cid)
            assert (await listed(runner))["label"] == "a.csv"


async def test_a_late_cancel_leaves_the_next_transfer_alone(runner):
    first = asyncio.create_task(runner.perform(Cat(NOBODY_HAS)))
    cancel = CancelTransfer((await listed(runner))["id"])
    await runner.perform(cancel)
    await assert_cancelled(first)
    second = asyncio.create_task(runner.perform(Cat(NOBODY_HAS)))
    assert (await listed(runner))["id"] != cancel.id
    with pytest.raises(NotFound, match="already ended"):
        await runner.perform(cancel)
    assert not second.done()
    second.cancel()


class Follow(Operation[dict, Never]):
    """Opens one session, then idles. When it is cancelled, it cleans up and reports success."""

    updated: asyncio.Event
    cleaned: asyncio.Event

    async def run(self, call):
        async with call.core.sessions.open(progress=call.progress):
            await self.updated.wait()
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            await self.cleaned.wait()
        return {}


async def test_a_lasting_operation_ends_between_sessions_and_finishes_its_clean_up(runner):
    follow = Follow(asyncio.Event(), asyncio.Event())
    call = asyncio.create_task(runner.perform(follow))
    cancel = CancelTransfer((await listed(runner))["id"])
    follow.updated.set()
    await until(lambda: not runner.core.sessions.transfers)
    for _ in range(3):
        await runner.perform(cancel)
    assert not call.done()
    follow.cleaned.set()
    await assert_cancelled(call)


async def test_a_caller_that_is_not_reading_still_gets_the_error(runner):
    cid = (await runner.core.importer.add(b"unread")).cid
    drained, reports = asyncio.Future(), []

    def report(progress):
        reports.append(progress)
        return drained  # Shared with the sink, as on the control port.

    streams = Streams(sink=lambda _: drained, on_progress=report)
    call = asyncio.create_task(runner.perform(Cat(str(cid)), streams))
    await until(lambda: reports)
    await runner.perform(CancelTransfer((await listed(runner))["id"]))
    await assert_cancelled(call)


async def test_a_gateway_request_is_told_and_its_connection_serves_on(serve, make_core):  # noqa: F811
    gateway = await serve(bootstrap=[await make_core()])
    runner = Runner(gateway.core, None)
    async with gateway.connect() as (reader, writer):
        for path in (f"/ipfs/{NOBODY_HAS}/a%20b.csv", f"/download?cid={NOBODY_HAS}/a%20b.csv"):
            writer.write(f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
            transfer = await listed(runner)
            assert transfer["label"] == "a b.csv"
            await runner.perform(CancelTransfer(transfer["id"]))
            answer = await read_answer(reader)
            assert (answer.status, gateway.core.sessions.transfers) == (500, [])
            assert "cancelled from the dashboard" in answer.text
    assert json.loads(answer.body)["error"] == "failed"


async def test_a_listing_says_when_its_limit_left_entries_out(runner, tmp_path):
    folder = write_tree(tmp_path / "data", {"c": b"3", "a": b"1", "b": b"2"})
    cid = str((await runner.core.importer.add(folder)).cid)
    cut = await runner.perform(Ls(cid, limit=2))
    assert ([entry["name"] for entry in cut["entries"]], cut["truncated"]) == (["a", "b"], True)
    assert "truncated" not in await runner.perform(Ls(cid, limit=3))
