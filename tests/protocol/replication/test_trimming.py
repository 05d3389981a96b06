"""When a copy may be deleted, and when it must not be."""

import asyncio

import pytest

from shoal_protocol.membership.profiles import NO_OFFER, Offer
from shoal_protocol.replication import checks, trimmer
from shoal_protocol.replication.messages import CopyReport
from shoal_protocol.replication.roots import CopyState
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
    state_of,
)
from tests.support.swarms import simulated


@simulated
async def test_lowering_the_count_leaves_exactly_that_many(sim):
    fleet, laptop, _ = await fleet_of(sim, *[ROOMY] * 5)
    keys = await placed(fleet, laptop, 20, wanted=5)
    for key in keys:
        fleet.set_wanted(laptop, key, 2)
    await asyncio.sleep(10 * MINUTE)
    assert counts(fleet, keys) == {2} and not fleet.audit.violations


@simulated
async def test_holders_that_all_want_to_leave_keep_their_copies(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 3)
    keys = await placed(fleet, laptop, 5)
    for key in keys:
        fleet.set_wanted(laptop, key, 1)
    for holder in holders:
        fleet.set_offer(holder, NO_OFFER)
    await asyncio.sleep(DAY)
    assert counts(fleet, keys) == {3}
    fleet.set_offer(holders[0], Offer(ROOMY))
    await asyncio.sleep(MINUTE)
    assert [len(it.pinned) for it in holders] == [5, 0, 0] and not fleet.audit.violations


async def trim_beside_rot(sim):
    """The only copy that is to stay has rotted, and nobody has noticed."""
    fleet, laptop, (leaver, stayer) = await fleet_of(sim, ROOMY, ROOMY)
    [key] = await placed(fleet, laptop, wanted=2)
    fleet.rot(stayer, key)
    fleet.set_offer(leaver, NO_OFFER)
    fleet.set_wanted(laptop, key, 1)
    await asyncio.sleep(10 * MINUTE)
    assert holders_of(fleet, key) == [stayer]
    return fleet.audit


@simulated
async def test_a_rotten_copy_confirms_nothing_until_it_has_been_healed(sim):
    assert not (await trim_beside_rot(sim)).violations


@simulated
async def test_the_audit_sees_a_deletion_that_relied_on_an_unread_copy(sim, monkeypatch):
    monkeypatch.setattr(checks.CopyChecks, "is_sound", lambda *_: True)
    assert "deleted the last copy" in (await trim_beside_rot(sim)).violations[0]


@pytest.mark.parametrize("seconds", [trimmer.ROUND_SECONDS + 2, DAY])
@simulated
async def test_confirmations_from_before_a_sleep_delete_nothing(sim, seconds):
    fleet, laptop, (leaver, stayer) = await fleet_of(sim, ROOMY, ROOMY)
    [key] = await placed(fleet, laptop, wanted=2)
    deliver = leaver.deliver

    def sleep_before_reading(sender, action):
        if isinstance(action.message, CopyReport) and action.message.is_confirmed:
            leaver.date_offset += seconds  # Its own clock stood still meanwhile.
            fleet.destroy(stayer)
        deliver(sender, action)

    leaver.deliver = sleep_before_reading
    fleet.set_offer(leaver, NO_OFFER)
    fleet.set_wanted(laptop, key, 1)
    await asyncio.sleep(HOUR)
    assert stayer.id not in fleet.machines and holders_of(fleet, key) == [leaver]


@simulated
async def test_a_partition_adds_copies_and_they_go_again_after_it(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 6)
    keys = await placed(fleet, laptop, 20)
    fleet.partition(holders[:3])
    await asyncio.sleep(DAY)
    assert counts(fleet, keys) <= {3, 6} and 6 in counts(fleet, keys)
    fleet.heal()
    await asyncio.sleep(4 * DAY)
    assert counts(fleet, keys) == {3} and not fleet.audit.violations


@simulated
async def test_a_lower_offer_hands_over_what_no_longer_fits(sim):
    fleet, laptop, (shrinking, *_) = await fleet_of(sim, *[30 * MB] * 3)
    keys = await placed(fleet, laptop, 30, wanted=2)
    fleet.set_offer(shrinking, Offer(5 * MB))
    await asyncio.sleep(HOUR)
    assert len(shrinking.pinned) <= 5 and counts(fleet, keys) == {2}
    assert not fleet.audit.violations


@simulated
async def test_withdrawn_copies_stay_for_a_week_whatever_the_date_says(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 3)
    gone, restored = await placed(fleet, laptop, 2)
    moved = fleet.audit.moved_bytes
    fleet.set_wanted(laptop, gone, 0), fleet.set_wanted(laptop, restored, 0)
    await asyncio.sleep(DAY)
    for holder in holders:
        holder.date_offset += 365 * DAY
    fleet.stop(holders[0]), fleet.start(holders[0])
    await asyncio.sleep(5.9 * DAY)
    assert counts(fleet, [gone, restored]) == {3}
    fleet.set_wanted(laptop, restored, 3)
    await asyncio.sleep(0.2 * DAY)
    assert counts(fleet, [gone]) == {0} and fleet.audit.moved_bytes == moved
    assert {state_of(it, restored) for it in holders} == {CopyState.HELD}
    assert all(gone not in it.replica.view.roots.by_key for it in fleet.machines.values())


@simulated
async def test_a_holder_that_is_cut_off_keeps_what_may_be_wanted_again(sim):
    fleet, laptop, _ = await fleet_of(sim, *[ROOMY] * 3)
    [key] = await placed(fleet, laptop, wanted=1)
    [holder] = holders_of(fleet, key)
    fleet.set_wanted(laptop, key, 0)
    await asyncio.sleep(6 * DAY)
    fleet.partition([holder])
    fleet.set_wanted(laptop, key, 2)
    await asyncio.sleep(10 * DAY)
    fleet.heal()
    await asyncio.sleep(HOUR)
    assert counts(fleet, [key]) == {2} and not fleet.audit.violations


@simulated
async def test_a_machine_that_returns_after_weeks_resurrects_nothing(sim):
    fleet, laptop, (away, *others) = await fleet_of(sim, *[ROOMY] * 3)
    [key] = await placed(fleet, laptop)
    fleet.stop(away)
    fleet.set_wanted(laptop, key, 0)
    await asyncio.sleep(15 * DAY)
    moved = fleet.audit.moved_bytes
    away.date_offset += 1000 * DAY
    fleet.start(away)
    await asyncio.sleep(6 * DAY)
    assert holders_of(fleet, key) == [away]
    await asyncio.sleep(2 * DAY)
    assert not holders_of(fleet, key) and fleet.audit.moved_bytes == moved
    assert not any(it.replica.view.roots.wishes.standing_count for it in (away, *others))


@simulated
async def test_a_withdrawal_does_not_end_a_wish_that_it_has_not_seen(sim):
    fleet, laptop, holders = await fleet_of(sim, *[ROOMY] * 3)
    [key] = await placed(fleet, laptop, wanted=2)
    fleet.partition([laptop])
    fleet.set_wanted(laptop, key, 3)
    await asyncio.sleep(HOUR)
    fleet.set_wanted(holders[0], key, 0)
    fleet.heal()
    await asyncio.sleep(10 * DAY)
    assert counts(fleet, [key]) == {3}


@simulated
async def test_copies_whose_record_is_lost_on_every_machine_are_never_dropped(sim):
    fleet, laptop, _ = await fleet_of(sim, *[ROOMY] * 3)
    keys = await placed(fleet, laptop, 3)
    for machine in fleet.machines.values():
        fleet.stop(machine)
        machine._rows.clear()
    for machine in fleet.machines.values():
        fleet.start(machine)
    await asyncio.sleep(20 * DAY)
    assert counts(fleet, keys) == {3}
