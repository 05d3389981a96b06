"""Removing a machine: who hears of it, and what the removed machine cannot do."""

import asyncio

import pytest

from shoal._catalogue.store import NamedContent
from shoal._net.prelude import MAX_UNREAD_BYTES, Prelude
from shoal._operations.members import AddMembers, ListMembers, RemoveMembers
from shoal.errors import CorruptData, InvalidInput, NoSpace, NotFound, Unreachable
from shoal_protocol.membership import roster as limits
from shoal_protocol.membership.records import RecordKind, Statement
from shoal_simnet._scenarios.swarm import random_content
from shoal_simnet._sim import Connectivity
from shoal_simnet._sim.private_swarm import give_invite, join, make_invite, membership_of
from tests.support.dht import publish
from tests.support.members import named_swarm, names_at, perform, refusal, show_roster
from tests.support.rosters import SWARM, SWARM_KEY, admitted, filled, key, removed, signed
from tests.support.swarms import simulated


def roster_at(node):
    return membership_of(node).roster


def key_of(node):
    return node.transport.key


@simulated
async def test_a_removed_machine_leaves_the_dht_and_the_catalogue(sim):
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    cid = await publish(sim, laptop)
    await laptop.core.catalogue.publish_version(NamedContent(cid, "data", 1), 3, 3)
    pulled = (await gpu.core.catalogue.names.look_up("data", None, 5)).newest
    await gpu.core.catalogue.names.remember(pulled)
    done = await perform(server, RemoveMembers(["LAPTOP"]))
    assert done["told"] == [{"id": str(gpu.id), "name": "gpu"}]
    for node in (server, gpu):
        assert [it.peer for it in node.core.host.connections()] == [
            ({server, gpu} - {node}).pop().id
        ]
        assert [it async for it in node.core.routing.find_providers(cid.multihash)] == []
        assert laptop.id not in [it.id for it in await node.core.routing.closest_peers(laptop.id)]
        assert await node.core.catalogue.files() == []
        assert "removed from the swarm by server" in await refusal(laptop, node)
    with pytest.raises(NotFound, match=f"laptop .* not a member .* {cid}"):
        await gpu.core.catalogue.names.look_up("data", None, 5)
    with pytest.raises(NotFound, match="not a member"):
        await gpu.core.catalogue.names.remember(pulled)


@simulated
async def test_a_version_that_a_removed_machine_sends_through_the_first_release_is_not_taken(sim):
    server, laptop = await named_swarm(sim, "server", "laptop")
    old = await sim.start_node(bootstrap=[server, laptop])  # The simulator compares no keys.
    await sim.until(lambda: old.id in roster_at(server).members)
    done = await perform(server, RemoveMembers(["laptop"]))
    assert f"seem to run one of them: {old.id}" in done["warnings"]
    for node in (laptop, old):
        cid = (await node.core.importer.add(random_content(100, 1))).cid
    await laptop.core.catalogue.publish(cid, "tool", 1)
    assert [it.name for it in await old.core.catalogue.files(local=True)] == ["tool"]
    assert await refusal(old, server) is None
    assert await server.core.catalogue.files() == []


@simulated
async def test_a_member_that_was_away_learns_of_it_from_one_that_it_never_met(sim):
    server, away, laptop = await named_swarm(sim, "server", "away", "laptop")
    await make_invite(server, once=True)
    await away.stop()
    assert "not told yet: away" in (await perform(server, RemoveMembers(["laptop"])))["warnings"]
    new = await join(sim, await make_invite(server), name="new")
    await server.stop()
    await away.restart()
    assert await refusal(laptop, away) is None
    assert await refusal(new, away) is None
    assert names_at(away) == ["away", "new", "server"]
    assert away.core.host.connection(laptop.id) is None
    await new.stop()
    await away.crash()
    await away.restart()
    assert "has been removed" in await refusal(laptop, away)


@pytest.mark.parametrize("removes_itself_first", [False, True])
@simulated
async def test_what_got_in_where_nobody_had_heard_is_left_out(sim, removes_itself_first):
    server, away, laptop = await named_swarm(sim, "server", "away", "laptop")
    before, old_invite = roster_at(laptop), await make_invite(away)
    sim.partition([server, laptop])
    if removes_itself_first:
        await show_roster(laptop, removed(before, key_of(laptop), key_of(laptop)), server)
    await perform(server, RemoveMembers(["laptop"]))
    disguises = [
        await join(sim, old_invite),
        await sim.start_node(swarm_key=SWARM_KEY, bootstrap=[away]),
    ]
    await join(sim, await make_invite(away), name="honest")
    await sim.until(lambda: all(it.id in roster_at(away).members for it in disguises))
    sim.heal()
    await sim.until(lambda: names_at(server) == names_at(away) == ["away", "honest", "server"])
    for disguise in disguises:
        assert "no longer in the swarm" in await refusal(disguise, away)
    await give_invite(disguises[0], await make_invite(server)).restart()
    assert await refusal(disguises[0], away) is None


@simulated
async def test_a_member_that_has_heard_takes_no_record_from_the_removed_machine(sim):
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    await perform(server, RemoveMembers(["laptop"]))
    await refusal(laptop, gpu)
    with pytest.raises(InvalidInput, match="nothing was changed"):
        await perform(laptop, RemoveMembers(["server"]))
    before = membership_of(gpu).store.digest
    await perform(laptop, RemoveMembers(["server"], force=True))
    await membership_of(laptop).add([key(7).peer_id])
    assert await refusal(laptop, gpu)
    assert membership_of(gpu).store.digest == before


@simulated
async def test_the_owner_recovers_from_one_machine_when_the_thief_has_removed_all(sim):
    laptop, *owned = await named_swarm(sim, "laptop", "a", "b", "c")
    for name in "abc":
        await perform(laptop, RemoveMembers([name]))
    assert "removed from the swarm by laptop" in await refusal(owned[2], laptop)
    done = await perform(owned[2], RemoveMembers(["laptop"], force=True))
    assert "stay out: a, b" in done["warnings"]
    await perform(owned[2], AddMembers([str(node.id) for node in owned[:2]]))
    await sim.until(lambda: all(names_at(node) == ["a", "b", "c"] for node in owned))
    assert [node.core.host.exclusion for node in owned] == ["", "", ""]
    assert all([await refusal(node, laptop) for node in owned])


@simulated
async def test_rosters_that_a_thief_has_split_say_so_and_a_reset_joins_them(sim):
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    before = roster_at(laptop)
    for told, victim in (server, gpu), (gpu, server):
        sim.partition([victim])
        await show_roster(laptop, removed(before, key_of(laptop), key_of(victim)), told)
    await laptop.stop()
    sim.heal()
    for node, other in (server, gpu), (gpu, server):
        await perform(node, RemoveMembers(["laptop"]))
        await perform(node, AddMembers([str(other.id)]))
    await refusal(server, gpu)
    await sim.until(lambda: server.core.host.exclusion)
    assert "cannot be merged" in await refusal(server, gpu)
    await gpu.stop()
    del gpu.state._documents[next(it for it in gpu.state._documents if it.startswith("roster-"))]
    await give_invite(gpu, await make_invite(server)).restart()
    await sim.until(lambda: roster_at(server).digest == roster_at(gpu).digest)
    assert (names_at(gpu), server.core.host.exclusion) == (["gpu", "server"], "")


@simulated
async def test_a_removal_holds_at_a_member_whose_roster_the_thief_has_filled(sim, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORDS", 40)
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    before = roster_at(laptop)
    for number, (told, other) in enumerate([(server, gpu), (gpu, server)]):
        sim.partition([other])
        await show_roster(
            laptop, filled(admitted(before, key_of(laptop), key(number)), key_of(laptop)), told
        )
    await perform(server, RemoveMembers(["laptop"], with_invitees=True))
    sim.heal()
    await sim.until(lambda: names_at(server) == names_at(gpu) == ["gpu", "server"])


@simulated
async def test_forged_records_and_a_flood_change_nothing(sim):
    server, laptop = await named_swarm(sim, "server", "laptop")
    before = membership_of(server).store.digest
    closed = signed(roster_at(laptop), key_of(laptop), RecordKind.CLOSE)
    real = closed.records[-1]
    closed.records[-1] = real._replace(encoded=real.encoded.replace(laptop.id[2:], server.id[2:]))
    await show_roster(laptop, closed, server)
    talk = Prelude(await laptop.core.host.dial(server.id, [server.addr.without_peer()]))
    await talk.write_message(bytes(MAX_UNREAD_BYTES))
    await talk.read_message(4096)
    with pytest.raises(Unreachable, match="lost touch"):
        await talk.read_message(4096)
    assert membership_of(server).store.digest == before


@simulated
async def test_a_name_that_two_machines_have_had_is_never_guessed(sim):
    server, gpu, twin, laptop = await named_swarm(sim, "server", "gpu", "gpu", "laptop")
    with pytest.raises(InvalidInput, match=f"2 machines are named 'gpu'(?s:.*){gpu.id}"):
        await perform(server, RemoveMembers(["gpu"]))
    await perform(laptop, RemoveMembers([str(twin.id)]))
    with pytest.raises(InvalidInput, match="2 machines are named 'gpu'"):
        await perform(server, AddMembers(["gpu"]))
    for wrong, why in ("server", "is this machine"), (str(key(7).peer_id), "not a member's"):
        with pytest.raises(InvalidInput, match=why):
            await perform(server, RemoveMembers(["laptop", wrong]))
    assert names_at(server) == ["gpu", "laptop", "server"]


@simulated
async def test_the_list_tells_a_silent_member_from_one_that_is_only_not_connected(sim):
    server, quiet, silent = await named_swarm(sim, "server", "quiet", "silent")
    quiet.core.host.disconnect(silent.id, "idle")
    quiet.core.host.disconnect(server.id, "idle")
    silent.silence()
    listed = (await perform(server, ListMembers()))["members"]
    assert [(it["name"], it["online"]) for it in listed] == [
        ("server", True),
        ("quiet", True),
        ("silent", False),
    ]
    assert listed[2]["last_seen"] < listed[1]["last_seen"]
    assert [it["invited_by"] for it in listed] == [None, str(server.id), str(server.id)]


@simulated
async def test_a_damaged_roster_stops_the_node_and_does_not_open_the_swarm(sim):
    server, _ = await named_swarm(sim, "server", "laptop")
    await perform(server, RemoveMembers(["laptop"]))
    await server.stop()
    [name] = [it for it in server.state._documents if it.startswith("roster-")]
    await server.state.save(name, damaged := (await server.state.load(name))[:-200])
    with pytest.raises(CorruptData, match=f"state/{name}, is damaged"):
        await server.restart()
    await server.stop()
    assert await server.state.load(name) == damaged
    del server.state._documents[name]
    with pytest.raises(CorruptData, match="is missing"):
        await server.restart()


@simulated
async def test_a_node_that_has_lost_its_roster_does_not_go_back_to_its_old_inviter(sim):
    [laptop] = await named_swarm(sim, "laptop")
    gpu = await join(sim, await make_invite(laptop, once=True))
    await perform(gpu, RemoveMembers(["laptop"]))
    await gpu.stop()
    del gpu.state._documents[next(it for it in gpu.state._documents if it.startswith("roster-"))]
    with pytest.raises(CorruptData, match="a new invite"):
        await gpu.restart()  # With the same `--join`, as a service would.


@simulated
async def test_a_guest_that_never_got_a_pass_stops_trusting_the_removed_machine(sim):
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    word = await make_invite(server)
    await server.stop()
    guest = await join(sim, word, as_guest=True)
    for member in (gpu, laptop):
        assert await refusal(guest, member) is None
    await sim.until(lambda: gpu.id in roster_at(guest).members)
    await perform(gpu, RemoveMembers(["laptop"]))
    await sim.until(lambda: guest.core.host.gate.distrusts(laptop.id), timeout=5)
    assert not guest.core.host.connections()


@simulated
async def test_a_machine_that_filled_the_roster_and_left_can_be_removed_again(sim, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORDS", 40)
    server, laptop = await named_swarm(sim, "server", "laptop")
    await membership_of(server).remove([])
    await membership_of(laptop).call_on_members(5)
    own = key_of(laptop)
    await show_roster(laptop, removed(filled(roster_at(laptop), own), own, own), server)
    assert "removed before" in (await perform(server, RemoveMembers(["laptop"])))["warnings"]


@simulated
async def test_an_idle_swarm_exchanges_no_rosters(sim):
    nodes = await named_swarm(sim, "a", "b", "c")
    await perform(nodes[0], RemoveMembers(["c"]))
    await asyncio.sleep(5)
    before = [membership_of(node).exchanges for node in nodes]
    await asyncio.sleep(7200)
    assert [membership_of(node).exchanges for node in nodes] == before


@simulated
async def test_a_removal_that_does_not_fit_still_bars_a_machine_that_was_never_heard_of(
    sim, monkeypatch
):
    monkeypatch.setattr(limits, "MAX_RECORDS", 40)
    server, away = await named_swarm(sim, "server", "away")
    await make_invite(server, once=True)
    sim.partition([away])
    old_invite = [await make_invite(away) for _ in range(3)][-1]
    laptop = await join(sim, await make_invite(server), name="laptop")
    before = roster_at(laptop)
    await show_roster(laptop, filled(before, key_of(laptop)), server)
    await laptop.stop()
    await perform(server, RemoveMembers(["laptop"]))
    sim.heal()
    await sim.until(lambda: membership_of(away).store.is_frozen)
    await away.restart()
    await laptop.restart()
    membership_of(laptop).store.roster = before  # This much would fit, and shows its admission.
    assert "is not one" in await refusal(laptop, away)
    with pytest.raises(InvalidInput, match="no longer valid"):
        await join(sim, old_invite, as_guest=True)


@pytest.mark.parametrize("inviter", ["server", "laptop"])
@simulated
async def test_a_guest_stops_trusting_the_removed_machine_too(sim, inviter):
    server, laptop = await named_swarm(sim, "server", "laptop")
    word = await make_invite({"server": server, "laptop": laptop}[inviter])
    guest = await join(sim, word, as_guest=True)
    for member in (server, laptop):
        await guest.core.host.connect_address(member.addr)
    await guest.core.host.ping(server.id)
    await perform(server, RemoveMembers(["laptop"]))
    await sim.until(lambda: guest.core.host.gate.distrusts(laptop.id), timeout=5)
    assert await refusal(laptop, guest) and "no longer valid" in await refusal(guest, laptop)
    assert not guest.core.host.connections()
    with pytest.raises(InvalidInput, match="no longer valid"):
        await guest.restart()


@simulated
async def test_a_former_guest_that_is_joining_does_not_trust_its_old_roster(sim):
    server, laptop = await named_swarm(sim, "server", "laptop")
    guest = await join(sim, await make_invite(server, once=True), as_guest=True)
    await guest.stop()
    await perform(server, RemoveMembers(["laptop"]))
    give_invite(guest, await make_invite(server))
    await server.stop()
    await guest.restart()
    await membership_of(laptop).add([guest.id])
    assert "has not finished joining" in await refusal(laptop, guest)


@simulated
async def test_a_removal_that_cannot_be_saved_fails_and_says_how_far_it_got(sim, monkeypatch):
    server, gpu, _ = await named_swarm(sim, "server", "gpu", "laptop")

    async def full(*_):
        raise NoSpace("the disk is full")

    monkeypatch.setattr(server.state, "save", full)
    with pytest.raises(NoSpace, match=r"could not save .* reached 1 other member"):
        await perform(server, RemoveMembers(["laptop"]))
    assert names_at(gpu) == ["gpu", "server"]


@simulated
async def test_a_padded_roster_reaches_a_member_on_a_slow_line(sim):
    server, laptop = await named_swarm(sim, "server", "laptop")
    slow = Connectivity(up=20_000, down=20_000)
    away = await join(sim, await make_invite(server), name="away", link=slow)
    await away.stop()
    padded = roster_at(laptop).extended(key_of(laptop), SWARM, [Statement(RecordKind.MERGE)] * 1000)
    unknown_field = b"\x7a\xb0\x09" + bytes(1200)
    for n in range(-1000, 0):
        padded.records[n] = padded.records[n]._replace(
            encoded=padded.records[n].encoded + unknown_field
        )
    await show_roster(laptop, padded, server)
    await laptop.stop()
    await perform(server, RemoveMembers(["laptop"]))
    await away.restart()
    await sim.until(lambda: laptop.id in roster_at(away).former, every=1)


@simulated
async def test_a_member_whose_admission_was_made_to_rest_on_the_thief_drops_it_and_is_cut_off(sim):
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    thief, victims = key_of(laptop), (key_of(server), key_of(gpu))
    story = removed(roster_at(laptop), thief, *victims)
    for victim in victims:
        story = admitted(story, thief, victim)
    sim.partition([server])
    await show_roster(laptop, story, gpu)
    await perform(server, RemoveMembers(["laptop"]))
    sim.heal()
    await sim.until(lambda: names_at(gpu) == ["gpu", "server"])
    assert "has been removed" in await refusal(laptop, gpu)
    assert "cannot be merged" in await refusal(gpu, server)
    assert "cannot be merged" in await refusal(server, gpu)


@simulated
async def test_members_whose_rosters_do_not_fit_together_refuse_each_other(sim, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RECORDS", 40)
    server, gpu, laptop = await named_swarm(sim, "server", "gpu", "laptop")
    await perform(server, RemoveMembers([str((await join(sim, await make_invite(server))).id)]))
    before, thief = roster_at(laptop), key_of(laptop)
    for number, (told, other) in enumerate([(server, gpu), (gpu, server)]):
        sim.partition([other])
        await show_roster(laptop, filled(admitted(before, thief, key(number)), thief), told)
    await laptop.stop()
    sim.heal()
    await sim.until(lambda: server.core.host.exclusion and gpu.core.host.exclusion)
    assert "cannot be merged" in await refusal(gpu, server)
