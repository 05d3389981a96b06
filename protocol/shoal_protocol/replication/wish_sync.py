"""Keeps this replica's wishes equal to its peers'.

The author of a change sends it to every linked peer at once. Whoever missed it finds out from a
peer's status, which has the digest and the weight of that peer's set. Of two that differ, the
lighter pulls from the other, and then tells all its peers its new status:

    -> GroupDigests
    <- BucketDigests    of the groups that differ
    -> KnownWishes      the IDs in some of the buckets that differ     } until no bucket
    <- WishChanges      what those lists lack                          } is left

It pulls from one peer at a time. So the cost follows what it missed, not the size of the set, nor
the number of peers.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.messages import (
    BucketDigests,
    GroupDigests,
    HolderStatus,
    KnownWishes,
    WishChanges,
)
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.replication.wishes import FANOUT, Wish
from shoal_protocol.wire import PeerId

PUSH_SECONDS = 1.0
"""A peer may mention a change whose push is still on its way here. It gets so long to arrive."""
ANSWER_SECONDS = 30.0
MAX_BUCKETS_PER_REQUEST = 128
MAX_IDS_PER_MESSAGE = 32_000
MAX_WISHES_PER_MESSAGE = 2_000


@dataclass
class _Pull:
    peer: PeerId
    is_first: bool
    """Whether the link is new. Until the pull ends, this replica may be far behind."""
    deadline: float
    digests: tuple[int, int]
    buckets: deque[int] = field(default_factory=deque)


class WishSync:
    def __init__(self, view: SwarmView, on_pulled: Callable[[], None]) -> None:
        self._view, self._wishes, self._on_pulled = view, view.roots.wishes, on_pulled
        self._ahead: dict[PeerId, tuple[HolderStatus, float, bool]] = {}
        """The peers to pull from: the status of each, when to pull, and whether its link is new."""
        self._pull: _Pull | None = None
        self._fruitless: dict[PeerId, tuple[int, int]] = {}
        """Our digest and the peer's at the last pull. If that changed neither, as when a limit
        has been reached, another would bring nothing either."""
        self.deadline = NEVER

    @property
    def is_busy(self) -> bool:
        return bool(self._pull or self._ahead)

    @property
    def is_catching_up(self) -> bool:
        if self._pull and self._pull.is_first:
            return True
        return any(is_first for _, _, is_first in self._ahead.values())

    def apply(self, wishes: Sequence[Wish], withdrawn: Sequence[int]) -> None:
        view, inventory, table = self._view, self._view.inventory, self._view.roots
        ending = filter(None, map(self._wishes.get, withdrawn))
        series = dict.fromkeys(it.series for it in (*wishes, *ending) if it.series)
        newest = [table.newest_version(each) for each in series]
        for root in filter(None, [*map(table.add, wishes), *map(table.withdraw, withdrawn)]):
            if (copy := inventory.copies.get(root)) is None:
                continue
            if bool(root.wanted) != (copy.withdrawn_at is None):
                with inventory.changing(copy):
                    copy.withdrawn_at = None if root.wanted else view.clock.awake
            if root.series and root.series != copy.series:
                inventory.move_to_series(copy, root.series)
        # Whether a version is superseded changes without any change to its own wish.
        newest += map(table.newest_version, series)
        table.touch(table.by_key[wish.root] for wish in newest if wish)

    def change(self, wishes: Sequence[Wish], withdrawn: Sequence[int]) -> None:
        """Make a change of our own."""
        self.apply(wishes, withdrawn)
        peers = self._view.peers(-1)
        for start in range(0, max(len(wishes), len(withdrawn)), MAX_WISHES_PER_MESSAGE):
            page = slice(start, start + MAX_WISHES_PER_MESSAGE)
            self._view.send(peers, WishChanges(wishes[page], withdrawn[page]))

    # Pulling

    def on_status(self, peer: PeerId, status: HolderStatus, *, is_first: bool) -> None:
        known = self._ahead.get(peer)
        if not self._is_ahead(peer, status):
            self._ahead.pop(peer, None)
        elif known:
            self._ahead[peer] = status, *known[1:]
        else:
            due = self._view.clock.now + (0.0 if is_first else PUSH_SECONDS)
            self._ahead[peer] = status, due, is_first
            self.deadline = min(self.deadline, due)

    def on_unlinked(self, peer: PeerId) -> None:
        self._ahead.pop(peer, None)
        self._fruitless.pop(peer, None)
        if self._pull and self._pull.peer == peer:
            self._end_pull()

    def step(self) -> None:
        now = self._view.clock.now
        if self._pull and now >= self._pull.deadline:
            self._end_pull()
        for peer, (status, due, is_first) in list(self._ahead.items()):
            if not self._is_ahead(peer, status):
                del self._ahead[peer]
            elif due <= now and not self._pull:
                del self._ahead[peer]
                digests = self._wishes.digest, status.wish_digest
                self._pull = _Pull(peer, is_first, now + ANSWER_SECONDS, digests)
                self._view.send([peer], GroupDigests(list(self._wishes.group_digests)))
        dues = (due for _, due, _ in self._ahead.values())
        self.deadline = self._pull.deadline if self._pull else min(dues, default=NEVER)

    def _is_ahead(self, peer: PeerId, status: HolderStatus) -> bool:
        ours, theirs = self._wishes.digest, status.wish_digest
        is_new = ours != theirs and self._fruitless.get(peer) != (ours, theirs)
        return is_new and status.wish_weight >= self._wishes.weight

    def on_bucket_digests(self, peer: PeerId, message: BucketDigests) -> None:
        if (pull := self._pull) and pull.peer == peer and not pull.buckets:
            ours = self._wishes.bucket_digests
            for group, digests in message.groups:
                numbered = enumerate(digests, group * FANOUT)
                pull.buckets.extend(n for n, digest in numbered if digest not in (0, ours[n]))
            self._ask_for_more(pull)

    def on_changes(self, peer: PeerId, message: WishChanges) -> None:
        self.apply(message.wishes, message.withdrawn)
        if message.answered and (pull := self._pull) and pull.peer == peer:
            for _ in range(min(message.answered, len(pull.buckets))):
                pull.buckets.popleft()
            self._ask_for_more(pull)

    def _ask_for_more(self, pull: _Pull) -> None:
        if not pull.buckets:
            self._fruitless[pull.peer] = pull.digests
            self._end_pull()
            return
        listed: list[tuple[int, list[int], list[int]]] = []
        ids = 0
        for bucket in pull.buckets:
            standing = [wish.id for wish in self._wishes.standing_in(bucket)]
            listed.append((bucket, standing, withdrawn := list(self._wishes.withdrawn_in(bucket))))
            ids += len(standing) + len(withdrawn)
            if len(listed) >= MAX_BUCKETS_PER_REQUEST or ids >= MAX_IDS_PER_MESSAGE:
                break
        pull.deadline = self._view.clock.now + ANSWER_SECONDS
        self._view.send([pull.peer], KnownWishes(listed))

    def _end_pull(self) -> None:
        self._pull, self.deadline = None, self._view.clock.now
        self._on_pulled()

    # Answering

    def on_group_digests(self, peer: PeerId, message: GroupDigests) -> None:
        wishes = self._wishes
        differing = [n for n, it in enumerate(message.digests) if it != wishes.group_digests[n]]
        groups = [(n, wishes.bucket_digests[n * FANOUT : (n + 1) * FANOUT]) for n in differing]
        self._view.send([peer], BucketDigests(groups))

    def on_known(self, peer: PeerId, message: KnownWishes) -> None:
        wishes: list[Wish] = []
        withdrawn: list[int] = []
        answered = 0
        for bucket, their_standing, their_withdrawn in message.buckets:
            gone = set(their_withdrawn)
            known = gone.union(their_standing)
            wishes += [it for it in self._wishes.standing_in(bucket) if it.id not in known]
            withdrawn += [it for it in self._wishes.withdrawn_in(bucket) if it not in gone]
            answered += 1
            if len(wishes) >= MAX_WISHES_PER_MESSAGE or len(withdrawn) >= MAX_IDS_PER_MESSAGE:
                break
        self._view.send([peer], WishChanges(wishes, withdrawn, answered))
