"""The members that a replica knows, and for how long each has been away.

    linked --> away --(a quarter of repair_after)--> overdue --(repair_after)--> lost
       ^---------+-------------------------------------+--------------------------+

The copies of a machine that is away still count. Those of an overdue one count unless that leaves
a root with fewer than two. Those of a lost one do not.

Time away is counted only while this machine runs and has a link, so one that wakes and sees nobody
finds nobody lost. It runs at a quarter of the speed while most holders have just gone, since this
machine is then more likely to be the one that is cut off.

A machine that returns after it was overdue is not *steady* until it has stayed for three times as
long as it was away. Until then no copy is dropped on its account. So the copies that stand in for a
machine that sleeps each night are made once.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

from shoal_protocol.membership.profiles import NO_OFFER, Offer
from shoal_protocol.replication.clock import NEVER, ROUNDING_SECONDS, ReplicaClock
from shoal_protocol.replication.policy import ReplicaPolicy
from shoal_protocol.wire import PeerId

OWN_BIT = 1
MINORITY_SPEED = 0.25
STEADY_FACTOR = 3
MAX_UNSTEADY_PERIODS = 14
"""In units of `repair_after`."""
LINGER_SECONDS = 5.0
"""A machine's claims count for so long after its link has broken, as it does when it moves from a
relay to a direct connection."""
LINKING_SECONDS = 5.0
"""After its first link, a replica waits so long for the others before it decides anything."""


@dataclass(eq=False, slots=True)
class KnownMachine:
    id: PeerId
    bit: int
    offer: Offer = NO_OFFER
    load: int = 0
    """The bytes of the copies that it keeps or has claimed."""
    used: int = 0
    """What its copies take of its offer, with those that are spare or withdrawn."""
    free: int = 0
    failure: str = ""
    """Why it last failed to make a copy."""
    is_linked: bool = False
    away_since: float = 0.0
    """On the table's `absence_clock`."""
    unlinked_at: float = -NEVER
    steady_at: float = 0.0
    """These two are on `ReplicaClock.awake`."""
    cursor: int = 0
    digest: int = 0
    """The sequence number of the last change to its holdings that we have, and their digest."""

    @property
    def zone(self) -> str | int:
        return self.offer.zone or self.bit

    @property
    def fill(self) -> float:
        return self.load / self.offer.size if self.offer.size else NEVER


class MachineTable:
    def __init__(self, own_id: PeerId, policy: ReplicaPolicy, clock: ReplicaClock) -> None:
        self._policy, self._clock = policy, clock
        self.own = KnownMachine(own_id, OWN_BIT, is_linked=True)
        self.by_id = {own_id: self.own}
        self.by_bit = {OWN_BIT: self.own}
        self.members: Mapping[PeerId, Offer] = {}
        self.absence_clock = 0.0
        self.offering = self.overdue = self.lost = 0
        self.present = self.steady = self.claiming = OWN_BIT
        """This machine and the linked ones; those of them that are steady; and those whose
        claims count."""
        self.is_minority = False
        self.capacity = 0
        """What the machines that are not lost offer."""
        self.offers: frozenset[tuple[PeerId, int]] = frozenset()
        self.zones: dict[str | int, int] = {}
        """The holders in each zone."""
        self.has_shared_zones = False
        self.deadline = NEVER
        self.is_settled = True
        self._speed = 0.0
        self._settles_at = 0.0

    def each(self, bits: int) -> Iterator[KnownMachine]:
        while bits:
            yield self.by_bit[lowest := bits & -bits]
            bits ^= lowest

    def ensure(self, peer: PeerId, bit: int = 0) -> KnownMachine:
        if (machine := self.by_id.get(peer)) is None:
            bit = bit or next(1 << n for n in count() if 1 << n not in self.by_bit)
            machine = KnownMachine(peer, bit, self.members.get(peer, NO_OFFER))
            machine.away_since = self.absence_clock
            self.by_id[peer] = self.by_bit[bit] = machine
        return machine

    def set_members(self, members: Mapping[PeerId, Offer]) -> list[KnownMachine]:
        """Returns the machines that are members no more. The caller must `forget` them."""
        self.members = members
        for peer, offer in members.items():
            if peer != self.own.id and (offer.size or peer in self.by_id):
                self.ensure(peer).offer = offer
        return [it for it in self.by_id.values() if it.id not in members and it is not self.own]

    def forget(self, machine: KnownMachine) -> None:
        del self.by_id[machine.id], self.by_bit[machine.bit]

    def link(self, machine: KnownMachine) -> None:
        if self.present == OWN_BIT:
            self._settles_at = self._clock.now + LINKING_SECONDS
        if machine.unlinked_at > -NEVER:
            self.note_return(machine, self._clock.awake - machine.unlinked_at)
        machine.is_linked = True

    def unlink(self, machine: KnownMachine) -> None:
        machine.is_linked, machine.unlinked_at = False, self._clock.awake
        self.note_alive(machine)

    def note_alive(self, machine: KnownMachine) -> None:
        machine.away_since = self.absence_clock

    def note_return(self, machine: KnownMachine, absence: float) -> None:
        if absence > self._policy.overdue_after:
            stay = min(STEADY_FACTOR * absence, MAX_UNSTEADY_PERIODS * self._policy.repair_after)
            machine.steady_at = max(machine.steady_at, self._clock.awake + stay)

    def advance(self, ran: float, suspended: float) -> None:
        self.absence_clock += ran * self._speed
        if suspended:
            self.note_return(self.own, suspended)
            self._settles_at = self._clock.now + LINKING_SECONDS
            self.deadline = self._clock.now

    def absence(self, machine: KnownMachine) -> float:
        return 0.0 if machine.is_linked else self.absence_clock - machine.away_since

    def refresh(self) -> None:
        """Work out the sets again, and the time at which one of them next changes."""
        now, awake = self._clock.now, self._clock.awake
        thresholds = self._policy.overdue_after, self._policy.repair_after
        present = steady = lingering = overdue = lost = 0
        absence_left = awake_left = NEVER
        for machine in self.by_id.values():
            if machine.is_linked:
                present |= machine.bit
                if machine.steady_at <= awake:
                    steady |= machine.bit
                else:
                    awake_left = min(awake_left, machine.steady_at - awake)
                continue
            if (left := machine.unlinked_at + LINGER_SECONDS - awake) > 0:
                lingering, awake_left = lingering | machine.bit, min(awake_left, left)
            away = self.absence_clock - machine.away_since
            overdue |= machine.bit if away >= thresholds[0] else 0
            lost |= machine.bit if away >= thresholds[1] else 0
            absence_left = min([absence_left, *(it - away for it in thresholds if it > away)])
        self.present, self.steady, self.claiming = present, steady, present | lingering
        self.overdue, self.lost = overdue, lost
        self.capacity = sum(it.offer.size for it in self.by_id.values() if not it.bit & lost)

        just_gone = self.offering & ~present & ~lost
        self.is_minority = just_gone.bit_count() > (self.offering & present).bit_count()
        self._speed = 0.0 if present == OWN_BIT else MINORITY_SPEED if self.is_minority else 1.0
        left = min(awake_left, absence_left / self._speed if self._speed else NEVER)
        self.is_settled = not just_gone or now >= self._settles_at
        self.deadline = now + left + ROUNDING_SECONDS
        if not self.is_settled:
            self.deadline = min(self.deadline, self._settles_at)

    def refresh_offers(self) -> None:
        """Call it after `set_members`, once the former members are forgotten."""
        holders = [it for it in self.by_id.values() if it.offer.size]
        self.offering = sum(it.bit for it in holders)
        self.offers, self.zones = frozenset((it.id, it.offer.size) for it in holders), {}
        for holder in holders:
            self.zones[holder.zone] = self.zones.get(holder.zone, 0) | holder.bit
        self.has_shared_zones = len(self.zones) < len(holders)
