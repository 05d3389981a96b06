"""A Kademlia lookup: the search for the peers nearest to a position, the target.

Every peer that we hear of is a candidate, ranked by its distance from the target. The first
candidates come from our routing table, and each answer names more. A candidate has these states:

    WAITING -- next_queries --> IN FLIGHT -- answered --> ANSWERED
       ^                         |     |                     ^
       |                    failed     on_timer              | answered
       |                         v     v                     |
       +-- a new address --- FAILED <- SLOW -----------------+

The number of queries IN FLIGHT is limited: each holds one slot. There are no rounds: whenever a
slot is free, the nearest WAITING candidate is asked, if it is among the K nearest that are not SLOW
or FAILED. The driver stops when enough of the nearest have answered (`settled`), or nobody is left
(`exhausted`).

Three rules keep dead and lying peers from holding up the lookup:

- A query becomes SLOW after `patience` seconds. It gives up its slot, and the lookup can settle
  without its peer. Its answer still counts if it comes.
- The peer that names a candidate is its referrer. While a referrer has too many queries without
  an answer, its other candidates are ranked last. So a list of invented peers wastes few queries.
- Failures are recorded per address. A candidate with no answer is asked again if someone names
  another address for it, so a false address cannot hide a peer.

Invariants: ANSWERED is final; each repeated query to a candidate has an address not tried before;
and a lookup sends at most MAX_QUERIES queries.
"""

from bisect import insort
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.keyspace import BITS, K
from shoal_protocol.wire import Multiaddr, PeerId

IN_FLIGHT = 10
RESILIENCY = 3
"""A lookup has converged once this many of the nearest peers have answered."""
MAX_QUERIES = 200
MAX_UNANSWERED_REFERRALS = 5

ROUND_TRIPS_TO_DIAL = 3
MIN_PATIENCE_SECONDS = 0.25
MAX_PATIENCE_SECONDS = 3.0


class Latency:
    """How long a live peer may take to be dialled and answer, estimated as in RFC 6298."""

    def __init__(self) -> None:
        self._mean = self._deviation = 0.0
        self.patience = 1.0

    def observe(self, seconds: float, *, dialled: bool) -> None:
        trip = seconds / (ROUND_TRIPS_TO_DIAL + 1) if dialled else seconds
        if not self._mean:
            self._mean, self._deviation = trip, trip / 2
        self._deviation += (abs(trip - self._mean) - self._deviation) / 8
        self._mean += (trip - self._mean) / 8
        slowest = (self._mean + 3 * self._deviation) * (ROUND_TRIPS_TO_DIAL + 1)
        self.patience = min(max(slowest, MIN_PATIENCE_SECONDS), MAX_PATIENCE_SECONDS)


class Query(NamedTuple):
    contact: Contact
    referrer: PeerId | None
    """The peer that gave us these addresses. None if they came from our own table."""


class _Candidate:
    __slots__ = ("answered", "tried", "untried")

    def __init__(self) -> None:
        self.answered: Contact | None = None
        self.untried: list[Query] = []
        """Possible queries: one for each mention of this peer with an address not yet tried."""
        self.tried: frozenset[Multiaddr] | None = None
        """The addresses that were tried. None until the first query."""

    def is_untried(self, contact: Contact) -> bool:
        return self.tried is None or not self.tried.issuperset(contact.addrs)


class Lookup:
    """Candidates are keyed by their distance from the target, which is unique to each peer."""

    def __init__(
        self, target: int, seeds: Iterable[Contact], patience: float, *, narrow: bool = False
    ) -> None:
        """A narrow lookup is slower but sends fewer messages: it asks only the few nearest."""
        self.target = target
        self.queries = 0
        self.answers = 0
        self.outstanding = 0
        self._patience = patience
        self._slots, self._width = (RESILIENCY, RESILIENCY) if narrow else (IN_FLIGHT, K)
        self._candidates: dict[int, _Candidate] = {}
        self._ranking: list[int] = []
        self._deadlines: dict[int, float] = {}  # queries that hold a slot, oldest first
        self._unanswered: Counter[PeerId] = Counter()
        self._add_candidates(seeds, None)

    def next_queries(self, now: float) -> list[Query]:
        """The queries to send now. Report each one's end to `answered` or `failed`."""
        queries = []
        while len(self._deadlines) < self._slots and (query := self._next_query()):
            self._begin(query, now)
            queries.append(query)
        return queries

    @property
    def deadline(self) -> float | None:
        """When to call `on_timer`."""
        return next(iter(self._deadlines.values()), None)

    def on_timer(self, now: float) -> None:
        self._deadlines = {distance: due for distance, due in self._deadlines.items() if due > now}

    def answered(self, query: Query, closer: Iterable[Contact]) -> None:
        candidate = self._end(query)
        if query.referrer is not None:
            self._unanswered[query.referrer] -= 1
        if candidate.answered is None:
            self.answers += 1
            candidate.answered, candidate.untried = query.contact, []
            self._add_candidates(closer, query.contact.id)

    def failed(self, query: Query) -> None:
        self._end(query)

    def settled(self, count: int) -> bool:
        """Whether the `count` nearest peers have answered, leaving out the slow and the dead."""
        if self.outstanding and not self.answers:
            return False
        nearest = islice(self._frontier(), count)
        return all(self._candidates[distance].answered for distance, _ in nearest)

    @property
    def exhausted(self) -> bool:
        """Whether no more can be learned: even the slow have answered or failed."""
        return not self.outstanding and self.settled(self._width)

    def nearest(self, count: int = K) -> list[Contact]:
        """The nearest of the peers that have answered."""
        contacts = (self._candidates[distance].answered for distance in self._ranking)
        return list(islice(filter(None, contacts), count))

    def is_near(self, contact: Contact) -> bool:
        """Whether the contact is among the K nearest candidates that are not slow or failed."""
        living = (distance for distance in self._ranking if self._may_be_alive(distance))
        return (contact.position ^ self.target) in islice(living, K)

    @property
    def reach_bits(self) -> int:
        """A key that differs from the target only in this many last bits can reuse the result.

        Take the K nearest peers that we heard of. Such a key is nearer to the nearer half of them
        than to any peer that we did not hear of. Dead peers count among the K, because they took
        up places in the answers.
        """
        if len(self._ranking) < K:
            return BITS
        return (self._ranking[K // 2 - 1] ^ self._ranking[K - 1]).bit_length() - 1

    def _add_candidates(self, contacts: Iterable[Contact], referrer: PeerId | None) -> None:
        for contact in contacts:
            distance = contact.position ^ self.target
            candidate = self._candidates.get(distance)
            if candidate is None:
                candidate = self._candidates[distance] = _Candidate()
                insort(self._ranking, distance)
            if not candidate.answered and candidate.is_untried(contact):
                candidate.untried.append(Query(contact, referrer))

    def _may_be_alive(self, distance: int) -> bool:
        candidate = self._candidates[distance]
        return bool(candidate.answered or candidate.untried) or distance in self._deadlines

    def _frontier(self) -> Iterator[tuple[int, Query | None]]:
        """The candidates that are not slow or failed, best first. A waiting one has its query."""
        doubted: list[tuple[int, Query]] = []
        for distance in self._ranking:
            candidate = self._candidates[distance]
            if candidate.answered or distance in self._deadlines:
                yield distance, None
            elif candidate.untried and self.queries < MAX_QUERIES:
                if trusted := next(filter(self._trusted, candidate.untried), None):
                    yield distance, trusted
                else:
                    doubted.append((distance, candidate.untried[0]))
        yield from doubted

    def _trusted(self, query: Query) -> bool:
        return query.referrer is None or self._unanswered[query.referrer] < MAX_UNANSWERED_REFERRALS

    def _next_query(self) -> Query | None:
        return next((query for _, query in islice(self._frontier(), self._width) if query), None)

    def _begin(self, query: Query, now: float) -> None:
        distance = query.contact.position ^ self.target
        candidate = self._candidates[distance]
        candidate.tried = frozenset(query.contact.addrs).union(candidate.tried or ())
        candidate.untried = [it for it in candidate.untried if candidate.is_untried(it.contact)]
        self._deadlines[distance] = now + self._patience
        self.queries += 1
        self.outstanding += 1
        if query.referrer is not None:
            self._unanswered[query.referrer] += 1

    def _end(self, query: Query) -> _Candidate:
        distance = query.contact.position ^ self.target
        self._deadlines.pop(distance, None)
        self.outstanding -= 1
        return self._candidates[distance]
