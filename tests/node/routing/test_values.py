import asyncio
from types import SimpleNamespace

import pytest

from shoal._routing.search_report import SearchReport
from shoal_protocol import FormatError
from shoal_protocol.dht.scope import LAN
from tests.support.contacts import Numbered
from tests.support.dht import answer_with, members, star
from tests.support.swarms import simulated

KEY = b"/n/key"


def routings(nodes):
    for node in nodes:
        node.core.routing.validators[b"n"] = Numbered()
    return [node.core.routing for node in nodes]


@simulated
async def test_a_value_reaches_a_node_that_joins_later(sim):
    nodes = await star(sim, 3)
    assert await routings(nodes)[0].put_value(KEY, b"1") == 2
    await nodes[0].stop()
    (late,) = routings([await sim.start_node(bootstrap=nodes[1:2], listen=())])
    assert await late.get_value(KEY) == b"1"
    assert await late.get_value(b"/n/other") is None


@simulated
async def test_the_best_value_wins_and_stale_peers_are_sent_it(sim):
    everyone = routings(await star(sim, 6))
    await everyone[0].put_value(KEY, b"1")
    everyone[3].nodes[0].server.put_value(KEY, b"2", sim.nodes[3].id)
    assert await everyone[5].get_value(KEY) == b"2"
    await asyncio.sleep(1)
    assert [each.local_value(KEY) for each in everyone] == [b"2"] * 6


@simulated
async def test_an_older_value_is_refused_and_the_refusers_stay_in_the_table(sim):
    nodes = await star(sim, 3)
    first, second, third = routings(nodes)
    await first.put_value(KEY, b"5")
    assert await second.put_value(KEY, b"4") == 0
    assert (third.local_value(KEY), len(members(nodes[1]))) == (b"5", 2)


@simulated
async def test_a_forged_value_is_neither_sent_nor_believed(sim):
    nodes = await star(sim, 2)
    routing, _ = routings(nodes)
    answer_with(nodes[1], LAN, lambda request: request._replace(value=b"forged"))
    assert await routing.get_value(KEY) is None
    with pytest.raises(FormatError):
        await routing.put_value(KEY, b"forged")


@pytest.mark.parametrize(("record_key", "found"), [(KEY, b"1"), (b"/n/kez", None)])
@simulated
async def test_an_answer_with_no_outer_key_is_judged_by_its_record(sim, record_key, found):
    nodes = await star(sim, 2)
    routing, _ = routings(nodes)
    as_rust_sends_it = b"\x08\x01\x1a\x0b\x0a\x06" + record_key + b"\x12\x011"
    answer_with(nodes[1], LAN, lambda _: SimpleNamespace(encode=lambda: as_rust_sends_it))
    assert await routing.get_value(KEY) == found
    assert members(nodes[0]) == {nodes[1].id}


@simulated
async def test_no_value_is_told_from_no_answer(sim):
    nodes = await star(sim, 2)
    routing, _ = routings(nodes)
    assert await routing.get_value(KEY, report := SearchReport()) is None
    assert (report.answered, report.gaps) == (True, [])
    nodes[1].silence()
    assert await routing.get_value(KEY, report := SearchReport()) is None
    assert (report.answered, len(report.gaps)) == (False, 1)


@simulated
async def test_held_values_outlive_a_restart(sim):
    nodes = await star(sim, 2)
    await routings(nodes)[0].put_value(KEY, b"1")
    await nodes[0].stop()
    await nodes[1].restart()
    assert routings(nodes[1:])[0].local_value(KEY) == b"1"


@simulated
async def test_resolving_a_value_from_the_lan_does_not_make_it_public(sim):
    outside = await sim.start_node(place="public", public=True, dht="server")
    inside = await sim.start_node()
    bridge = await sim.start_node(bootstrap=[outside, inside], public=True)
    outer, inner, between = routings([outside, inside, bridge])
    await inner.put_value(KEY, b"1")
    assert await between.get_value(KEY) == b"1"
    await asyncio.sleep(5)
    assert outer.local_value(KEY) is None
    assert await between.put_value(KEY, b"2") == 2
