"""The life of a request to pin: failures, restarts, crashes and damage."""

import asyncio
import dataclasses
import random

import pytest

from shoal._operations.runner import Runner
from shoal._operations.storage import RemovePin
from shoal._pin_service import queue
from shoal.errors import InvalidInput, NoSpace
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.wire import PrivateKey
from tests.support import foreign
from tests.support.nodes import address, until
from tests.support.pinning import NOWHERE, PinClient


@pytest.fixture
def pins(gateway):
    return PinClient(gateway)


@pytest.fixture
def restart(serve):
    """Starts a new gateway and service on the same store and state."""

    async def again(pins, meanwhile=None):
        await pins.served.server.close()
        if meanwhile:
            await meanwhile()
        return PinClient(await serve(pins.core))

    return again


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(queue, "FIRST_TIMEOUT_SECONDS", 0.01)
    monkeypatch.setattr(queue, "RETRY_TIMEOUT_SECONDS", 0.01)
    monkeypatch.setattr(queue, "PAUSES_SECONDS", (0.0,))


async def test_a_gateway_that_is_only_read_makes_no_state(serve):
    pins = PinClient(await serve(disk=True))
    assert await pins.statuses() == {}
    await pins.served.server.close()
    assert not list(pins.core.repo.path.glob("state/pin-requests*"))


async def test_removing_a_request_leaves_every_other_pin(pins):
    cid = await pins.served.add(b"data")
    first, second = await pins.pinned(b"data"), await pins.pinned(b"data")
    await pins.remove(first)
    assert await pins.statuses() == {second["requestid"]: "pinned"}
    assert await pins.kept() == [cid, cid]
    await pins.remove(second)
    assert [str(pin.cid) for pin in await pins.core.store.pins()] == [cid]


async def test_a_request_whose_pin_the_user_removed_has_failed(serve, restart):
    pins = PinClient(await serve(disk=True))
    made = await pins.pinned(b"data")
    runner, [pin] = Runner(pins.core, None), await pins.core.store.pins()
    with pytest.raises(InvalidInput, match=f"not pinned by you.* `shoal pin rm {pin.cid}`"):
        await runner.perform(RemovePin(made["pin"]["cid"]))
    await runner.perform(RemovePin(str(pin.cid)))
    assert await pins.statuses() == {made["requestid"]: "failed"}
    pins = await restart(pins)
    assert "removed on the node" in (await pins.until(made, "failed"))["info"]["status_details"]
    await pins.remove(made)


async def test_replaced_content_stays_until_the_new_is_pinned(pins, restart, impatient):
    old = await pins.pinned(b"old")
    waiting = await pins.add(NOWHERE, replacing=old)
    failed = await pins.until(await pins.add(NOWHERE, replacing=waiting), "failed")
    assert failed["info"]["replaces"] == old["pin"]["cid"]
    pins = await restart(pins)
    assert await pins.statuses() == {failed["requestid"]: "failed"}
    assert await pins.kept() == [old["pin"]["cid"]]
    new = await pins.pinned(b"new", replacing=failed)
    assert await pins.kept() == [new["pin"]["cid"]]
    await pins.remove(await pins.add(NOWHERE, replacing=new))
    assert await pins.kept() == []


async def test_removing_a_request_ends_its_fetch(pins):
    made = await pins.add(NOWHERE)
    await until(lambda: pins.core.sessions.active)
    await pins.remove(made)
    assert not pins.core.sessions.active


async def test_a_fetch_that_is_cancelled_from_the_dashboard_has_failed(pins):
    made = await pins.add(NOWHERE)
    await until(lambda: pins.core.sessions.active)
    [progress] = pins.core.sessions.transfers
    progress.cancelled = progress.cancel()
    assert "cancelled" in (await pins.until(made, "failed"))["info"]["status_details"]


async def test_a_request_is_given_up_with_the_cause(pins, impatient):
    origin = f"/ip4/127.0.0.1/udp/1/quic-v1/p2p/{PrivateKey(bytes(32)).peer_id}"
    failed = await pins.until(await pins.add(NOWHERE, origins=[origin]), "failed")
    assert f"cannot fetch {NOWHERE}" in failed["info"]["status_details"]
    assert "An origin was not reached: no TCP" in failed["info"]["status_details"]
    opaque = await pins.served.put_block(b"data", foreign.PRIVATE_CODEC)
    failed = await pins.until(await pins.add(opaque), "failed")
    assert "cannot read the links" in failed["info"]["status_details"]


async def test_a_request_is_tried_again_and_survives_a_restart(
    pins, restart, impatient, monkeypatch
):
    monkeypatch.setattr(queue, "PAUSES_SECONDS", (3600.0,))
    made = await pins.add(Cid.of(b"late"), name="late", meta={"a": "b"})
    assert "to be tried again" in (await pins.until(made, "queued"))["info"]["status_details"]
    await pins.served.put_block(b"late", RAW)
    pins = await restart(pins)
    await until(lambda: Cid.of(b"late").multihash in pins.core.routing.provided.roots)
    done = await pins.until(made, "pinned")
    assert (done["pin"], done["created"]) == (made["pin"], made["created"])


async def test_a_full_quota_fails_the_request(serve, make_core, monkeypatch):
    monkeypatch.setattr(queue, "PAUSES_SECONDS", (0.0,) * 7)
    pins, source = PinClient(await serve(disk=True, quota=4 * 2**20)), await make_core()
    added = await source.importer.add(random.Random(1).randbytes(5 * 2**20))
    failed = await pins.until(await pins.add(added.cid, origins=[address(source)]), "failed")
    assert "quota" in failed["info"]["status_details"]
    assert await pins.kept() == []


@pytest.mark.parametrize("position", [0, -1])
async def test_a_flood_of_hopeless_requests_starves_no_other(pins, position):
    """The attempts here never end by themselves, so only their order is tested."""
    started, release = [], asyncio.Semaphore(0)

    async def attempt(job):
        started.append(job.request.id)
        await release.acquire()
        return True

    made = await pins.add(NOWHERE)
    request = pins.served.server._pinning.service.find(bytes.fromhex(made["requestid"]))
    fetches, ids = queue.AttemptQueue(attempt), [b"%d" % number for number in range(500)]
    for key in ids:
        fetches.add(dataclasses.replace(request, id=key))
    await until(lambda: started)
    assert len(started) == queue.FIRST_TRY_SLOTS
    wanted = ids[len(started) :][position]
    release.release(), release.release()
    await until(lambda: len(started) == queue.FIRST_TRY_SLOTS + 2)
    await fetches.close()
    assert wanted in started


class PowerCut:
    """After so many durable writes, every further one fails, as if the node had died there."""

    def __init__(self, core, monkeypatch, writes):
        self.left, self.has_happened = writes, False
        rows = core.state.table("pin-requests")
        for owner, name in [
            (rows, "write"),
            (core.store, "unpin"),
            (type(core.store.lease()), "pin"),
        ]:
            monkeypatch.setattr(owner, name, self._counted(getattr(owner, name)))

    def _counted(self, write):
        async def counted(*args, **options):
            if self.left == 0:
                self.has_happened = True
                raise NoSpace("the power is cut")
            self.left -= 1
            return await write(*args, **options)

        return counted


@pytest.mark.parametrize("writes", range(10))
async def test_a_crash_at_any_write_loses_no_request_and_strands_no_pin(
    pins, restart, monkeypatch, writes
):
    old, new = [str(await pins.served.put_block(data, RAW)) for data in (b"old", b"new")]
    acknowledged, was_pinned = None, False
    with monkeypatch.context() as patch:
        cut = PowerCut(pins.core, patch, writes)
        for method, cid in [("POST", old), ("POST", new), ("DELETE", None)]:
            path = f"/{acknowledged['requestid']}" if acknowledged else ""
            answer = await pins.ask(method, path, json={"cid": cid})
            if answer.status != 202:
                break
            acknowledged = answer.json if cid else None
            while cid and not cut.has_happened and not (await pins.ask("GET")).json["count"]:
                await asyncio.sleep(0.005)
            was_pinned |= bool(await pins.kept())
        assert cut.has_happened == (writes < 9)
        assert await pins.kept() or not was_pinned or method == "DELETE"
        await pins.served.server.close()
    pins = await restart(pins)
    assert list(await pins.statuses()) == ([acknowledged["requestid"]] if acknowledged else [])
    if acknowledged:
        is_half_removed = method == "DELETE" and not await pins.kept()
        await pins.until(acknowledged, "failed" if is_half_removed else "pinned")
        assert await pins.kept() == ([] if is_half_removed else [acknowledged["pin"]["cid"]])
        await pins.remove(acknowledged)
    assert await pins.kept() == []


async def test_a_client_that_hangs_up_does_not_break_off_a_change(pins, monkeypatch):
    made = await pins.pinned(b"data")
    rows, reached, go_on = pins.core.state.table("pin-requests"), asyncio.Event(), asyncio.Event()
    write, service = rows.write, pins.served.server._pinning.service

    async def slow_write(changes):
        await write(changes)
        reached.set()
        await go_on.wait()

    monkeypatch.setattr(rows, "write", slow_write)
    caller = asyncio.create_task(service.remove(bytes.fromhex(made["requestid"])))
    await reached.wait()
    caller.cancel()
    await asyncio.wait([caller])
    go_on.set()
    await until(lambda: not service.requests)


@pytest.mark.parametrize("damage", ["deleted", "overwritten", "one row"])
async def test_requests_are_rebuilt_from_their_pins_if_the_table_is_lost(serve, restart, damage):
    pins = PinClient(await serve(disk=True))
    made = [await pins.pinned(data, name="kept", meta={"a": "b"}) for data in (b"1", b"2")]
    path = pins.core.repo.path / "state/pin-requests.db"

    async def spoil():
        if damage == "deleted":
            path.unlink()
        elif damage == "overwritten":
            path.write_bytes(b"not a database" * 1000)
        else:
            rows = pins.core.state.table("pin-requests")
            await rows.write({bytes.fromhex(made[0]["requestid"]): b"{}"})
            await rows.close()

    for meanwhile in (spoil, None):
        pins = await restart(pins, meanwhile)
        second, first = await pins.everything()
        assert await pins.statuses() == {it["requestid"]: "pinned" for it in made}
        assert first["pin"] == {**made[0]["pin"], "meta": {}}
        assert second["pin"]["meta"] == ({"a": "b"} if damage == "one row" else {})
    assert path.with_suffix(".damaged").exists() == (damage != "deleted")
    await pins.remove(first)
    assert await pins.kept() == [second["pin"]["cid"]]
