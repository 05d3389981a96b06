import asyncio

import pytest

from shoal._catalogue import store
from shoal._catalogue.client import CatalogueClient
from shoal.errors import InvalidInput, NoSpace, NotFound
from shoal_protocol.formats import Block, Cid, dagcbor
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_protocol.names.catalogue import PAGE_ENTRIES, PROTOCOL, CatalogueRequest, SignedEntry
from tests.support.swarms import HOUR, simulated, swarm


async def publish(node, name, content=b"content"):
    added = await node.core.importer.add(content)
    await node.core.catalogue.publish(added.cid, name, added.size)
    return added.cid


async def listed(node):
    return [(each.name, each.providers) for each in await node.core.catalogue.files()]


async def offer(sender, receiver, entries):
    async def hear(page):
        pass

    await CatalogueClient(sender.core.host, sender.core.routing).ask(
        receiver.id, CatalogueRequest(offer=entries), hear
    )


@simulated
async def test_only_what_is_published_is_listed(sim):
    reader, author = await swarm(sim, 2)
    await author.core.importer.add(b"private")
    assert await listed(reader) == []
    cid = await publish(author, "report.pdf")
    (listing,) = await reader.core.catalogue.files()
    assert listing[:5] == ("report.pdf", cid, 7, author.id, 1)
    assert await reader.core.catalogue.find("report.pdf") == listing
    with pytest.raises(NotFound, match="no file is published as 'report'"):
        await reader.core.catalogue.find("report")


@simulated
async def test_publishers_that_we_never_met_are_found_through_the_dht(sim):
    hub = await sim.start_node()
    author, reader = [await sim.start_node(bootstrap=[hub], dht="client") for _ in range(2)]
    await publish(author, "far")
    await asyncio.sleep(1)
    assert not reader.core.host.connection(author.id)
    assert await listed(reader) == [("far", 1)]


@pytest.mark.parametrize("fetched", ["after publishing", "before publishing", "while away"])
@simulated
async def test_a_file_stays_listed_until_its_last_holder_has_gone(sim, fetched):
    reader, holder, author = await swarm(sim, 3)
    cid = (await author.core.importer.add(b"content")).cid
    if fetched != "after publishing":
        await holder.core.pinner.pin(cid)
    if fetched == "while away":
        await holder.stop()
    await publish(author, "file")
    if fetched == "after publishing":
        await holder.core.pinner.pin(cid)
    if fetched == "while away":
        await holder.restart()
    await asyncio.sleep(5)
    assert await listed(reader) == [("file", 2)]
    await author.crash()
    await holder.restart()
    (listing,) = await reader.core.catalogue.files()
    assert (listing.publisher, listing.providers) == (author.id, 1)
    await holder.crash(silently=True)
    started = sim.now
    assert await listed(reader) == []
    assert sim.now - started <= 10.1


@simulated
async def test_reading_a_whole_file_without_a_pin_makes_a_holder_too(sim):
    reader, holder, author = await swarm(sim, 3)
    cid = await publish(author, "file")
    async with holder.core.sessions.open() as session:
        await session.get(cid)
    await asyncio.sleep(1)
    await author.crash()
    assert await listed(reader) == [("file", 1)]


@simulated
async def test_entries_pass_from_holder_to_holder(sim):
    hub, source = await swarm(sim, 2)
    cid = await publish(source, "heirloom")
    for _ in range(3):
        heir = await sim.start_node(bootstrap=[hub])
        await heir.core.pinner.pin(cid)
        await asyncio.sleep(1)
        await source.crash()
        source = heir
    assert await listed(hub) == [("heirloom", 1)]


@simulated
async def test_cached_content_counts_only_while_it_is_whole(sim):
    reader, holder, author = await swarm(sim, 3)
    leaf = Block(Cid.of(b"leaf"), b"leaf")
    data = dagcbor.encode([leaf.cid])
    root = Block(Cid.of(data, DAG_CBOR), data)
    await author.store.cache([root, leaf])
    await holder.store.cache([root])
    await author.core.catalogue.publish(root.cid, "tree", 4)
    assert await listed(reader) == [("tree", 1)]
    await holder.store.cache([leaf])
    holder.core.on_stored.emit(root.cid)
    await asyncio.sleep(1)
    assert await listed(reader) == [("tree", 2)]


async def test_a_node_that_collects_a_file_stops_listing_it(make_core):
    author = await make_core(disk=True)
    reader = await make_core(bootstrap=[author])
    cid = (await author.importer.add(b"content")).cid
    await author.catalogue.publish(cid, "file", 7)
    assert len(await reader.catalogue.files()) == 1
    await author.store.unpin(cid)
    await author.store.gc(dry_run=False)
    assert await reader.catalogue.files() == await author.catalogue.files() == []


@simulated
async def test_unpublishing_reaches_a_holder_that_was_away(sim):
    reader, away, present, author = await swarm(sim, 4)
    cid = await publish(author, "file")
    await asyncio.gather(away.core.pinner.pin(cid), present.core.pinner.pin(cid))
    await asyncio.sleep(1)
    await away.stop()
    with pytest.raises(NotFound, match="only a file's publisher"):
        await present.core.catalogue.unpublish("file")
    await author.core.catalogue.unpublish(f"ipfs://{cid}")
    await author.crash()
    assert await listed(reader) == []
    await away.restart()
    await asyncio.sleep(1)
    assert await away.core.catalogue.files(local=True) == []


@simulated
async def test_whoever_lists_corrects_a_holder_that_missed_a_withdrawal(sim):
    hub = await sim.start_node()
    holder, author = [await sim.start_node(bootstrap=[hub], dht="client") for _ in range(2)]
    cid = await publish(author, "file")
    await holder.core.pinner.pin(cid)
    await asyncio.sleep(1)
    await author.stop()
    withdrawal = SignedEntry.sign(author.core.host.key, cid, "file", 7, 2**45, withdrawn=True)
    await offer(await sim.start_node(bootstrap=[hub], dht="client"), hub, [withdrawal.encoded])
    assert await holder.core.catalogue.files(local=True)
    assert await listed(hub) == []
    await asyncio.sleep(1)
    assert await holder.core.catalogue.files(local=True) == []


@simulated
async def test_a_silent_peer_does_not_hold_up_publishing(sim):
    reader, silent, author = await swarm(sim, 3)
    silent.silence()
    started = sim.now
    await publish(author, "file")
    assert sim.now - started < 1.1
    assert await listed(reader) == [("file", 1)]


@simulated
async def test_the_latest_word_counts_even_if_the_clock_went_back(sim):
    reader, author = await swarm(sim, 2)
    await publish(author, "file")
    author.env.clock_offset -= HOUR
    await author.core.catalogue.unpublish("file")
    assert await listed(reader) == []
    await publish(author, "file")
    await author.restart()
    assert await listed(reader) == [("file", 1)]


@simulated
async def test_a_name_is_ambiguous_only_between_different_contents(sim):
    reader, first, second = await swarm(sim, 3)
    same = await publish(first, "caf\u00e9")
    await publish(second, "cafe\u0301")
    found = await reader.core.catalogue.find("caf\u00e9")
    assert (found.cid, found.providers) == (same, 2)
    other = await publish(second, "caf\u00e9", b"other")
    with pytest.raises(InvalidInput, match="ambiguous") as caught:
        await reader.core.catalogue.find("caf\u00e9")
    assert all(str(each) in str(caught.value) for each in (same, other, first.id, second.id))


@simulated
async def test_nobody_can_change_or_withdraw_anothers_entry(sim):
    reader, stranger, author = await swarm(sim, 3)
    cid = await publish(author, "file")
    theirs = SignedEntry.sign(stranger.core.host.key, cid, "file", 7, 2**45, withdrawn=True).encoded
    forged = theirs.replace(
        stranger.core.host.key.public.encoded, author.core.host.key.public.encoded
    )
    for node in (reader, author):
        await offer(stranger, node, [theirs, forged, b"junk"])
    assert await listed(reader) == [("file", 1)]


@simulated
async def test_strangers_cannot_fill_a_shelf(sim):
    holder, stranger = await swarm(sim, 2)
    held = await publish(holder, "mine")
    key = stranger.core.host.key
    cids = [held] * 40 + [Cid.of(b"not held"), Cid.parse("bafkqaaa"), Cid.of(b"")]
    entries = [SignedEntry.sign(key, cid, f"spam{n}", 1, 1, False) for n, cid in enumerate(cids)]
    await offer(stranger, holder, [entry.encoded for entry in entries])
    kept = await holder.core.catalogue.files(local=True)
    assert len(kept) == 1 + store.MAX_FOREIGN_ENTRIES_PER_CID
    assert {each.cid for each in kept} == {held}


@simulated
async def test_own_entries_and_withdrawals_are_bounded(sim, monkeypatch):
    monkeypatch.setattr(store, "MAX_OWN_ENTRIES", 2)
    monkeypatch.setattr(store, "MAX_WITHDRAWALS", 3)
    node = await sim.start_node()
    await publish(node, "kept")
    for number in range(6):
        await publish(node, f"brief{number}")
        with pytest.raises(InvalidInput, match="at most 2 names"):
            await publish(node, "one too many")
        await node.core.catalogue.unpublish(f"brief{number}")
    assert await listed(node) == [("kept", 1)]
    assert len(dagcbor.decode(await node.state.load("catalogue"))) <= 2 + 3


@simulated
async def test_a_change_that_cannot_be_saved_is_not_made(sim, monkeypatch):
    async def full(name, data):
        raise NoSpace("the disk is full")

    node = await sim.start_node()
    await publish(node, "old")
    with monkeypatch.context() as patch:
        patch.setattr(node.state, "save", full)
        for change in (publish(node, "new"), node.core.catalogue.unpublish("old")):
            with pytest.raises(NoSpace):
                await change
        assert await listed(node) == [("old", 1)]
    await node.core.catalogue.unpublish("old")
    assert await listed(node) == []


@simulated
async def test_a_catalogue_longer_than_a_page_is_listed_and_passed_on(sim):
    author = await sim.start_node()
    cids = [await publish(author, f"file{n}", b"%d" % n) for n in range(PAGE_ENTRIES + 2)]
    holder = await sim.start_node(bootstrap=[author])
    await holder.core.pinner.pin(cids[0])
    await asyncio.sleep(1)
    assert [each.name for each in await holder.core.catalogue.files(local=True)] == ["file0"]
    assert len(await listed(holder)) == len(cids)


@simulated
async def test_the_catalogue_is_silent_unless_used(sim):
    nodes = await swarm(sim, 3)
    requests = []
    for node in nodes:
        handlers = node.core.host.protocols

        def counting(stream, answer=handlers[PROTOCOL]):
            requests.append(stream.peer)
            return answer(stream)

        handlers[PROTOCOL] = counting
    await nodes[1].core.pinner.pin((await nodes[0].core.importer.add(b"unlisted")).cid)
    await asyncio.sleep(HOUR)
    assert requests == []
    await nodes[1].core.pinner.pin(await publish(nodes[0], "file"))
    await asyncio.sleep(10)
    assert requests
    requests.clear()
    await asyncio.sleep(24 * HOUR)
    assert requests == []


@simulated
async def test_a_damaged_shelf_stops_the_catalogue_and_not_the_node(sim, caplog):
    node = sim.add_node()
    await node.state.save("catalogue", b"\xff")
    await node.start()
    assert "'catalogue' state is damaged" in caplog.text
    await node.stop()
    assert await node.state.load("catalogue") == b"\xff"
