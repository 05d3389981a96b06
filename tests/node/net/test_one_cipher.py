"""What somebody on the wire between two real nodes can see, and what they can change."""

import asyncio
import zlib
from contextlib import asynccontextmanager, suppress

import pytest

from shoal._net import upgrade
from shoal.errors import ShoalError
from shoal_protocol.formats import Block, Cid
from shoal_protocol.wire import noise, pnet
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.nodes import until

KEY = bytes(range(32))
ZEROS = [Block(Cid.of(bytes(size)), bytes(size)) for size in (1, 70_000, MIB, 2 * MIB)]


@asynccontextmanager
async def wiretap(core, flip_at=None):
    """An address that leads to `core`, and all that `core` has sent through it."""
    sent, writers = bytearray(), []

    async def forward(reader, writer, record):
        with suppress(ConnectionError):
            while data := await reader.read(MIB):
                start = len(record)
                record += data
                if record is sent and flip_at and start <= flip_at < len(record):
                    record[flip_at] ^= 1
                writer.write(record[start:])
        writer.close()

    async def accepted(reader, writer):
        far = await asyncio.open_connection("127.0.0.1", core.host.addrs[0].tcp_port)
        writers.extend([writer, far[1]])
        await asyncio.gather(forward(reader, far[1], bytearray()), forward(far[0], writer, sent))

    async with await asyncio.start_server(accepted, "127.0.0.1", 0) as server:
        yield f"/ip4/127.0.0.1/tcp/{server.sockets[0].getsockname()[1]}", sent
        for writer in writers:
            writer.close()


@pytest.fixture
def scrambled(monkeypatch):
    """The sizes of all that passes through XSalsa20."""
    sizes, apply = [], pnet.Keystream.apply
    monkeypatch.setattr(
        pnet.Keystream, "apply", lambda self, data: sizes.append(len(data)) or apply(self, data)
    )
    return sizes


async def test_xsalsa20_ends_with_the_handshake_and_every_byte_still_looks_random(
    make_core, scrambled
):
    source = await make_core(swarm_key=KEY, compression=False)
    await source.store.cache(ZEROS)
    async with wiretap(source) as (address, sent):
        node = await make_core(bootstrap=[address], swarm_key=KEY)
        for _ in range(200):
            await node.host.ping(source.host.id)
        chatter = bytes(sent)
        await fetch_all(node, ZEROS)
    assert sum(scrambled) < 2048
    assert len(sent) > 3 * MIB
    for seen in chatter, sent:
        assert len(zlib.compress(seen, 1)) > len(seen)
    # A length in the clear would show as too many zeros among the small frames.
    assert chatter.count(0) < 2 * len(chatter) / 256


async def test_a_peer_without_frames_keeps_pnet_for_every_byte(make_core, scrambled, monkeypatch):
    source = await make_core(swarm_key=KEY)
    await source.store.cache(ZEROS)
    monkeypatch.setattr(upgrade.noise, "OFFERS", [noise.AES_GCM])
    node = await make_core(bootstrap=[source], swarm_key=KEY)
    await fetch_all(node, ZEROS)
    assert node.host.connection(source.host.id).batches is None
    assert sum(scrambled) > 2 * 3 * MIB


async def test_a_bit_flipped_in_a_block_ends_the_connection_but_blames_nobody(make_core):
    source, blocks = await make_core(swarm_key=KEY), some_blocks(1)
    await source.store.cache(blocks)
    async with wiretap(source, flip_at=MIB // 2) as (address, _):
        node, ended = await make_core(bootstrap=[address], swarm_key=KEY), []
        tapped = node.host.connection(source.host.id)
        node.host.on_offence.subscribe(lambda *offence: ended.append(offence))
        download = asyncio.create_task(fetch_all(node, blocks))
        await until(lambda: tapped.closed)
        download.cancel()
        with suppress(asyncio.CancelledError, ShoalError):
            await download
    assert not ended
    assert source.host.id not in node.exchange.backoff
    assert node.exchange.received_bytes == 0
