"""Whose a name is, and how its versions spread, on a simulated network."""

import asyncio
import os

import pytest

from shoal._catalogue.store import NamedContent
from shoal._files.caller import Caller
from shoal._progress import ProgressState
from shoal._versions.pulling.follow import Follower
from shoal._versions.pulling.pull_run import PullOptions
from shoal.errors import InvalidInput, NotFound
from shoal_protocol.names.versions import SPARE_WITHDRAWALS
from tests.support.swarms import HOUR, simulated, swarm


async def publish(node, content):
    added = await node.core.importer.add(content)
    await node.core.catalogue.publish_version(NamedContent(added.cid, "data", added.size), 3, 3)
    return added.cid


async def pull(node, path, publisher=None):
    options = PullOptions(path=os.fsencode(path), caller=Caller.here())
    found = await node.core.puller.look_up("data", publisher, options.path, 10)
    return (await node.core.puller.pull_version(found.newest, (), options)).cid


def follow(node, path):
    async def run():
        core, fetch = node.core, {"timeout": 30, "progress": ProgressState()}
        options = PullOptions(path=os.fsencode(path), caller=Caller.here())
        with core.folders.track("pull", str(path), "data", ignore) as status:
            follower = Follower(core.puller, (), options, fetch, status, ignore)
            await follower.run("data", None, core.catalogue.subscriptions, ignore)

    return node.spawn(run())


async def ignore(*_):
    pass


def has(path, content):
    return lambda: path.exists() and path.read_bytes() == content


@simulated
async def test_another_publishers_entry_does_not_take_over(sim, tmp_path):
    author, impostor, reader, newcomer = await swarm(sim, 4)
    genuine = await publish(author, b"genuine")
    await pull(reader, tmp_path / "a")
    fake = await publish(impostor, b"fake")
    await author.stop()
    await reader.restart()
    with pytest.raises(NotFound, match="cannot tell which version"):
        await pull(reader, tmp_path / "a")
    assert (await reader.core.resolver.locate("/name/data", {})).root == genuine
    await author.restart()
    with pytest.raises(InvalidInput, match="2 nodes publish 'data'"):
        await pull(newcomer, tmp_path / "b")
    assert await pull(reader, tmp_path / "c", impostor.id) == fake
    assert await pull(reader, tmp_path / "a") == genuine


@simulated
async def test_a_stale_holder_cannot_roll_a_name_back(sim, tmp_path):
    author, stale, reader = await swarm(sim, 3)
    await publish(author, b"old")
    await pull(stale, tmp_path / "stale")
    await stale.stop()
    for number in range(SPARE_WITHDRAWALS + 5):
        newest = await publish(author, b"%d" % number)
    await pull(reader, tmp_path / "copy")
    assert len(author.core.catalogue._store.entries) == 3 + SPARE_WITHDRAWALS
    await author.stop()
    await reader.restart()
    await stale.restart()
    assert (await reader.core.resolver.locate("/name/data", {})).root == newest
    assert [file.cid for file in await stale.core.catalogue.files()] == [newest]


@simulated
async def test_a_new_version_wins_although_the_publishers_clock_went_back(sim, tmp_path):
    author, reader = await swarm(sim, 2)
    await publish(author, b"first")
    await pull(reader, tmp_path / "copy")
    author.core.env.wall_time = lambda: 1e9
    assert await publish(author, b"second") == await pull(reader, tmp_path / "copy")


@simulated
async def test_an_unpublished_name_is_not_found_and_no_old_version_returns(sim, tmp_path):
    author, reader = await swarm(sim, 2)
    await publish(author, b"1")
    await pull(reader, tmp_path / "copy")
    await publish(author, b"2")
    await author.core.catalogue.unpublish("data")
    with pytest.raises(NotFound, match="has been unpublished"):
        await pull(reader, tmp_path / "copy")
    await publish(author, b"3")
    assert len(await author.core.catalogue.own_versions("data")) == 3


@simulated
async def test_a_follower_is_told_at_once_and_asks_nothing_meanwhile(sim, tmp_path):
    author, reader = await swarm(sim, 2)
    follow(reader, copy := tmp_path / "copy")
    await asyncio.sleep(5)
    await publish(author, b"1")
    await sim.until(has(copy, b"1"))
    await asyncio.sleep(60)
    client, asked = reader.core.catalogue._client, []
    client.ask = lambda *args, ask=client.ask: asked.append(args) or ask(*args)
    await asyncio.sleep(HOUR)
    assert not asked
    await publish(author, b"2")
    await sim.until(has(copy, b"2"), timeout=1)


@pytest.mark.parametrize("seconds", [6, 100, HOUR])
@simulated
async def test_a_follower_rides_out_a_partition(sim, tmp_path, seconds):
    author, reader = await swarm(sim, 2)
    await publish(author, b"1")
    follow(reader, copy := tmp_path / "copy")
    await sim.until(has(copy, b"1"))
    sim.partition([author], [reader])
    await publish(author, b"2")
    await asyncio.sleep(seconds)
    sim.heal()
    await sim.until(has(copy, b"2"), timeout=150)


@simulated
async def test_a_follower_rides_out_a_restart_of_the_publisher(sim, tmp_path):
    reader, author = await swarm(sim, 2)
    await publish(author, b"1")
    follow(reader, copy := tmp_path / "copy")
    await sim.until(has(copy, b"1"))
    await author.crash()
    [status] = reader.core.folders.running
    await sim.until(lambda: status.info["state"] == "waiting")
    await author.restart(new_address=True)
    await publish(author, b"2")
    await sim.until(lambda: has(copy, b"2")() and status.info["state"] == "up to date", timeout=30)


@simulated
async def test_a_follower_passes_a_version_on_to_one_that_cannot_reach_the_publisher(sim, tmp_path):
    author, near, far = await swarm(sim, 3)
    await publish(author, b"1")
    follow(near, tmp_path / "near"), follow(far, tmp_path / "far")
    await sim.until(has(tmp_path / "far", b"1"))
    far.core.host.gate.rules.append(lambda peer: "is out of reach" if peer == author.id else None)
    far.core.host.enforce_gate()
    await asyncio.sleep(100)
    await publish(author, b"2")
    await sim.until(has(tmp_path / "far", b"2"), timeout=2)
