"""IPNS among simulated nodes, whose clocks can run for days."""

import asyncio

import pytest

from shoal.errors import InvalidInput, NotFound, Stalled
from shoal_protocol.dht import position_of
from shoal_protocol.formats import Cid
from shoal_protocol.names import ipns
from tests.support.swarms import HOUR, simulated, swarm

ONE, TWO, THREE = (f"/ipfs/{Cid.of(bytes([n]))}" for n in range(3))


def held_by(node, name):
    value = node.core.routing.local_value(ipns.routing_key(name))
    return value and ipns.authenticate(name, value).value


def record(node, value, sequence, lifetime=HOUR):
    expires = node.env.wall_time() + lifetime
    return ipns.sign(node.core.host.key, value, sequence=sequence, expires=expires, ttl=60).encoded


@simulated
async def test_peers_hold_a_record_once_publish_returns(sim):
    *others, author = await swarm(sim, 4)
    published = await author.core.names.publish(ONE.removeprefix("/ipfs/"))
    assert published == (author.id.to_base36(), ONE, 0, 3)
    await author.crash()
    newcomer = await sim.start_node(bootstrap=others[:1])
    assert (await newcomer.core.names.lookup(f"/ipns/{author.id}/a/b")).path == f"{ONE}/a/b"


@simulated
async def test_an_update_is_seen_when_fresh_or_after_the_ttl(sim):
    server, author = await swarm(sim, 2)
    patient, eager = [await sim.start_node(bootstrap=[server], dht="client") for _ in range(2)]
    name = (await author.core.names.publish(ONE, ttl=60)).name
    for node in (patient, eager, server, author):
        assert await node.core.names.lookup(name) == (ONE, 60)
    await author.core.names.publish(TWO, ttl=60)
    assert (await patient.core.names.lookup(name)).path == ONE
    assert (await eager.core.names.lookup(name, fresh=True)).path == TWO
    assert (
        (await server.core.names.lookup(name)).path
        == (await author.core.names.lookup(name)).path
        == TWO
    )
    await asyncio.sleep(60)
    assert (await patient.core.names.lookup(name)).path == TWO


@simulated
async def test_the_highest_sequence_wins_and_stale_peers_are_corrected(sim):
    stale, current, author = await swarm(sim, 3)
    name = (await author.core.names.publish(ONE)).name
    await stale.stop()
    await author.core.names.publish(TWO)
    await author.stop()
    await stale.restart()
    assert held_by(stale, author.id) == ONE
    reader = await sim.start_node(bootstrap=[stale, current], dht="client")
    assert (await reader.core.names.lookup(name)).path == TWO
    await sim.until(lambda: held_by(stale, author.id) == TWO)


@simulated
async def test_a_name_lives_while_its_publisher_does_and_expires_after(sim):
    reader, author = await swarm(sim, 2)
    name = (await author.core.names.publish(ONE, lifetime=HOUR)).name
    await author.restart()
    for _ in range(6):
        await asyncio.sleep(0.9 * HOUR)
        assert held_by(reader, author.id) == ONE
    assert (await author.core.names.publish(TWO, lifetime=HOUR)).sequence == 1
    await author.stop()
    assert (await reader.core.names.lookup(name)).path == TWO
    await asyncio.sleep(HOUR)
    with pytest.raises(NotFound, match="no record"):
        await reader.core.names.lookup(name)


@simulated
async def test_a_name_published_with_no_peers_is_sent_when_one_appears(sim):
    author = await sim.start_node()
    published = await author.core.names.publish(ONE)
    assert published.peers == 0
    assert (await author.core.names.lookup(published.name)).path == ONE
    peer = await sim.start_node(bootstrap=[author])
    await sim.until(lambda: held_by(peer, author.id) == ONE, timeout=10)


@simulated
async def test_publish_waits_for_the_peers_that_it_was_told_to_expect(sim):
    server = sim.add_node()
    author = await sim.start_node(bootstrap=[server])
    with pytest.raises(Stalled, match="no peer accepted the record within 5 s"):
        await author.core.names.publish(ONE, timeout=5)
    publishing = author.spawn(author.core.names.publish(TWO, timeout=600))
    await server.start()
    assert (await publishing).peers == 1
    assert held_by(server, author.id) == TWO


@simulated
async def test_a_key_moved_to_another_machine_carries_on_the_sequence(sim):
    reader, old, new = await swarm(sim, 3)
    name = await old.core.names.keys.generate("site")
    for value in (ONE, TWO):
        await old.core.names.publish(value, "site")
    await new.core.names.keys.import_key("moved", await old.core.names.keys.export("site"))
    assert (await new.core.names.publish(THREE, "moved")).sequence == 2
    await asyncio.sleep(9 * HOUR)  # The old machine goes on republishing.
    for node in (reader, old):
        assert (await node.core.names.lookup(name.to_base36())).path == THREE


@simulated
async def test_publishing_at_once_leaves_the_last_value(sim):
    reader, author = await swarm(sim, 2)
    await asyncio.gather(*(author.core.names.publish(value) for value in (ONE, TWO, THREE)))
    assert held_by(reader, author.id) == THREE


@simulated
async def test_a_removed_key_is_no_longer_republished(sim):
    reader, author = await swarm(sim, 2)
    name = await author.core.names.keys.generate("site")
    await author.core.names.publish(ONE, "site", lifetime=HOUR)
    await author.core.names.keys.remove("site")
    await asyncio.sleep(1.1 * HOUR)
    assert held_by(reader, name) is None


@simulated
async def test_names_chain_with_their_paths_and_the_least_ttl_and_loops_end(sim):
    names = (await sim.start_node()).core.names
    other = (await names.keys.generate("other")).to_base36()
    await names.publish(f"{ONE}/a/", "other", ttl=10)
    own = (await names.publish(f"/ipns/{other}/b", ttl=99)).name
    assert await names.lookup(f"ipns://{own}/c") == (f"{ONE}/a/b/c", 10)
    await names.publish(f"/ipns/{own}", "other")
    with pytest.raises(NotFound, match="loop"):
        await names.lookup(own)


@simulated
async def test_bad_records_are_refused_and_displace_nothing(sim):
    server, author, stranger = await swarm(sim, 3)
    await server.core.names.put_record(author.id, record(author, ONE, 5))
    bad = {
        "not signed by": record(stranger, TWO, 6),
        "expired": record(author, TWO, 6, lifetime=-1),
        "10240 are allowed": record(author, TWO, 6) + b"\x7a\x80\x50" + bytes(10240),
        "newer one": record(author, TWO, 4),
    }
    for cause, data in bad.items():
        with pytest.raises(InvalidInput, match=cause):
            await server.core.names.put_record(author.id, data)
        (member,) = stranger.core.routing.nodes
        (contact, *_) = member.dht.peers.table.nearest(position_of(server.id))
        assert not await member.dht.put_value(contact, ipns.routing_key(author.id), data)
    assert held_by(server, author.id) == held_by(stranger, author.id) == ONE


@simulated
async def test_what_cannot_be_published_changes_nothing(sim):
    node = await sim.start_node()
    names = node.core.names
    name = (await names.publish(ONE)).name
    for value, options, cause in [
        ("not-a-cid", {}, "not a CID"),
        (f"/ipns/{name}", {}, "itself"),
        (f"{TWO}/{'x' * 6000}", {}, "10240 are allowed"),
        (TWO, {"lifetime": 0}, "lifetime"),
        (TWO, {"lifetime": 1e15}, "does not fit"),
    ]:
        with pytest.raises(InvalidInput, match=cause):
            await names.publish(value, **options)
    with pytest.raises(NotFound, match="no key named 'typo'"):
        await names.publish(TWO, "typo")
    assert (await names.lookup(name)).path == ONE


@simulated
async def test_an_unknown_name_says_why(sim):
    node, unknown = await sim.start_node(), sim.key().peer_id.to_base36()
    with pytest.raises(NotFound, match="no peers"):
        await node.core.names.lookup(unknown)
    peer = await sim.start_node(bootstrap=[node])
    with pytest.raises(NotFound, match="never published"):
        await peer.core.names.lookup(unknown)
    node.silence()
    with pytest.raises(NotFound, match="did not answer in time"):
        await peer.core.names.lookup(unknown, timeout=1)
