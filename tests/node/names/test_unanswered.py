"""Silence from the swarm is never taken for "nothing is published" or for "done"."""

import asyncio

import pytest

from shoal._catalogue import client, listing
from shoal._operations.runner import Runner
from shoal._operations.table import parse_request
from shoal.errors import NotFound
from shoal_protocol.formats import Cid
from shoal_protocol.names.catalogue import PROTOCOL
from tests.support.swarms import simulated, swarm

ONE, TWO = (f"/ipfs/{Cid.of(bytes([n]))}" for n in range(2))


async def call(node, operation, **arguments):
    return await Runner(node.core, None).perform(parse_request(operation, arguments))


async def warning_of(node, operation, **arguments):
    return " ".join((await call(node, operation, **arguments)).get("warnings", ()))


async def publish(node, name):
    added = await node.core.importer.add(name.encode())
    await node.core.catalogue.publish(added.cid, name, added.size)


@simulated
async def test_nothing_is_warned_of_when_every_peer_answers(sim):
    reader, author = await swarm(sim, 2)
    assert await call(reader, "files") == {"files": []}
    await publish(author, "file")
    name = (await call(author, "name/publish", target=ONE))["name"]
    assert await warning_of(reader, "name/resolve", name=name) == ""
    assert await warning_of(reader, "files/find", name="file") == ""
    assert await warning_of(author, "name/publish", target=TWO) == ""
    assert await warning_of(author, "unpublish", name="file") == ""


@simulated
async def test_a_peer_without_a_catalogue_is_no_gap_in_the_list(sim):
    other = await sim.start_node()
    del other.core.host.protocols[PROTOCOL]
    reader = await sim.start_node(bootstrap=[other])
    assert await call(reader, "files") == {"files": []}


@simulated
async def test_a_list_made_with_no_peers_says_so(sim):
    assert "no peers" in await warning_of(await sim.start_node(), "files")


@pytest.mark.parametrize("timeout", [1, 30])
@simulated
async def test_a_silent_publisher_is_not_taken_for_an_empty_catalogue(sim, timeout):
    reader, _, author = await swarm(sim, 3)
    await publish(author, "file")
    author.silence()
    assert "1 of 2 peers did not answer" in await warning_of(reader, "files", timeout=timeout)
    with pytest.raises(NotFound, match="may be published"):
        await call(reader, "files/find", name="file", timeout=timeout)


@simulated
async def test_a_name_is_not_called_unique_while_a_peer_is_silent(sim):
    reader, silent, author = await swarm(sim, 3)
    await publish(author, "file")
    silent.silence()
    assert "other content may be" in await warning_of(reader, "files/find", name="file")


@pytest.mark.parametrize(
    ("module", "limit"), [(listing, "MAX_LISTED_ENTRIES"), (client, "MAX_PEERS_ASKED")]
)
@simulated
async def test_a_list_that_reached_a_limit_says_so(sim, monkeypatch, module, limit):
    reader, *authors = await swarm(sim, 3)
    for number, author in enumerate(authors):
        await publish(author, f"file{number}")
    monkeypatch.setattr(module, limit, 1)
    listed = await call(reader, "files")
    assert len(listed["files"]) == 1
    assert "may lack files" in " ".join(listed.get("warnings", ()))


@pytest.mark.parametrize("fate", ["silent", "gone"])
@simulated
async def test_unpublishing_that_reached_nobody_says_so(sim, fate):
    other, author = await swarm(sim, 2)
    await publish(author, "file")
    other.silence() if fate == "silent" else await other.stop()
    assert "goes on listing it" in await warning_of(author, "unpublish", name="file")


@simulated
async def test_a_record_that_reached_nobody_says_so(sim):
    assert "no peer holds" in await warning_of(await sim.start_node(), "name/publish", target=ONE)


@simulated
async def test_silent_peers_do_not_show_that_a_name_was_never_published(sim):
    server, author = await swarm(sim, 2)
    reader = await sim.start_node(bootstrap=[server], dht="client")
    name = (await author.core.names.publish(ONE)).name
    server.silence(), author.silence()
    with pytest.raises(NotFound, match="there may be one"):
        await reader.core.names.lookup(name)


@pytest.mark.parametrize("dht", ["client", "server"])
@simulated
async def test_an_unconfirmed_record_is_not_passed_off_as_current(sim, dht):
    author = await sim.start_node()
    reader = await sim.start_node(bootstrap=[author], dht=dht)
    name = (await author.core.names.publish(ONE, ttl=60)).name
    assert (await reader.core.names.lookup(name)).path == ONE
    await author.stop()
    await asyncio.sleep(61)
    assert "may be a newer one" in await warning_of(reader, "name/resolve", name=name)
