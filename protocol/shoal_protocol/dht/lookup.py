"""The search for the peers nearest to a position.

There are no rounds: each answer frees a slot for the nearest peer not yet asked. Three rules
keep dead and lying peers from holding it up.

- A query that outlasts our patience gives up its slot and its peer's rank. Its answer still
  counts if it comes.
- Whoever names a peer vouches for it. After a few of its peers have not answered, the rest
  go to the back of the line, so a list of invented contacts wastes little.
- What fails is an address, not a peer. A peer is asked again if someone knows another
  address, so a false one cannot hide it.
"""

from bisect import insort
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from shoal_protocol.dht.contact import Contact
from shoal_protocol.dht.keyspace import BITS, K
from shoal_protocol.wire.multiaddr import Multiaddr
from shoal_protocol.wire.peer_id import PeerId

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
    """Who gave these addresses; None for our own table."""


class _Candidate:
    __slots__ = ("answered", "tried", "untried")

    def __init__(self) -> None:
        self.answered: Contact | None = None
        self.untried: list[Query] = []
        self.tried: frozenset[Multiaddr] | None = None


class Lookup:
    """Candidates are known by their distance from the target, which names one peer."""

    def __init__(
        self, target: int, seeds: Iterable[Contact], patience: float, *, frugal: bool = False
    ) -> None:
        """A frugal lookup spares messages instead of time: it asks only the few nearest."""
        self.target = target
        self.queries = 0
        self.answers = 0
        self.outstanding = 0
        self._patience = patience
        self._slots, self._width = (RESILIENCY, RESILIENCY) if frugal else (IN_FLIGHT, K)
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
        return all(
            self._candidates[distance].answered for distance, _ in islice(self._frontier(), count)
        )

    @property
    def exhausted(self) -> bool:
        """Whether no more can be learned: even the slow have answered or failed."""
        return not self.outstanding and self.settled(self._width)

    def nearest(self, count: int = K) -> list[Contact]:
        """Of the peers that have answered."""
        contacts = (self._candidates[distance].answered for distance in self._ranking)
        return list(islice(filter(None, contacts), count))

    def is_near(self, contact: Contact) -> bool:
        """Whether it is among the K nearest peers that may yet prove to be alive."""
        living = (
            distance
            for distance in self._ranking
            if (each := self._candidates[distance]).answered
            or each.untried
            or distance in self._deadlines
        )
        return contact.position ^ self.target in islice(living, K)

    @property
    def reach_bits(self) -> int:
        """Keys that differ from the target only in this many last bits can share the result.

        Such a key is nearer to the nearer half of the K peers heard of than to any peer not
        heard of. The dead count here, since they took up places in the answers.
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
            tried = candidate.tried
            if not candidate.answered and (tried is None or not tried.issuperset(contact.addrs)):
                candidate.untried.append(Query(contact, referrer))

    def _frontier(self) -> Iterator[tuple[int, Query | None]]:
        """The candidates that count, best first, each with its query if it is yet to be asked."""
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
        return query.referrer is None or (
            self._unanswered[query.referrer] < MAX_UNANSWERED_REFERRALS
        )

    def _next_query(self) -> Query | None:
        return next((query for _, query in islice(self._frontier(), self._width) if query), None)

    def _begin(self, query: Query, now: float) -> None:
        distance = query.contact.position ^ self.target
        candidate = self._candidates[distance]
        tried = candidate.tried = frozenset(query.contact.addrs).union(candidate.tried or ())
        candidate.untried = [
            lead for lead in candidate.untried if not tried.issuperset(lead.contact.addrs)
        ]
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
