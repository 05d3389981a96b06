"""What a host may rely on, tested on both TCP and the simulator."""

import asyncio
import os
import random

import pytest
import uvloop

from shoal._net.tcp import TcpTransport
from shoal._settings import MIB, Settings
from shoal.errors import ShoalError, Unreachable
from shoal_protocol.wire import PrivateKey
from shoal_simnet._sim import simulate
from tests.support.channels import Door, Ear, connect, listen


def anywhere(_addr):
    return True


def new_key():
    return PrivateKey(os.urandom(32))


async def over_tcp(check):
    keys = new_key(), new_key()
    a, b = (TcpTransport(key, Settings()) for key in keys)
    try:
        await check(a, b, *keys)
    finally:
        await asyncio.gather(a.close(), b.close())


async def in_simulation(sim, check):
    keys = new_key(), new_key()
    await check(*map(sim.network.attach, keys), *keys)


RUNNERS = {
    "tcp": lambda check: asyncio.run(over_tcp(check)),
    "tcp-uvloop": lambda check: uvloop.run(over_tcp(check)),
    "simulated": lambda check: simulate(lambda sim: in_simulation(sim, check)),
}


def contract(check):
    """Makes a test of `check(a, b, a_key, b_key)` for each kind of transport."""

    @pytest.mark.parametrize("kind", RUNNERS)
    def test(kind):
        RUNNERS[kind](check)

    return test


@contract
async def test_each_end_learns_the_others_key_and_address(a, b, a_key, b_key):
    door, addr = await listen(b)
    ours = await a.dial(addr, b_key.peer_id, anywhere)
    theirs = await door.callers.get()
    assert (ours.remote_key.peer_id, theirs.remote_key.peer_id) == (b_key.peer_id, a_key.peer_id)
    assert addr.tcp_port and ours.remote_addr == theirs.local_addr == addr
    assert door.asked == [theirs.remote_addr] == [ours.local_addr]


@contract
async def test_bytes_arrive_whole_and_in_order_both_ways(a, b, *_):
    ends, chance = await connect(a, b), random.Random(1)
    sent = []
    for end in ends:
        parts = [chance.randbytes(chance.choice([0, 1, 100, 5000, 300_000])) for _ in range(40)]
        for first, second in zip(parts[::2], parts[1::2], strict=True):
            end.channel.write([first, memoryview(second)])
        sent.append(b"".join(parts))
    for end, expected in zip(reversed(ends), sent, strict=True):
        await end.until(lambda end=end, expected=expected: end.size >= len(expected))
        assert end.data == expected


@contract
async def test_what_came_before_the_start_is_delivered_and_then_the_end(a, b, *_):
    door, addr = await listen(b)
    ours = Ear(await a.dial(addr, None, anywhere))
    ours.channel.write([b"early"])
    ours.channel.close()
    waiting = await door.callers.get()
    await ours.until(lambda: ours.reasons)
    theirs = Ear(waiting)
    await theirs.until(lambda: theirs.reasons)
    assert theirs.data == b"early"


@contract
async def test_a_full_channel_says_so_and_tells_when_it_has_drained(a, b, *_):
    ours, theirs = await connect(a, b)
    written = 0
    while ours.channel.writable:
        assert written < 64 * MIB
        ours.channel.write([bytes(MIB // 4)])
        written += MIB // 4
    assert ours.drains == 0
    await ours.until(lambda: ours.drains)
    assert ours.channel.writable
    await theirs.until(lambda: theirs.size == written)


@contract
async def test_closing_sends_what_is_queued_and_each_end_hears_of_it_once(a, b, *_):
    ours, theirs = await connect(a, b)
    ours.channel.write([bytes(MIB)])
    ours.channel.close()
    assert not ours.reasons, "called from inside close"
    ours.channel.write([b"too late"])
    ours.channel.close()
    for end in (ours, theirs):
        await end.until(lambda end=end: end.reasons)
    theirs.channel.write([b"too late"])
    await asyncio.gather(a.close(), b.close())
    assert (theirs.size, ours.size, len(ours.reasons), len(theirs.reasons)) == (MIB, 0, 1, 1)


@contract
async def test_closing_a_transport_ends_its_channels_and_frees_its_port(a, b, *_):
    ours, theirs = await connect(a, b)
    await b.close()
    for end in (ours, theirs):
        await end.until(lambda end=end: end.reasons)
    with pytest.raises(Unreachable, match="refused"):
        await a.dial(ours.channel.remote_addr, None, anywhere)


@contract
async def test_the_wrong_peer_at_an_address_is_named_and_never_let_in(a, b, _, b_key):
    door, addr = await listen(b)
    stranger = new_key().peer_id
    for address, peer in ((addr, stranger), (addr.with_peer(stranger), None)):
        with pytest.raises(Unreachable, match=str(b_key.peer_id)):
            await a.dial(address, peer, anywhere)
    ours = await a.dial(addr, None, anywhere)
    assert (await door.callers.get()).remote_addr == ours.local_addr


@contract
async def test_a_caller_whom_the_acceptor_refuses_is_unreachable(a, b, *_):
    door, addr = await listen(b)
    door.open = False
    with pytest.raises(Unreachable):
        await a.dial(addr, None, anywhere)
    assert len(door.asked) == 1 and door.callers.empty()


@contract
async def test_an_address_that_is_not_allowed_is_not_contacted(a, b, *_):
    door, addr = await listen(b)
    with pytest.raises(Unreachable, match="dial"):
        await a.dial(addr, None, lambda _: False)
    await a.dial(addr, None, anywhere)
    assert len(door.asked) == 1


@contract
async def test_a_port_in_use_is_a_clear_error(_, b, *__):
    _, addr = await listen(b)
    with pytest.raises(ShoalError, match="in use"):
        await b.listen(addr, Door())


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("leaver", ["dialler", "listener"])
def test_tcp_closes_at_any_moment_of_a_connections_start(run, leaver):
    async def close_after(turns):
        """Whether the connection had been made by then."""
        a, b = (TcpTransport(new_key(), Settings()) for _ in range(2))
        door, addr = await listen(b)
        dial = asyncio.create_task(a.dial(addr, None, anywhere))
        for _ in range(turns):
            await asyncio.sleep(0)
        made = not door.callers.empty()
        async with asyncio.timeout(20):
            if leaver == "listener":
                await b.close()
            dial.cancel()
            await asyncio.gather(dial, return_exceptions=True)
            await asyncio.gather(a.close(), b.close())
        return made

    async def every_moment():
        for turns in range(1000):
            if await close_after(turns):
                return
        pytest.fail("no connection was ever made")

    run(every_moment())
