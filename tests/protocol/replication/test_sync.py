"""What members send each other to agree on wishes and holdings."""

import asyncio
import copy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shoal_protocol import FormatError
from shoal_protocol.formats import DAG_PB, Cid, multihash
from shoal_protocol.replication import messages, wishes
from shoal_protocol.replication.wishes import WishSet
from tests.fuzz.replication import MESSAGES, ROOT, WISH
from tests.support.fleets import HOUR, MB, MINUTE, ROOMY, counts, fleet_of, placed
from tests.support.swarms import simulated


@pytest.mark.parametrize("message", MESSAGES, ids=lambda it: type(it).__name__)
def test_a_message_survives_its_encoding(message):
    decoded = messages.decode(messages.encode(message))
    assert (type(decoded), decoded) == (type(message), message)


def test_a_wish_keeps_the_version_of_its_cid():
    old = Cid(0, DAG_PB, multihash.of(b"x", multihash.SHA2_256))
    wish = WISH._replace(root=bytes(old.v1()), is_v0=True)
    [read] = messages.decode(messages.encode(messages.WishChanges([wish]))).wishes
    assert (read, str(read.cid)) == (wish, str(old))


@pytest.mark.parametrize(
    "wrong",
    [{"wanted": 0}, {"wanted": 101}, {"name": "n" * 256}, {"root": ROOT[:-1]}, {"size": 2**63}],
)
def test_a_wish_beyond_the_limits_is_refused(wrong):
    with pytest.raises(FormatError):
        messages.decode(messages.encode(messages.WishChanges([WISH._replace(**wrong)])))


def test_a_message_of_a_later_version_is_skipped():
    assert messages.decode(b"\xa2\x06\x01x") is None


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 5)), max_size=20), st.randoms())
def test_the_order_of_changes_does_not_matter(changes, random):
    def applied(ordered):
        found = WishSet()
        for is_new, wish_id in ordered:
            found.add(WISH._replace(id=wish_id)) if is_new else found.withdraw(wish_id)
        return found.digest, found.weight, {wish.id for wish in found.standing_in(0)}

    result = applied(changes)
    assert result == applied(random.sample(changes, len(changes)))
    assert result[2] == {n for is_new, n in changes if is_new and (False, n) not in changes}


def test_an_id_that_lies_across_two_withdrawn_ones_is_not_withdrawn():
    found = WishSet()
    found.withdraw(0x0001_0000_0000_0002), found.withdraw(0x0003_0000_0000_0004)
    assert found.add(WISH._replace(id=0x0000_0002_0003_0000))


def test_a_peer_cannot_grow_the_set_beyond_its_limits(monkeypatch):
    monkeypatch.setattr(wishes, "MAX_STANDING", 2), monkeypatch.setattr(wishes, "MAX_WITHDRAWN", 3)
    found = WishSet()
    for number in range(20):
        found.add(WISH._replace(id=number)), found.withdraw(100 + number)
    assert (found.standing_count, found.withdrawn_count, found.is_full) == (4, 6, True)


def count_bytes_to(machine):
    counted, deliver = [], machine.deliver

    def counting(sender, action):
        counted.append(len(messages.encode(action.message)))
        deliver(sender, action)

    machine.deliver = counting
    return counted


async def bytes_to_catch_up(sim, known, missed):
    fleet, laptop, (away, *_) = await fleet_of(sim, 1, 1, 1, 1)  # Too small to take a copy.
    await placed(fleet, laptop, known)
    fleet.stop(away)
    await placed(fleet, laptop, missed)
    counted = count_bytes_to(away)
    fleet.start(away)
    await asyncio.sleep(MINUTE)
    assert away.replica.view.roots.wishes.standing_count == known + missed
    return sum(counted)


@simulated
async def test_catching_up_costs_what_was_missed_and_not_what_is_known(sim):
    assert await bytes_to_catch_up(sim, 2000, 0) < 1000
    few = await bytes_to_catch_up(sim, 2000, 5)
    assert few < 1.5 * await bytes_to_catch_up(sim, 10, 5) < 8000


@simulated
async def test_a_member_is_sent_only_the_holdings_that_changed_even_after_the_holder_restarts(sim):
    fleet, laptop, (holder,) = await fleet_of(sim, ROOMY)
    await placed(fleet, laptop, 300, wanted=1)
    fleet.stop(laptop)
    [key] = await placed(fleet, holder, wanted=1)
    fleet.stop(holder), fleet.start(holder)
    counted = count_bytes_to(laptop)
    fleet.start(laptop)
    await asyncio.sleep(MINUTE)
    assert laptop.replica.root(key).held and sum(counted) < 2000


@simulated
async def test_a_holder_that_is_restored_from_a_backup_is_not_credited_with_later_copies(sim):
    fleet, laptop, (restored, _) = await fleet_of(sim, ROOMY, ROOMY)
    await placed(fleet, laptop, 3, wanted=2)
    fleet.stop(restored)
    backup = copy.deepcopy((restored._rows, restored.pinned))
    fleet.start(restored)
    later = await placed(fleet, laptop, 3, wanted=2)
    fleet.stop(restored)
    fleet.audit.destroyed(later, restored.id)
    restored._rows, restored.pinned = backup
    fleet.partition([restored])
    fleet.start(restored)
    # As many changes as it has lost, so that its sequence number is the one that its peers have.
    own = fleet.add(restored, [(MB, 1)] * 3)
    await asyncio.sleep(HOUR)
    assert restored.pinned.keys() >= set(own)
    restored.set_disk_full(True)
    fleet.heal()
    await asyncio.sleep(5 * MINUTE)
    bit = laptop.replica.view.machines.by_id[restored.id].bit
    known = {key for key, root in laptop.replica.view.roots.by_key.items() if root.whole & bit}
    assert known == restored.pinned.keys() and not known & set(later)


@simulated
async def test_a_wish_reaches_holders_that_its_author_has_no_link_to(sim):
    fleet, laptop, (_, *far) = await fleet_of(sim, *[ROOMY] * 3)
    fleet._cut(laptop, [it.id for it in far], 0.0)
    await asyncio.sleep(1)
    assert counts(fleet, await placed(fleet, laptop)) == {3}


@simulated
async def test_a_swarm_at_rest_sends_nothing(sim):
    fleet, laptop, _ = await fleet_of(sim, *[ROOMY] * 4)
    await placed(fleet, laptop, 10)
    sent = fleet.messages
    await asyncio.sleep(48 * HOUR)
    assert fleet.messages == sent
