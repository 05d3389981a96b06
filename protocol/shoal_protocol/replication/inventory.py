"""This machine's own copies, and the room that they take of its offer.

A copy is charged for its blocks. A version whose *basis*, an earlier version, is kept here too is
charged only for the blocks that the basis lacks. When a basis goes, its charge passes on.

Each change of a copy's state gets a sequence number, and the latest changes are remembered. So a
member that was away is sent only what it missed.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice

from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.roots import (
    WHOLE_STATES,
    CopyState,
    Root,
    RootTable,
    holding_hash,
)

MAX_JOURNAL_ENTRIES = 50_000


@dataclass(eq=False, slots=True)
class Copy:
    root: Root
    size: int
    charge: int = 0
    series: bytes = b""
    basis: "Copy | None" = None
    is_pinned: bool = False
    """Whether the store keeps it. One that is pinned and not whole is damaged."""
    verified_at: float = 0.0
    """When the last reading of all its blocks began, on `ReplicaClock.awake`."""
    withdrawn_at: float | None = None
    """When this machine saw its last wish withdrawn, on the same clock. A copy that has neither
    this nor a wish is an *orphan*: the record of its wish was lost, so it is never dropped."""

    @property
    def state(self) -> CopyState:
        return self.root.state_at(OWN_BIT)

    @property
    def is_whole(self) -> bool:
        return self.state in WHOLE_STATES

    @property
    def is_orphan(self) -> bool:
        return self.is_pinned and not self.root.wanted and self.withdrawn_at is None

    @property
    def load(self) -> int:
        return self.size if (self.root.held | self.root.claimed) & OWN_BIT else 0


class Inventory:
    def __init__(self, roots: RootTable, own: KnownMachine) -> None:
        self._roots, self._own = roots, own
        self.copies: dict[Root, Copy] = {}
        self.sequence = 0
        self.journal: deque[bytes] = deque(maxlen=MAX_JOURNAL_ENTRIES)
        """The roots of the latest changes. The last one has the number `sequence`."""
        self._store_room = 0
        self._unfetched = self._held_charges = 0
        self._series: dict[bytes, list[Copy]] = {}
        self._later_versions: dict[Copy, list[Copy]] = {}
        """The copies that rest on each basis."""

    @property
    def used(self) -> int:
        """The sum of all charges. No claim or fetch takes it beyond the offer."""
        return self._own.used

    @property
    def is_over_offer(self) -> bool:
        """Whether the offer has been lowered below what this machine means to keep."""
        offer = self._own.offer.size
        return not offer or max(self._own.load, self._held_charges) > offer

    def set_store_room(self, room: int) -> None:
        self._store_room = room
        self.update_free()

    def update_free(self) -> None:
        own = self._own
        own.free = max(0, min(own.offer.size - self.used, self._store_room - self._unfetched))

    def add(self, copy: Copy) -> Copy:
        self.copies[copy.root] = copy
        self._enter_series(copy)
        self._count_charge(copy, 1)
        return copy

    def remove(self, copy: Copy) -> None:
        self.set_state(copy, CopyState.NONE)
        self._count_charge(copy, -1)
        self._roots.unsaved_roots[copy.root.key] = None
        del self.copies[copy.root]
        self._leave_series(copy)
        self._pass_charge_on(copy)
        self.set_basis(copy, None)

    def _pass_charge_on(self, basis: Copy) -> None:
        """Each version that rested on it now pays for its blocks. If there are several, that counts
        some blocks twice: they need not share the same ones, so none can pay for another."""
        for later in self.later_versions(basis):
            with self.changing(later):
                self.set_basis(later, basis.basis)
                later.charge = min(later.size, later.charge + basis.charge)
            self._roots.changed[later.root] = None

    def set_basis(self, copy: Copy, basis: Copy | None) -> None:
        if copy.basis:
            self._later_versions[copy.basis].remove(copy)
            if not self._later_versions[copy.basis]:
                del self._later_versions[copy.basis]
        copy.basis = basis
        if basis:
            self._later_versions.setdefault(basis, []).append(copy)

    def move_to_series(self, copy: Copy, series: bytes) -> None:
        """The content was here before it was known to be a version of that name."""
        self._leave_series(copy)
        copy.series = series
        self._enter_series(copy)
        self._roots.unsaved_roots[copy.root.key] = None

    def _enter_series(self, copy: Copy) -> None:
        before = self._load_with_series(copy.series)
        if copy.series:
            self._series.setdefault(copy.series, []).append(copy)
        self._own.load += self._load_with(copy) - before

    def _leave_series(self, copy: Copy) -> None:
        before = self._load_with(copy)
        if copy.series:
            self._series[copy.series].remove(copy)
            if not self._series[copy.series]:
                del self._series[copy.series]
        self._own.load += self._load_with_series(copy.series) - before

    def order_versions(self) -> None:
        """After loading: oldest first, as they were stored."""
        for versions in self._series.values():
            versions.sort(key=lambda it: NEVER if it.withdrawn_at is None else it.withdrawn_at)

    def set_state(self, copy: Copy, state: CopyState) -> None:
        if (old := copy.state) is not state:
            key = copy.root.key
            with self.changing(copy):
                self._roots.set_state(copy.root, OWN_BIT, state)
            self._own.digest ^= holding_hash(key, old) ^ holding_hash(key, state)
            self.sequence += 1
            self.journal.append(key)

    @contextmanager
    def changing(self, copy: Copy) -> Iterator[None]:
        """Wrap every change to a copy, so that the totals follow it and it is saved."""
        before = self._load_with(copy)
        self._count_charge(copy, -1)
        yield
        self._count_charge(copy, 1)
        self._own.load += self._load_with(copy) - before
        if copy.is_pinned:
            self._roots.unsaved_roots[copy.root.key] = None

    def has_room_for(self, root: Root) -> bool:
        """Whether a claim on it would fit or, for a spare copy, keeping it would."""
        own, copy = self._own, self.copies.get(root)
        size, series = (copy.size, copy.series) if copy else (root.size, root.series)
        growth = max(0, size - self._load_with_series(series))
        if not own.offer.size or own.load + growth > own.offer.size:
            return False
        if copy and copy.state is CopyState.SPARE:
            return self._held_charges + copy.charge <= own.offer.size
        return self.first_charge(size, series) <= own.free

    def first_charge(self, size: int, series: bytes) -> int:
        """The least that a new copy can take. Its fetch finds out the rest."""
        return max(0, size - basis.size) if (basis := self.basis_for(series)) else size

    def basis_for(self, series: bytes) -> Copy | None:
        """The newest wanted version that is whole here, or else the one that was stored last."""
        if not (versions := self._series.get(series)):
            return None
        wanted = (self._roots.by_key[wish.root] for wish in reversed(self._roots.versions(series)))
        candidates = chain(map(self.copies.get, wanted), reversed(versions))
        return next((it for it in candidates if it and it.is_whole), None)

    def later_versions(self, basis: Copy) -> list[Copy]:
        return list(self._later_versions.get(basis, ()))

    def changes_since(self, sequence: int) -> list[bytes] | None:
        """None if they are no longer remembered."""
        if not 0 <= (count := self.sequence - sequence) <= len(self.journal):
            return None
        return list(dict.fromkeys(islice(reversed(self.journal), count)))

    def _load_with(self, copy: Copy) -> int:
        """The versions of a series share most blocks, so together they count as the largest."""
        return self._load_with_series(copy.series) if copy.series else copy.load

    def _load_with_series(self, series: bytes) -> int:
        return max((it.load for it in self._series.get(series, ())), default=0)

    def _count_charge(self, copy: Copy, sign: int) -> None:
        self._own.used += sign * copy.charge
        if not copy.is_pinned:
            self._unfetched += sign * copy.charge
        elif copy.root.held & OWN_BIT:
            self._held_charges += sign * copy.charge
        self.update_free()
