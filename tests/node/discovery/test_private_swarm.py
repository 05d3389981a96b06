import asyncio
import os

import pytest

from shoal.errors import Unreachable
from shoal_protocol.wire import multistream
from shoal_protocol.wire.pnet import NONCE_BYTES, Keystream

KEY, OTHER_KEY = b"a" * 32, b"b" * 32


async def test_members_exchange_files(make_core):
    holder = await make_core(swarm_key=KEY)
    fetcher = await make_core(bootstrap=[holder], swarm_key=KEY)
    content = os.urandom(2_500_000)
    await fetcher.pinner.pin((await holder.importer.add(content)).cid)
    assert fetcher.exchange.received_bytes >= len(content)


@pytest.mark.parametrize(("ours", "theirs"), [(KEY, OTHER_KEY), (KEY, None), (None, KEY)])
async def test_another_key_is_reported_as_a_likely_mismatch(make_core, ours, theirs):
    caller, called = await make_core(swarm_key=ours), await make_core(swarm_key=theirs)
    with pytest.raises(Unreachable, match="likely a swarm key mismatch"):
        await caller.host.connect_address(called.host.addrs[0])
    assert called.host.connections() == []


async def test_a_stranger_hears_only_a_fresh_nonce_and_a_scrambled_header(make_core):
    port = (await make_core(swarm_key=KEY)).host.addrs[0].tcp_port
    nonces = set()
    for _ in range(2):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(multistream.HEADER * 3)
        heard = await reader.read()
        writer.close()
        nonce, rest = heard[:NONCE_BYTES], heard[NONCE_BYTES:]
        assert Keystream(KEY, nonce).apply(rest) == multistream.HEADER != rest
        nonces.add(nonce)
    assert len(nonces) == 2
