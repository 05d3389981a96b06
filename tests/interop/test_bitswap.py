import asyncio

import pytest

from shoal.errors import NotFound
from shoal_protocol.formats import Cid
from shoal_protocol.wire import PeerId
from tests.support.blocks import MIB, some_blocks
from tests.support.importing import import_options
from tests.support.nodes import address, until

DATA = some_blocks(1, 40 * MIB + 1)[0].data


@pytest.mark.parametrize("hash_name", ["blake3", "sha2-256"])
async def test_a_file_crosses_both_ways_on_one_connection(make_core, start_kubo, hash_name):
    core = await make_core()
    kubo = await start_kubo(bootstrap=[address(core)])
    ours = await core.importer.add(DATA, import_options(core.settings, hash=hash_name))
    assert await asyncio.to_thread(kubo.read, str(ours.cid)) == DATA
    theirs = await asyncio.to_thread(kubo.add, DATA[::-1], f"--hash={hash_name}")
    assert (await core.pinner.pin(theirs)).size == len(DATA)
    assert core.exchange.received_bytes < 1.01 * len(DATA)


async def test_kubo_with_an_rsa_key_is_identified_and_pings_work(make_core, make_kubo, tmp_path):
    kubo = await asyncio.to_thread(make_kubo, start=False)
    await asyncio.to_thread(kubo.run, "key", "rotate", "--oldkey=old", "--type=rsa")
    await asyncio.to_thread(kubo.start)
    core, peer = await make_core([kubo.addr]), PeerId.parse(kubo.peer_id)
    await until(lambda: core.host.connection(peer).identified)
    assert kubo.peer_id.startswith("Qm")
    assert core.host.connection(peer).agent.startswith("kubo/")
    await core.host.ping(peer)
    assert b"Pong received" in await asyncio.to_thread(kubo.run, "ping", "-n1", core.host.id)


async def test_every_block_arrives_from_a_kubo_that_holds_a_third_of_2048(make_core, start_kubo):
    blocks, kubo = some_blocks(2048, 2048), await start_kubo()
    held = blocks[2::3]
    flags = "--hash=blake3", "--raw-leaves", "--chunker=size-2048"
    await asyncio.to_thread(kubo.add, b"".join(data for _, data in held), *flags)
    core = await make_core([kubo.addr])
    arrived: set[Cid] = set()
    async with core.sessions.open(timeout=5) as session:
        with session.fetch(ordered=False) as fetch, pytest.raises(NotFound, match="is missing"):
            for cid, _ in blocks:
                fetch.add(cid, None, 2048)
            while True:
                arrived.update(cid for _, cid, _ in await fetch.take())
    assert arrived == {cid for cid, _ in held}
