"""A relay's limits, its backpressure and its refusals."""

import asyncio

import pytest

from shoal._net import StreamError
from shoal._net.relay.server import FOR_STRANGERS, IDLE_SECONDS, MAX_CIRCUITS_PER_PAIR, Policy
from shoal.errors import Unreachable
from shoal_protocol.wire import relay as wire
from shoal_protocol.wire.relay import HopAnswer, RelayStatus
from shoal_protocol.wire.yamux import INITIAL_WINDOW_BYTES
from shoal_simnet._sim import MBIT, Connectivity
from tests.support.blocks import MIB, fetch_all, some_blocks
from tests.support.homes import PRIVATE, at_home, carried, servers, through
from tests.support.swarms import simulated

RELAYED = {"hole_punching": False, "dht": "client"}
FAST = Connectivity(up=1000 * MBIT, down=1000 * MBIT)


async def guest(sim, **options):
    return await sim.start_node(place="nat", listen=(), **PRIVATE | RELAYED | options)


async def hop(node, relay, request):
    connection = await node.core.host.connect_address(relay.addr)
    stream = connection.open_stream(wire.HOP_PROTOCOL)
    await stream.write_message(request)
    return stream, HopAnswer.decode(await stream.read_message(wire.MAX_MESSAGE_BYTES))


async def bare_circuit(sim, relay):
    """The two streams of a circuit, with no handshake on them."""
    caller, callee, accepted = await guest(sim), await guest(sim), asyncio.Queue()

    async def on_stop(stream):
        await stream.read_message(wire.MAX_MESSAGE_BYTES)
        await stream.write_message(wire.encode_stop_answer(RelayStatus.OK))
        accepted.put_nowait(stream)
        await asyncio.Event().wait()

    callee.core.host.protocols[wire.STOP_PROTOCOL] = on_stop
    await hop(callee, relay, wire.ReserveRequest().encode())
    stream, answer = await hop(caller, relay, wire.ConnectRequest(callee.id).encode())
    return stream, await accepted.get(), answer


async def relay_with(sim, policy, **options):
    [relay] = await servers(sim, 1, **options)
    relay.core.traversal.server._policy = policy
    return relay


@simulated
async def test_a_receiver_that_reads_nothing_stops_its_sender_and_is_cut_in_the_end(sim):
    [relay] = await servers(sim, 1)
    sender, _, answer = await bare_circuit(sim, relay)
    assert answer.terms.limit is None
    sender.write_nowait(bytes(50 * MIB))
    await asyncio.sleep(60)
    held = sum(connection.unread_bytes for connection in relay.core.host.connections())
    assert 0 < held <= 2 * INITIAL_WINDOW_BYTES
    assert sender.flow.sent < MIB
    with pytest.raises(StreamError, match="reset"):
        await asyncio.wait_for(sender.drain(), 120)
    assert relay.core.traversal.server.circuits == 0
    assert sum(connection.unread_bytes for connection in relay.core.host.connections()) == 0


@simulated
async def test_each_direction_ends_by_itself_with_all_of_its_bytes(sim):
    [relay] = await servers(sim, 1)
    caller, callee, _ = await bare_circuit(sim, relay)
    for sender, receiver, data in (caller, callee, b"ab" * 300_000), (callee, caller, b"bye"):
        sender.write_nowait(data)
        sender.close()
        assert await receiver.read_exactly(len(data)) == data
        assert await receiver.at_end()


@pytest.mark.parametrize(("limit", "rate"), [(None, 100 * MBIT), (2 * MIB, 2 * MIB)])
@simulated
async def test_a_relay_fills_the_line_or_keeps_to_its_limit(sim, limit, rate):
    [relay] = await servers(sim, 1, link=FAST, relay_limit=limit)
    source, node = await at_home(sim, [relay], **RELAYED), await guest(sim)
    await node.core.host.connect_address(through(relay).with_peer(source.id))
    await source.store.cache(blocks := some_blocks(32))
    download = asyncio.create_task(fetch_all(node.core, blocks))
    await sim.until(lambda: carried(relay) > 12 * MIB, every=0.01)
    began, before = sim.now, carried(relay)
    await sim.until(lambda: carried(relay) > 30 * MIB, every=0.01)
    assert 0.9 < (carried(relay) - before) / (sim.now - began) / rate < 1.05
    await download


@simulated
async def test_a_strangers_circuit_is_cut_by_size_and_by_time(sim):
    relay = await relay_with(sim, FOR_STRANGERS)
    sender, receiver, answer = await bare_circuit(sim, relay)
    assert answer.terms.limit == (120, 128 * 1024)
    await sender.write(bytes(128 * 1024))
    await receiver.read_exactly(128 * 1024)
    await sender.write(b"!")
    with pytest.raises(StreamError, match="reset"):
        await receiver.read_exactly(1)

    _, receiver, _ = await bare_circuit(sim, relay)
    began = sim.now
    with pytest.raises(StreamError, match="reset"):
        await receiver.read_exactly(1)
    assert 119 < sim.now - began < 121


@simulated
async def test_reservations_are_limited_for_each_address_and_in_all(sim):
    relay = await relay_with(sim, Policy(max_reservations=3, max_reservations_per_ip=2))
    first = await guest(sim)
    nodes = [
        first,
        *[await guest(sim, beside=first) for _ in "ab"],
        *[await guest(sim) for _ in "ab"],
    ]

    async def reserves(node):
        return (await hop(node, relay, wire.ReserveRequest().encode()))[1].status == RelayStatus.OK

    assert [await reserves(node) for node in (*nodes, first)] == [1, 1, 0, 1, 0, 1]
    refused = await sim.start_node(relay=(str(relay.addr),), **PRIVATE)
    [state] = refused.core.traversal.reservations.relays
    assert "refused a reservation: it has as many as it allows" in state.problem
    await first.stop()
    await sim.until(lambda: state.held, timeout=70)


@simulated
async def test_each_refusal_of_a_circuit_has_its_own_words(sim):
    [relay] = await servers(sim, 1, relay_circuits=1)
    source = await at_home(sim, [relay], **RELAYED)
    first, second = await guest(sim), await guest(sim)

    async def call(node, target, via=relay):
        return await node.core.host.connect_address(through(via).with_peer(target.id))

    with pytest.raises(Unreachable, match=f"is not connected to {second.id}"):
        await call(first, second)
    connection = await call(first, source)
    with pytest.raises(Unreachable, match="is full"):
        await call(second, source)
    connection.close("done")
    await sim.until(lambda: not relay.core.traversal.server.circuits, timeout=1)
    source.silence()
    with pytest.raises(Unreachable, match="got no answer from"):
        await call(second, source)
    with pytest.raises(Unreachable, match="is not a relay"):
        await call(second, source, via=await sim.start_node(place="public"))


@simulated
async def test_relays_do_not_chain_and_only_a_chosen_relay_may_bring_callers(sim):
    relay, other = await servers(sim, 2)
    source, node = await at_home(sim, [relay], **RELAYED), await guest(sim)
    circuit = await node.core.host.connect_address(through(relay).with_peer(source.id))
    with circuit.open_stream(wire.HOP_PROTOCOL) as stream:
        await stream.write_message(wire.ReserveRequest().encode())
        assert (
            HopAnswer.decode(await stream.read_message(99)).status == RelayStatus.PERMISSION_DENIED
        )
    assert (await hop(node, other, b"\xff"))[1].status == RelayStatus.MALFORMED_MESSAGE
    with await other.core.host.open_stream(node.id, wire.STOP_PROTOCOL) as stream:
        await stream.write_message(wire.StopRequest(source.id).encode())
        assert (
            wire.decode_stop_answer(await stream.read_message(99)) == RelayStatus.PERMISSION_DENIED
        )


@simulated
async def test_a_full_relay_cuts_an_idle_circuit_and_no_other(sim):
    [relay] = await servers(sim, 1, relay_circuits=2, relay_limit=100_000)
    idle, *_ = await bare_circuit(sim, relay)
    busy, reader, _ = await bare_circuit(sim, relay)
    busy.write_nowait(bytes(3_000_000))
    reading = asyncio.create_task(reader.read_exactly(3_000_000))
    await asyncio.sleep(IDLE_SECONDS + 1)
    began = sim.now
    sender, receiver, _ = await bare_circuit(sim, relay)
    await sender.write(b"hello")
    assert await receiver.read_exactly(5) == b"hello"
    assert sim.now - began < 1.5, "the busy circuit kept the new one waiting"
    with pytest.raises(StreamError, match="reset"):
        await idle.read_exactly(1)
    await reading


@simulated
async def test_one_caller_cannot_take_all_of_a_nodes_circuits(sim):
    [relay] = await servers(sim, 1)
    source, caller = await at_home(sim, [relay], **RELAYED), await guest(sim)
    request = wire.ConnectRequest(source.id).encode()
    answers = [(await hop(caller, relay, request))[1].status for _ in range(10)]
    assert answers.count(RelayStatus.OK) == MAX_CIRCUITS_PER_PAIR
    await sim.until(lambda: not relay.core.traversal.server.circuits, timeout=11)


@simulated
async def test_when_stalled_receivers_fill_a_relay_their_senders_stay_connected(sim):
    [relay] = await servers(sim, 1, memory_budget=MIB)
    relay.core.host._unread_limit = MIB
    senders = [(await bare_circuit(sim, relay))[0] for _ in range(8)]
    for sender in senders:
        sender.write_nowait(bytes(2 * MIB))
    await asyncio.sleep(10)
    assert not any(sender.connection.closed for sender in senders)
    assert 0 < relay.core.traversal.server.circuits < 8
    assert sum(connection.unread_bytes for connection in relay.core.host.connections()) <= MIB
