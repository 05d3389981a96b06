"""The link model against figures worked out by hand."""

import asyncio

import pytest

from shoal.errors import Unreachable
from shoal_simnet._sim import Connectivity, simulate
from tests.support.channels import connect, listen

MB = 1_000_000
FRAME = memoryview(bytes(250_000))


def machine(sim, up=10 * MB, down=10 * MB, rtt=0.04, jitter=0.0, **options):
    link = Connectivity(up=up, down=down, rtt=rtt, jitter=jitter)
    transport = sim.network.attach(sim.key(), link, **options)
    transport.frames = False  # Their headers would be on the line too.
    return transport


def finish_times(flows, **links):
    """When each of the (sender, receiver, bytes) has arrived, if all start together."""

    async def main(sim):
        names = dict.fromkeys(name for flow in flows for name in flow[:2])
        hosts = {name: machine(sim, **links.get(name, {})) for name in names}
        pairs = [await connect(hosts[sender], hosts[receiver]) for sender, receiver, _ in flows]
        start = sim.now

        async def send(ours, theirs, size):
            for _ in range(size // len(FRAME)):
                await ours.until(lambda: ours.channel.writable)
                ours.channel.write([FRAME])
            await theirs.until(lambda: theirs.size == size)
            return sim.now - start

        return await asyncio.gather(
            *(send(*pair, flow[2]) for pair, flow in zip(pairs, flows, strict=True))
        )

    return simulate(main)


def test_a_lone_flow_takes_its_size_over_the_slower_line_plus_half_a_round_trip():
    assert finish_times([("a", "b", 10 * MB)]) == pytest.approx([1.02])
    assert finish_times([("a", "b", 10 * MB)], b={"down": 2 * MB}) == pytest.approx([5.02])


def test_flows_share_an_uplink_equally_and_the_last_gets_it_all():
    times = finish_times([("a", "b", 5 * MB), ("a", "c", 15 * MB)])
    assert times == pytest.approx([1.02, 2.02], rel=0.01)


def test_flows_share_a_downlink_equally():
    times = finish_times([(sender, "z", 5 * MB) for sender in "abcd"])
    assert times == pytest.approx([2.02] * 4, rel=0.01)


def test_a_flow_held_up_at_the_far_end_leaves_its_share_to_the_others():
    times = finish_times([("a", "slow", 2 * MB), ("a", "c", 18 * MB)], slow={"down": MB})
    assert times == pytest.approx([2.02, 2.02], rel=0.02)


def test_the_two_directions_do_not_compete():
    assert finish_times([("a", "b", 10 * MB), ("b", "a", 10 * MB)]) == pytest.approx([1.02] * 2)


def test_small_messages_use_up_the_line_too():
    async def main(sim):
        ours, theirs = await connect(machine(sim, up=MB), machine(sim))
        start = sim.now
        for _ in range(2000):
            ours.channel.write([bytes(1000)])
        await theirs.until(lambda: theirs.size == 2 * MB)
        return sim.now - start

    assert simulate(main) == pytest.approx(2.02)


def test_jitter_delays_but_never_reorders():
    async def main(sim):
        ours, theirs = await connect(machine(sim, jitter=0.03), machine(sim, jitter=0.03))
        sent_at = []
        for number in range(200):
            ours.channel.write([bytes([number])])
            sent_at.append(sim.loop.time())
            await asyncio.sleep(0.005)
        await theirs.until(lambda: theirs.size == 200)
        delays = [got - sent for sent, got in zip(sent_at, theirs.times, strict=True)]
        assert theirs.data == bytes(range(200))
        assert 0.02 <= min(delays) < 0.035 and 0.045 < max(delays) <= 0.0501

    simulate(main)


def test_buffers_arrive_as_the_objects_that_were_written():
    async def main(sim):
        ours, theirs = await connect(machine(sim), machine(sim))
        ours.channel.write([b"header", FRAME])
        await theirs.until(lambda: len(theirs.parts) == 2)
        assert theirs.parts[1] is FRAME

    simulate(main)


def test_a_handshake_takes_three_round_trips():
    async def main(sim):
        caller, callee = machine(sim, rtt=0.1), machine(sim, rtt=0.1)
        door, addr = await listen(callee)
        await caller.dial(addr, None, lambda _: True)
        assert sim.now == pytest.approx(0.3)
        await door.callers.get()
        assert sim.now == pytest.approx(0.35)

    simulate(main)


def test_a_partition_holds_data_back_until_it_heals():
    async def main(sim):
        a, b = machine(sim), machine(sim)
        ours, theirs = await connect(a, b)
        sim.network.partition([a])
        for _ in range(8):
            ours.channel.write([FRAME])
        await asyncio.sleep(30)
        assert (theirs.size, theirs.reasons, ours.channel.writable) == (0, [], False)
        sim.network.heal()
        await theirs.until(lambda: theirs.size == 8 * len(FRAME))

    simulate(main)


def test_a_crash_is_noticed_in_one_trip_and_a_power_cut_only_by_timeout():
    async def noticed_after(sim, silently):
        a, b = machine(sim), machine(sim)
        ours, _ = await connect(a, b)
        start = sim.now
        sim.network.silence(b, silently)
        b.crash()
        ours.channel.write([b"anyone?"])
        await ours.until(lambda: ours.reasons)
        return sim.now - start

    assert simulate(lambda sim: noticed_after(sim, False)) == pytest.approx(0.02)
    assert simulate(lambda sim: noticed_after(sim, True)) > 900


@pytest.mark.parametrize("hidden", [{"place": "nat"}, {"place": "lan"}, {"firewalled": True}])
def test_a_hidden_machine_can_call_out_but_never_answers(hidden):
    async def main(sim):
        inside = machine(sim, **{"place": "public"} | hidden)
        outside = machine(sim, place="public")
        _, theirs = await connect(inside, outside)
        assert theirs.channel.remote_addr.is_public
        _, addr = await listen(inside)
        assert addr.is_public == ("firewalled" in hidden)
        with pytest.raises(Unreachable, match="did not answer"):
            await outside.dial(addr, None, lambda _: True)
        assert sim.now > 120

    simulate(main)
