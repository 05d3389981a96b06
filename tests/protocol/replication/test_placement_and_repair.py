"""Where copies go, and when they are replaced, with real replicas on modelled disks."""

import asyncio

import pytest

from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication.claims import MAX_FETCHES
from tests.support.fleets import (
    DAY,
    HOUR,
    MB,
    MINUTE,
    ROOMY,
    counts,
    fleet_of,
    holders_of,
    placed,
)
from tests.support.swarms import simulated


@simulated
async def test_each_copy_is_made_once_and_only_on_machines_that_offer(sim):
    fleet, laptop, _ = await fleet_of(sim, *[ROOMY] * 6)
    keys = await placed(fleet, laptop, 60)
    assert counts(fleet, keys) == {3} and not laptop.pinned
    assert fleet.audit.moved_bytes == pytest.approx(180 * MB, rel=0.05)


@simulated
async def test_fill_follows_capacity_and_a_newcomer_takes_only_its_share(sim):
    fleet, laptop, holders = await fleet_of(sim, ROOMY, ROOMY, 2 * ROOMY, 2 * ROOMY, 2 * ROOMY)
    await placed(fleet, laptop, 200, wanted=2)
    assert [len(it.pinned) for it in holders] == pytest.approx([50, 50, 100, 100, 100], rel=0.15)
    before, moved = [set(it.pinned) for it in holders], fleet.audit.moved_bytes
    newcomer = fleet.join(Offer(2 * ROOMY))
    await asyncio.sleep(HOUR)
    assert len(newcomer.pinned) == pytest.approx(80, rel=0.15)
    assert fleet.audit.moved_bytes - moved <= 80 * MB
    assert all(it.pinned.keys() <= old for it, old in zip(holders, before, strict=True))
    assert not fleet.audit.violations


@simulated
async def test_copies_spread_over_zones_and_move_to_a_zone_that_joins_later(sim):
    offers = [Offer(ROOMY, "home")] * 3 + [Offer(ROOMY, "office")]
    fleet, laptop, _ = await fleet_of(sim, *offers)
    keys = await placed(fleet, laptop, 20)

    def zones():
        return {tuple(sorted(it.offer.zone for it in holders_of(fleet, key))) for key in keys}

    assert zones() == {("home", "home", "office")}
    fleet.join(Offer(ROOMY // 100, "cloud"))
    await asyncio.sleep(HOUR)
    assert zones() == {("cloud", "home", "office")}


@simulated
async def test_no_machine_takes_more_than_it_offers_and_the_wish_stands_until_there_is_room(sim):
    fleet, laptop, holders = await fleet_of(sim, 5 * MB, 5 * MB)
    keys = await placed(fleet, laptop, 8, wanted=2)
    assert [len(it.pinned) for it in holders] == [5, 5]
    for holder in holders:
        fleet.set_offer(holder, Offer(8 * MB))
    await asyncio.sleep(MINUTE)
    assert counts(fleet, keys) == {2} and not fleet.audit.violations


@simulated
async def test_a_full_disk_passes_its_turn_and_takes_the_copy_once_it_has_room(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 3)
    holders[0].set_disk_full(True)
    two, three = await placed(fleet, laptop, 10, wanted=2), await placed(fleet, laptop)
    assert counts(fleet, two + three) == {2} and not holders[0].pinned
    holders[0].set_disk_full(False)
    await asyncio.sleep(MINUTE)
    assert counts(fleet, three) == {3}


@simulated
async def test_a_single_copy_is_not_left_on_its_author(sim):
    fleet, _, (author, other) = await fleet_of(sim, 100 * ROOMY, ROOMY)
    keys = await placed(fleet, author, 10, wanted=1)
    await asyncio.sleep(DAY)
    assert other.pinned.keys() == set(keys) and not author.pinned


@simulated
async def test_a_lost_copy_is_replaced_after_repair_after_and_the_last_but_one_sooner(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 5)
    three, two = await placed(fleet, laptop, 20), await placed(fleet, laptop, 20, wanted=2)
    fleet.destroy(holders[0])
    await asyncio.sleep(2.9 * HOUR)
    assert (counts(fleet, three), counts(fleet, two)) == ({2, 3}, {1, 2})
    await asyncio.sleep(0.2 * HOUR)
    assert (counts(fleet, three), counts(fleet, two)) == ({2, 3}, {2})
    await asyncio.sleep(8.8 * HOUR)
    assert counts(fleet, three) == {2, 3}
    await asyncio.sleep(0.2 * HOUR)
    assert counts(fleet, three) == {3}


@simulated
async def test_time_away_adds_up_over_the_restarts_of_those_who_wait(sim):
    fleet, laptop, (lost, *others) = await fleet_of(sim, *[ROOMY] * 4)
    keys = await placed(fleet, laptop, 10)
    fleet.destroy(lost)
    for _ in range(4):
        await asyncio.sleep(3.1 * HOUR)
        for machine in others:
            fleet.stop(machine)
            fleet.start(machine)
    await asyncio.sleep(MINUTE)
    assert counts(fleet, keys) == {3}


@simulated
async def test_a_removed_members_copies_are_replaced_at_once_and_the_fewest_go_first(sim):
    fleet, laptop, (a, b, c) = await fleet_of(sim, *[ROOMY] * 3)
    three = await placed(fleet, laptop, 6, size=500 * MB)
    two = await placed(fleet, laptop, 12, wanted=2, size=500 * MB)
    newcomer = fleet.join(Offer(ROOMY))
    newcomer.set_disk_full(True)
    b.set_disk_full(True), c.set_disk_full(True)
    urgent = {key for key in two if key in a.pinned}
    fleet.destroy(a), fleet.remove(a)
    await asyncio.sleep(MINUTE)
    newcomer.set_disk_full(False)
    busiest = 0
    while counts(fleet, three) != {3}:
        await asyncio.sleep(1)
        busiest = max(busiest, len(newcomer.replica.jobs.running))
    assert set(list(newcomer.pinned)[: len(urgent)]) == urgent and len(urgent) > MAX_FETCHES
    assert busiest == MAX_FETCHES


@simulated
async def test_a_reboot_or_a_long_sleep_of_everybody_else_moves_nothing(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 6)
    await placed(fleet, laptop, 60, wanted=2)
    await asyncio.sleep(HOUR)
    moved = fleet.audit.moved_bytes
    fleet.stop(holders[0], crash=True)
    await asyncio.sleep(20 * MINUTE)
    fleet.start(holders[0])
    await asyncio.sleep(HOUR)
    for machine in fleet.machines.values():
        fleet.sleep(machine)
    await asyncio.sleep(3 * DAY)
    fleet.wake(holders[1])
    await asyncio.sleep(2 * DAY)  # It sees nobody.
    for machine in fleet.machines.values():
        if not machine.is_up:
            fleet.wake(machine)
    await asyncio.sleep(DAY)
    assert fleet.audit.moved_bytes == moved


@simulated
async def test_a_small_side_of_a_partition_waits_four_times_as_long(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 7)
    await placed(fleet, laptop, 40)
    side = holders[:2]
    before = [len(it.pinned) for it in side]
    fleet.partition(side)
    await asyncio.sleep(11 * HOUR)
    assert [len(it.pinned) for it in side] == before
    await asyncio.sleep(2 * HOUR)
    assert side[0].pinned.keys() == side[1].pinned.keys()


@simulated
async def test_the_stand_ins_for_a_machine_that_sleeps_every_night_are_made_once(sim):
    fleet, laptop, (sleeper, *_) = await fleet_of(sim, *[ROOMY] * 5)
    keys, moved = await placed(fleet, laptop, 30), []
    for _ in range(5):
        fleet.sleep(sleeper)
        await asyncio.sleep(14 * HOUR)
        fleet.wake(sleeper)
        await asyncio.sleep(10 * HOUR)
        moved.append(fleet.audit.moved_bytes)
    assert len(set(moved)) == 1 and counts(fleet, keys) == {3, 4}
    await asyncio.sleep(2 * DAY)
    assert counts(fleet, keys) == {3} and not fleet.audit.violations


@simulated
async def test_a_newcomer_does_not_replace_the_copies_of_a_holder_that_it_has_never_met(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 3)
    await placed(fleet, laptop, 20, size=500 * MB)
    fleet.stop(holders[0])
    moved = fleet.audit.moved_bytes
    newcomer = fleet.join(Offer(ROOMY))
    await asyncio.sleep(HOUR)
    assert not newcomer.pinned and fleet.audit.moved_bytes == moved


@simulated
async def test_rot_is_found_by_the_scrub_and_healed_even_from_another_rotten_copy(sim):
    fleet, laptop, holders = await fleet_of(sim, ROOMY, ROOMY)
    [key] = await placed(fleet, laptop, wanted=2, size=100 * MB)
    moved = fleet.audit.moved_bytes
    for holder in holders:
        fleet.rot(holder, key)
    await asyncio.sleep(29 * DAY)
    assert not fleet.audit.roots[key].sound
    await asyncio.sleep(1.1 * DAY)
    assert len(fleet.audit.roots[key].sound) == 2 and fleet.audit.moved_bytes - moved < 3 * MB


@simulated
async def test_a_holder_that_does_not_act_is_passed_over(sim):
    fleet, laptop, holders = await fleet_of(sim, 100 * ROOMY, ROOMY, ROOMY)
    holders[0].replica.is_active = False
    assert counts(fleet, await placed(fleet, laptop, 5, wanted=2)) == {2}


@simulated
async def test_holders_ask_ever_less_often_for_content_that_its_author_has_lost(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 20)
    [key] = fleet.add(laptop, [(MB, 2)])
    fleet.audit.roots[key].author = None
    await asyncio.sleep(DAY)
    fleet.stop(laptop)
    await asyncio.sleep(MINUTE)
    before = sum(it.replica.view.inventory.sequence for it in holders)
    fleet.start(laptop)
    await asyncio.sleep(DAY)
    # Each tries at the author's return and then every six hours, with a claim and a failure.
    assert sum(it.replica.view.inventory.sequence for it in holders) - before <= 12 * len(holders)
    fleet.audit.roots[key].author = laptop.id
    await asyncio.sleep(7 * HOUR)
    assert counts(fleet, [key]) == {2}
    assert not any(it.replica.jobs.claims for it in holders)
