"""Two machines made from one image, which therefore have one peer ID."""

import asyncio
import shutil

import pytest

from shoal.errors import NotFound, Unreachable
from shoal_protocol.bitswap import message
from shoal_simnet import Cluster
from shoal_simnet._sim import MBIT, Connectivity
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.command import shoal, shoal_json
from tests.support.swarms import simulated

BLOCKS = some_blocks(12)
CURE = "`shoal id --rotate`"


async def clones(sim, **options):
    key = sim.key()
    sim.key, usual = lambda: key, sim.key
    nodes = [await sim.start_node(**options) for _ in range(2)]
    sim.key = usual
    return nodes


async def seeding(sim):
    seed = await sim.start_node(link=Connectivity(up=20 * MBIT))
    await seed.store.cache(BLOCKS)
    return seed


def departures(*nodes):
    gone = []
    for node in nodes:
        node.core.host.on_disconnected.subscribe(gone.append)
    return gone


@pytest.mark.parametrize("named", [True, False])
@simulated
async def test_dialling_a_clone_names_the_identity_and_the_cure(sim, named):
    one, other = await clones(sim)
    addr = other.addr if named else other.addr.without_peer()
    with pytest.raises(Unreachable, match=f"{one.id}.*{CURE}"):
        await one.core.host.connect_address(addr)
    with pytest.raises(NotFound, match=f"{one.id}.*{CURE}"):
        await fetch_all(one.core, BLOCKS, timeout=3)


@simulated
async def test_a_provider_with_our_own_identity_is_named(sim):
    one, other = await clones(sim, bootstrap=[await sim.start_node()])
    await other.store.cache(BLOCKS)
    await other.core.routing.announced(BLOCKS[0].cid)
    with pytest.raises(NotFound, match=f"{one.id}.*{CURE}"):
        await fetch_all(one.core, BLOCKS, timeout=3)


@pytest.mark.parametrize("which", [0, 1])
@simulated
async def test_a_seed_answers_the_clone_that_asked(sim, which):
    nodes = await clones(sim, bootstrap=[await seeding(sim)])
    await asyncio.sleep(1)
    gone = departures(*nodes)
    await fetch_all(nodes[which].core, BLOCKS, timeout=5)
    assert (gone, nodes[1 - which].core.exchange.received_bytes) == ([], 0)


@simulated
async def test_clones_that_fetch_at_once_keep_their_seed(sim):
    one, other = await clones(sim, bootstrap=[await seeding(sim)])
    gone = departures(one, other)
    await asyncio.gather(fetch_all(one.core, BLOCKS[:6]), fetch_all(other.core, BLOCKS[6:]))
    assert gone == []


@pytest.mark.parametrize("fetching", [False, True])
@simulated
async def test_an_honest_block_that_nobody_waits_for_is_no_offence(sim, fetching):
    seed = await seeding(sim)
    node = await sim.start_node(bootstrap=[seed])
    gone = departures(node)
    download = asyncio.create_task(fetch_all(node.core, BLOCKS if fetching else []))
    await asyncio.sleep(1)
    with await seed.core.host.open_stream(node.id, message.PROTOCOL) as stream:
        await stream.write(*message.encode_blocks(some_blocks(2, seed=9)))
    await download
    await asyncio.sleep(60)
    assert node.core.exchange.received_bytes == (2 + fetching * len(BLOCKS)) * MIB
    assert (await node.store.usage()).blocks == fetching * len(BLOCKS)
    assert gone == []


def test_the_advised_command_cures_a_clone_and_loses_nothing(tmp_path):
    clone = tmp_path / "clone"
    with Cluster(1) as cluster:
        original = cluster[0]
        shared = original.add(b"in the image")
        original.stop()
        shutil.copytree(original.repo, clone)
        original.start()
        later = original.add(b"added later")
        old_key = (clone / "identity.key").read_bytes()

        refusal = shoal(clone, "cat", later, "--from", original.addr, code=3).err
        assert original.peer_id in refusal
        assert CURE in refusal
        rotated = shoal_json(clone, "id", "--rotate")
        assert rotated["old_peer_id"] == original.peer_id != rotated["peer_id"]
        assert shoal_json(clone, "id")["peer_id"] == rotated["peer_id"]
        assert shoal(clone, "cat", later, "--from", original.addr).out == "added later"
        assert shoal(clone, "key", "export", rotated["old_key"]).stdout == old_key
        assert shared in shoal(clone, "pin", "ls").out

        beside_daemon = original.json("id", "--rotate")
        assert "until it is restarted" in beside_daemon["warnings"][0]
        original.restart()
        assert original.json("id")["peer_id"] == beside_daemon["peer_id"]
