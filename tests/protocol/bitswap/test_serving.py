import pytest

from shoal_protocol.bitswap import ledger as limits
from shoal_protocol.bitswap.ledger import Ledgers
from shoal_protocol.bitswap.message import Presence, WantEntry, WantType
from shoal_protocol.bitswap.upload_slots import MAX_SLOTS, MIN_SLOTS, UploadSlots
from shoal_protocol.formats import Cid

MIB = 1024 * 1024


def cid(number):
    return Cid.of(str(number).encode())


@pytest.fixture
def ledgers():
    return Ledgers()


def want(ledgers, ledger, number, size=MIB, kind=WantType.BLOCK, **fields):
    for request in ledgers.on_entries(ledger, [WantEntry(cid(number), kind, **fields)]):
        ledgers.on_lookup(ledger, request, size)


def serve(ledgers, now=0.0):
    ledger = ledgers.next_peer(now)
    return ledger and (ledger.peer, ledgers.take(ledger, MIB, now)[0])


def test_a_peers_wants_are_served_by_priority(ledgers):
    a = ledgers.add_peer("a")
    for number, priority in enumerate([1, 9, 5]):
        want(ledgers, a, number, priority=priority)
    assert ledgers.take(a, 3 * MIB, 0.0) == ([cid(1), cid(2), cid(0)], 3 * MIB)


def test_the_peer_with_the_least_on_its_way_is_served_next(ledgers):
    a, b = map(ledgers.add_peer, "ab")
    for number in range(3):
        want(ledgers, a, number)
    assert serve(ledgers) == ("a", [cid(0)])
    want(ledgers, b, 9)
    assert [serve(ledgers) for _ in range(3)] == [("b", [cid(9)]), ("a", [cid(1)]), None]


def test_a_block_that_has_just_gone_out_waits_for_one_that_has_not(ledgers):
    for peer, number in zip("abc", [1, 1, 2], strict=True):
        want(ledgers, ledgers.add_peer(peer), number)
    assert [serve(ledgers)[0] for _ in range(3)] == ["a", "c", "b"]


def test_a_small_block_is_sent_in_place_of_a_have(ledgers):
    a = ledgers.add_peer("a")
    want(ledgers, a, 1, limits.SMALL_BLOCK_BYTES, WantType.HAVE)
    want(ledgers, a, 2, limits.SMALL_BLOCK_BYTES + 1, WantType.HAVE)
    assert list(a.presences.values()) == [Presence(cid(2), True)]
    assert serve(ledgers) == ("a", [cid(1)])


def test_dont_have_is_said_only_on_request_and_both_wants_are_met_later(ledgers):
    a = ledgers.add_peer("a")
    want(ledgers, a, 1, None, WantType.HAVE)
    want(ledgers, a, 2, None, send_dont_have=False)
    assert list(a.presences.values()) == [Presence(cid(1), False)]
    for number in 1, 2:
        ledgers.on_stored(cid(number), MIB)
    assert list(a.presences.values()) == [Presence(cid(1), True)]
    assert serve(ledgers) == ("a", [cid(2)])
    assert not a.requests and not ledgers.missing


def test_a_cancelled_block_is_not_sent(ledgers):
    a = ledgers.add_peer("a")
    want(ledgers, a, 1)
    want(ledgers, a, 1, kind=WantType.CANCEL)
    assert serve(ledgers) is None


def test_a_full_ledger_forgets_its_oldest_missing_block(ledgers):
    a = ledgers.add_peer("a")
    for number in range(limits.MAX_WANTS_PER_PEER):
        want(ledgers, a, number, None)
    want(ledgers, a, "here")
    assert len(a.requests) == limits.MAX_WANTS_PER_PEER
    assert cid(0).multihash not in ledgers.missing
    assert serve(ledgers) == ("a", [cid("here")])


def test_a_newcomer_is_served_when_others_have_filled_the_node(ledgers, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WANTS", 100)
    hog, newcomer = map(ledgers.add_peer, "hn")
    for number in range(500):
        want(ledgers, hog, number, None)
    want(ledgers, newcomer, "here")
    assert len(hog.requests) == 100
    assert serve(ledgers) == ("n", [cid("here")])


@pytest.mark.parametrize(
    ("rate_with", "least", "most"),
    [
        (lambda slots: 100.0, MIN_SLOTS, 2 * MIN_SLOTS),
        (lambda slots: min(slots, 30.0), 20, MAX_SLOTS),
        (lambda slots: 0.0, MAX_SLOTS, MAX_SLOTS),
    ],
    ids=["the uplink is the limit", "the receivers are slow", "the receivers are stuck"],
)
def test_slots_are_added_only_where_they_help(rate_with, least, most):
    slots, seen = UploadSlots(), []
    for _ in range(200):
        slots.on_period(rate_with(slots.limit))
        seen.append(slots.limit)
    assert least <= sum(seen[100:]) / 100 <= most
