import asyncio

import pytest

from shoal._routing import reprovider
from shoal.errors import Unreachable
from shoal_protocol.formats import Cid
from shoal_simnet._scenarios.dht_setup import holds, keyspace_of, new_content, prefilled_network
from tests.support.dht import providers, publish, records, star
from tests.support.importing import import_options
from tests.support.swarms import HOUR, simulated


@simulated
async def test_every_provider_is_found_with_its_address(sim):
    *holders, seeker = await star(sim, 4)
    cid = await publish(sim, holders[0])
    for node in holders[1:]:
        await node.core.routing.announced(cid)
    found = [peer async for peer in seeker.core.routing.find_providers(cid.multihash)]
    assert sorted(found) == sorted((node.id, (node.addr.without_peer(),)) for node in holders)


@simulated
async def test_a_node_names_itself_only_when_asked_to(sim):
    node, _ = await star(sim, 2)
    cid = await publish(sim, node)
    assert await providers(node, cid) == []
    assert await providers(node, cid, include_self=True) == [node.id]


@simulated
async def test_content_added_before_any_peer_is_announced_once_one_appears(sim):
    node = await sim.start_node()
    added = await node.core.importer.add(b"early")
    await asyncio.sleep(HOUR + 10)
    assert node.core.routing.backlog == 1
    peer = await sim.start_node(bootstrap=[node])
    await sim.until(lambda: holds(peer, added.cid) and not node.core.routing.backlog, timeout=2)


@simulated
async def test_an_announcement_does_not_wait_for_dead_peers(sim):
    node, alive, *dead = await star(sim, 5)
    for peer in dead:
        peer.silence()
    async with asyncio.timeout(1):
        assert holds(alive, await publish(sim, node))


@simulated
async def test_a_provider_is_handed_on_before_the_lookup_ends(sim):
    provider, *dead = await star(sim, 4)
    cid = await publish(sim, provider)
    seeker = await sim.start_node(bootstrap=[provider], dht="client")
    for peer in dead:
        peer.silence()
    search = seeker.core.routing.find_providers(cid.multihash)
    async with asyncio.timeout(0.05):
        assert (await anext(search)).id == provider.id
    await search.aclose()


@simulated
async def test_a_node_that_listens_nowhere_says_why_it_cannot_announce(sim):
    node = await sim.start_node(listen=())
    with pytest.raises(Unreachable, match="listens nowhere"):
        await publish(sim, node)


@simulated
async def test_an_inline_cid_needs_no_announcement(sim):
    node = await sim.start_node()
    async with asyncio.timeout(1):
        await node.core.routing.announced(Cid.parse("bafkqaaa"))
    assert node.core.routing.backlog == 0


@simulated
async def test_records_are_renewed_while_the_provider_lives_and_expire_after(sim):
    holder = await sim.start_node()
    stays, leaves = [await sim.start_node(bootstrap=[holder], dht="client") for _ in range(2)]
    kept, dropped = await publish(sim, stays), await publish(sim, leaves)
    await leaves.stop()
    await asyncio.sleep(47.9 * HOUR)
    assert holds(holder, dropped)
    await asyncio.sleep(0.2 * HOUR)
    assert (holds(holder, kept), holds(holder, dropped)) == (True, False)
    await asyncio.sleep(HOUR)
    assert records(holder) == 1


@simulated
async def test_records_are_renewed_soon_after_the_machine_has_slept(sim):
    holder = await sim.start_node()
    provider = await sim.start_node(bootstrap=[holder], dht="client")
    cid = await publish(sim, provider)
    holder.env.clock_offset = provider.env.clock_offset = 50 * HOUR
    assert not holds(holder, cid)
    await sim.until(lambda: holds(holder, cid), timeout=HOUR + 60, every=10)


@simulated
async def test_a_root_that_has_left_the_store_is_no_longer_offered(sim):
    node = await sim.start_node()
    gone = Cid.of(b"never stored, as if collected")
    node.core.routing.announce(gone)
    assert await providers(node, gone, include_self=True) == []
    await asyncio.sleep(HOUR + 10)
    peer = await sim.start_node(bootstrap=[node])
    await asyncio.sleep(10)
    assert records(peer) == 0


@simulated
async def test_a_meeting_point_is_announced_without_a_block_until_withdrawn(sim):
    node, peer = await star(sim, 2)
    point = Cid.of(b"meet here")
    node.core.routing.advertise(point.multihash)
    await sim.until(lambda: holds(peer, point), timeout=1)
    node.core.routing.unadvertise(point.multihash)
    late = await sim.start_node(bootstrap=[node])
    await asyncio.sleep(10)
    assert not holds(late, point)


@simulated
async def test_held_records_outlive_a_crash(sim):
    holder, provider = await star(sim, 2)
    cid = await publish(sim, provider)
    await provider.stop()
    await asyncio.sleep(10)
    saved_before_the_end = await holder.state.load("dht-lan-records")
    await holder.crash()
    await holder.state.save("dht-lan-records", saved_before_the_end)
    await holder.restart()
    assert await providers(holder, cid) == [provider.id]


@simulated
async def test_pins_are_announced_at_start_with_the_new_address(sim):
    peer, node = await star(sim, 2)
    added = await node.core.importer.add(b"pinned")
    await node.restart(new_address=True)
    await asyncio.sleep(2)
    await node.stop()
    found = await anext(peer.core.routing.find_providers(added.cid.multihash))
    assert found.addrs == (node.addr.without_peer(),)


@simulated
async def test_a_newcomer_near_a_key_soon_gets_its_record(sim):
    provider, _ = await star(sim, 2)
    cid = await publish(sim, provider)
    newcomer = await sim.start_node(bootstrap=[provider])
    await sim.until(lambda: holds(newcomer, cid), timeout=3)


@simulated
async def test_records_move_on_within_the_hour_when_their_holders_die(sim):
    provider, *others = await prefilled_network(sim, 40)
    cid = await publish(sim, provider)
    heirs = [node for node in others if not holds(node, cid)]
    for node in others:
        if node not in heirs:
            await node.crash(silently=True)
    (nearest,) = keyspace_of(heirs).nearest(cid.multihash, 1)
    await sim.until(lambda: holds(nearest, cid), timeout=HOUR + 60, every=10)


@pytest.mark.parametrize(("provide", "expected"), [("roots", 1), ("entries", 3), ("blocks", 6)])
@pytest.mark.parametrize("peer_first", [True, False])
@simulated
async def test_the_provide_setting_adds_inner_keys(sim, tmp_path, provide, expected, peer_first):
    (tmp_path / "small").write_bytes(b"one block")
    (tmp_path / "large").write_bytes(sim.random.randbytes(3 * 1024))
    node = await sim.start_node(provide=provide)
    peer = sim.add_node(bootstrap=[node])
    if peer_first:
        await peer.start()
        await asyncio.sleep(5)
    await node.core.importer.add(tmp_path, import_options(node.settings, chunker="size-1024"))
    if not peer_first:
        await peer.start()
    await asyncio.sleep(10)
    assert (records(peer), node.core.routing.backlog) == (expected, 0)


@simulated
async def test_inner_keys_neither_delay_nor_displace_roots(sim, monkeypatch):
    monkeypatch.setattr("shoal_protocol.dht.providers.MAX_PER_PEER", 4000)
    monkeypatch.setattr(reprovider, "MAX_PER_PEER", 2000)
    node = await sim.start_node(provide="blocks")
    old_root = (await node.core.importer.add(b"old")).cid
    for _ in range(5000):
        await new_content(sim, node)
    peer = await sim.start_node(bootstrap=[node])
    await sim.until(lambda: records(peer) > 1, every=0.01)
    new_root = await publish(sim, node)
    assert records(peer) < 2000
    await sim.until(lambda: not node.core.routing.backlog)
    assert holds(peer, old_root) and holds(peer, new_root)


@simulated
async def test_a_node_that_provides_every_block_provides_an_empty_one(sim, tmp_path):
    (tmp_path / "empty").touch()
    node = await sim.start_node(provide="blocks")
    peer = await sim.start_node(bootstrap=[node])
    await asyncio.sleep(5)
    await node.core.importer.add(tmp_path)
    await sim.until(lambda: holds(peer, Cid.of(b"")), timeout=60)
