import heapq
import itertools

import pytest

from shoal_protocol.dht import Contact, K, Lookup, position_of
from shoal_protocol.dht import lookup as rules
from shoal_protocol.dht.lookup import Latency
from shoal_protocol.wire import Multiaddr
from tests.support.contacts import contact, distance, key

KEY = key("target")
RANKED = sorted(map(contact, range(3000)), key=lambda each: distance(each.id, KEY))
PATIENCE = 1.0
TRIP = 0.1


class Run:
    """Drives a lookup. `answers(contact)` gives a peer's closer peers, or None for silence."""

    def __init__(self, seeds, answers):
        self.lookup = Lookup(position_of(KEY), seeds, PATIENCE)
        self.now = 0.0
        self.asked = []
        self._answers = answers
        self._arrivals = []

    def until_settled(self, count):
        while not self.lookup.settled(count):
            for query in self.lookup.next_queries(self.now):
                self.asked.append(query.contact)
                if (closer := self._answers(query.contact)) is not None:
                    heapq.heappush(
                        self._arrivals, (self.now + TRIP, len(self.asked), query, closer)
                    )
            deadline = self.lookup.deadline
            if self._arrivals and (deadline is None or self._arrivals[0][0] <= deadline):
                self.now, _, query, closer = heapq.heappop(self._arrivals)
                self.lookup.answered(query, closer)
            else:
                self.now = deadline
                self.lookup.on_timer(self.now)
        return self


def test_ten_queries_fly_and_each_answer_frees_a_slot():
    lookup = Lookup(position_of(KEY), reversed(RANKED[100:120]), PATIENCE)
    first = lookup.next_queries(0.0)
    assert [query.contact for query in first] == RANKED[100:110]
    assert lookup.next_queries(0.0) == []
    lookup.answered(first[5], RANKED[:K])
    assert [query.contact for query in lookup.next_queries(0.1)] == [RANKED[0]]


def test_it_converges_once_the_three_nearest_have_answered():
    lookup = Lookup(position_of(KEY), RANKED[:K], PATIENCE)
    queries = lookup.next_queries(0.0)
    for query in queries[1:]:
        lookup.answered(query, [])
    assert not lookup.settled(rules.RESILIENCY)
    lookup.answered(queries[0], [])
    assert lookup.settled(rules.RESILIENCY)
    assert not lookup.settled(K)


def test_silent_peers_cost_one_spell_of_patience():
    silent = RANKED[:K:3]
    run = Run(RANKED[100:120], lambda peer: None if peer in silent else RANKED[:K])
    run.until_settled(rules.RESILIENCY)
    assert run.lookup.nearest(3) == [RANKED[1], RANKED[2], RANKED[4]]
    assert run.now < PATIENCE + 5 * TRIP


def test_a_slow_answer_still_counts():
    lookup = Lookup(position_of(KEY), RANKED[5:7], PATIENCE)
    slow, quick = lookup.next_queries(0.0)
    lookup.on_timer(PATIENCE)
    assert not lookup.settled(K), "with no answer at all, there is nothing to settle for"
    lookup.answered(quick, [])
    assert lookup.settled(K)
    assert not lookup.exhausted
    lookup.answered(slow, RANKED[:1])
    assert [query.contact for query in lookup.next_queries(2.0)] == RANKED[:1]


def test_invented_contacts_waste_a_few_queries_only():
    liar, invented, honest = RANKED[100], RANKED[:K], RANKED[K : 2 * K]

    def answers(peer):
        return None if peer in invented else invented if peer == liar else honest

    run = Run(RANKED[100:120], answers).until_settled(K)
    assert run.lookup.nearest() == honest
    assert sum(peer in invented for peer in run.asked) == rules.MAX_UNANSWERED_REFERRALS


def test_a_sole_guide_with_a_stale_table_is_followed_to_the_end():
    guide, alive = RANKED[100], RANKED[K - 1]
    run = Run([guide], {guide: RANKED[:K], alive: []}.get).until_settled(K)
    assert run.lookup.nearest() == [alive, guide]


def test_a_false_address_does_not_hide_a_peer():
    nearest, liar, honest = RANKED[0], RANKED[100], RANKED[101]
    false = Contact.of(nearest.id, [Multiaddr.tcp("10.6.6.6", 1)])
    run = Run([liar, honest], {liar: [false], honest: [nearest], nearest: []}.get)
    assert run.until_settled(1).lookup.nearest(1) == [nearest]
    assert run.asked[2:] == [false, nearest]


def test_a_dead_address_is_tried_once():
    run = Run(RANKED[100:120], lambda peer: None if peer == RANKED[0] else RANKED[:5])
    assert run.until_settled(K).asked.count(RANKED[0]) == 1


def test_an_endless_trail_of_ever_nearer_peers_is_given_up():
    trail = reversed(RANKED[:-1])
    run = Run(RANKED[-1:], lambda _: list(itertools.islice(trail, 2))).until_settled(K)
    assert len(run.asked) == rules.MAX_QUERIES


@pytest.mark.parametrize("size", [25, 300, 3000])
def test_keys_within_reach_have_their_ten_nearest_in_the_result(size):
    network = sorted(map(contact, range(size)), key=lambda each: distance(each.id, KEY))
    lookup = Run(network[-3:], lambda _: network[:K]).until_settled(K).lookup
    reach, found = lookup.reach_bits, set(lookup.nearest())
    assert 2**reach > 2**256 / size / 8, "the reach spans more than a sliver of one peer's share"
    for step in range(32):
        other = lookup.target ^ (2**reach - 1) * step // 31
        nearest = sorted((each.position ^ other, each) for each in network)[: K // 2]
        assert {each for _, each in nearest} <= found


def test_patience_covers_a_dial_though_only_open_connections_were_timed():
    latency = Latency()
    for trip in [0.05, 0.1, 0.15] * 20:
        latency.observe(trip, dialled=False)
    assert 4 * 0.15 < latency.patience < 1.0
