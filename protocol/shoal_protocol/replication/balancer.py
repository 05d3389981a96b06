"""Moves copies to this machine, when that evens out the fill or spreads a root over more zones.

A move is an ordinary claim on a root that has enough copies. Once it is held the root has a
surplus, and the fullest holder gives its copy up. A copy stays where it is unless some holder is
clearly fuller than this machine. So a newcomer takes its share, and nothing else moves.
"""

from shoal_protocol.replication.claims import ClaimQueue
from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.roots import Root
from shoal_protocol.replication.view import SwarmView

IMBALANCE = 1.12
"""No holder stays so much fuller than another. Each is then within 12% of its share."""
MIN_GAIN = 1.06
"""After a move this machine must be emptier than the giver was, by this factor."""
MAX_MOVES = 32
"""How many moves the machines that are taking copies begin at once, all together."""
ROOTS_PER_STEP = 500
PAUSE_SECONDS = 2.0
"""Between two batches, so that the givers' new loads are known."""
MAX_PAUSE_SECONDS = 86_400.0
FAILURE_PAUSE_SECONDS = 600.0


class Balancer:
    def __init__(self, view: SwarmView, jobs: ClaimQueue) -> None:
        self._view, self._machines, self._jobs = view, view.machines, jobs
        self._crowded: dict[Root, None] = {}
        """The roots with two copies in one zone, and none in ours."""
        self._surplus: dict[Root, None] = {}
        """The roots of which another holder should give its copy up."""
        self._candidates: list[Root] = []
        self._moves: list[Root] = []
        self._search_at = self._paused_until = 0.0
        self._search_pause = PAUSE_SECONDS
        self.deadline = NEVER

    def consider(self, root: Root) -> None:
        """Call it for a root that has enough copies, and none here."""
        machines = self._machines
        could_help = machines.has_shared_zones and not root.held & machines.zones[machines.own.zone]
        if could_help and not root.claimed and self._view.placement.lacks_a_zone(root):
            self._crowded[root] = None
            self.wake()
        else:
            self._crowded.pop(root, None)

    def note_surplus(self, root: Root) -> None:
        """Who is fullest changes without any news of the root, so it is looked at again
        when a load has changed."""
        self._surplus[root] = None

    def wake(self) -> None:
        """Some machine's load has changed."""
        if self.deadline > (soon := self._view.clock.now + PAUSE_SECONDS):
            self.deadline = soon

    def search_again(self) -> None:
        """The holders have changed, so a search that found nothing may now find something."""
        self._search_at, self._search_pause, self._candidates = 0.0, PAUSE_SECONDS, []
        self.wake()

    def pause(self) -> None:
        """A fetch has failed. Moves would probably fail too, and they can wait."""
        self._paused_until = self._view.clock.now + FAILURE_PAUSE_SECONDS

    def step(self) -> None:
        view, machines = self._view, self._machines
        if view.clock.now < self.deadline:
            return
        self.deadline = NEVER
        view.roots.touch(self._surplus)
        self._surplus = {}
        if not (machines.steady & machines.offering & OWN_BIT) or machines.is_minority:
            return
        if view.clock.now < self._paused_until:
            self.deadline = self._paused_until
            return
        if self._moves:
            # A move that has just ended has not lowered its giver's load yet.
            self._moves = [root for root in self._moves if root.claimed & OWN_BIT]
            if not self._moves:
                self.wake()
            return
        self._spread_over_zones()
        if not self._moves:
            self._even_out()

    def _is_movable(self, root: Root) -> bool:
        is_calm = not (root.claimed & self._machines.claiming or root.spare & ~self._machines.lost)
        keepers = root.held & ~self._machines.lost
        if not (is_calm and 0 < root.wanted == keepers.bit_count()):
            return False
        is_new_here = root not in self._view.inventory.copies and not root.failed & OWN_BIT
        is_steady = not keepers & ~self._machines.steady
        return is_new_here and is_steady and bool(self._view.placement.with_room(root, OWN_BIT))

    def _move(self, root: Root) -> None:
        self._jobs.claim(root, is_move=True)
        self._moves.append(root)

    def _spread_over_zones(self) -> None:
        view, steady = self._view, self._machines.steady
        for root in list(self._crowded):
            if not root.wanted or root.whole & OWN_BIT or not view.placement.lacks_a_zone(root):
                del self._crowded[root]
            elif len(self._moves) < MAX_MOVES and self._is_movable(root):
                keepers = root.held & steady
                if next(view.placement.takers(root, keepers, steady & ~root.failed)) is view.own:
                    self._move(root)

    def _even_out(self) -> None:
        view, own, now = self._view, self._view.own, self._view.clock.now
        holders = list(self._machines.each(self._machines.steady & self._machines.offering))
        fullest = max(it.fill for it in holders)
        if own.fill * IMBALANCE >= fullest:
            self._candidates = []
            return
        if not self._candidates:
            if now < self._search_at:
                self.deadline = self._search_at
                return
            givers = sum(it.bit for it in holders if it.fill > own.fill * IMBALANCE)
            self._candidates = [root for root in view.roots.by_key.values() if root.held & givers]
            view.random.shuffle(self._candidates)
            self._search_at = now + self._search_pause
            self._search_pause = min(2 * self._search_pause, MAX_PAUSE_SECONDS)
        takers = sum(it.fill * IMBALANCE < fullest for it in holders)
        given: dict[KnownMachine, int] = {}
        for _ in range(min(ROOTS_PER_STEP, len(self._candidates))):
            if len(self._moves) >= max(1, MAX_MOVES // takers):
                break
            if self._is_movable(root := self._candidates.pop()):
                self._move_if_it_helps(root, given)
        if self._moves:
            self._search_at, self._search_pause = 0.0, PAUSE_SECONDS
        else:
            self.wake()

    def _move_if_it_helps(self, root: Root, given: dict[KnownMachine, int]) -> None:
        """`given` has the bytes that each machine gives up for the moves of this batch."""
        own, size = self._view.own, root.size
        keepers = root.held & self._machines.steady | OWN_BIT
        giver = self._view.placement.first_to_leave(root, keepers)
        if giver is own or not giver.offer.size:
            return
        giver_fill = (giver.load - given.get(giver, 0)) / giver.offer.size
        fill_after = (own.load + size) / own.offer.size
        if own.fill * IMBALANCE < giver_fill and fill_after * MIN_GAIN < giver_fill:
            given[giver] = given.get(giver, 0) + size
            self._move(root)
