"""The blocks of one fetch: which to look up, read, want or store next, within a limit on memory.

This module does no I/O. Its driver, `shoal._exchange.fetch`, asks it what to do next, does that
with the store or the `BitswapClient`, and reports back. `client.py` defines the terms.

The caller `add`s items and `take`s results. An *ordered* queue gives them in the order of adding.
An *unordered* one gives them as they are ready, so its scheduler can ask for rare blocks first.

The life of an item
-------------------

                                    +--> READING --------------+
    add --> UNLOCATED --> LOCATED --+       |                  +--> DONE --> take
                                    |       v                  |
                                    +--> WANTED --> ARRIVED ---+

Step                  Method        Cause
--------------------  ------------  -----------------------------------------------------------
UNLOCATED -> LOCATED  `on_located`  The store says whether it has the block.
LOCATED -> READING    `launch`      Its turn has come, and it fits in the memory limit.
LOCATED -> WANTED     `launch`,     The same, for a block that the store lacks.
                      then `want`
READING -> DONE       `on_read`     The store returns the data, or the caller did not ask for it.
READING -> WANTED     `on_read`,    The stored block was corrupt, or has been evicted.
                      then `want`
WANTED -> ARRIVED     `on_block`    The block comes from a peer, or from another fetch.
ARRIVED -> DONE       `on_stored`   The driver has stored the block, or has chosen not to.
WANTED -> retried     `retry`       The block turns up in the store, or arrives when there is no
                                    memory for it. An ordered queue launches the item again, before
                                    any new one. In an unordered queue it becomes UNLOCATED.

Invariants
----------

- A fetched block cannot be taken before `on_stored`.
- `held` is the sum of `held` over the items not yet taken, plus the size of the last results.
- Lack of memory never stops a fetch. One block always fits when nothing is held, and the block
  that an ordered queue must give next is never dropped.
"""

from collections import deque
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from shoal_protocol import Buffer
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid

LOOKUP_BATCH = 512
MAX_LAUNCHED = 4096
BATCH_BYTES = 4 * 1024 * 1024
"""How much is read from the store at a time, stored at a time, and taken at a time."""
READ_AHEAD_BYTES = 2 * BATCH_BYTES
GUESSED_BYTES = 256 * 1024
SLACK_BYTES = 8 * 1024 * 1024
"""How far arriving blocks may exceed the memory limit. Beyond that they are dropped, and fetched
again later."""
UNLIMITED = 1 << 62


class Item:
    """One block that the caller added. `held` is the bytes it counts against the memory limit."""

    __slots__ = ("cid", "data", "done", "held", "number", "read", "size", "stored", "tag")

    def __init__(self, cid: Cid, tag: Any, size: int | None, read: bool, number: int) -> None:
        self.cid, self.tag, self.size, self.read, self.number = cid, tag, size, read, number
        self.data: Buffer | None = None
        self.stored = self.done = False
        self.held = 0


class FetchQueue:
    def __init__(self, *, ordered: bool) -> None:
        self.limit = 0
        """The memory that it may hold. The driver sets this, after asking `useful_bytes`."""
        self.held = 0
        self.untaken = 0
        self.usual_size = GUESSED_BYTES
        """What a block of unknown size is taken to cost."""
        self._ordered = ordered
        self._desired_bytes = READ_AHEAD_BYTES + BATCH_BYTES if ordered else UNLIMITED
        """An ordered queue asks for more each time that its caller has waited for the network."""
        self._launched = self._read_bytes = self._arrived_bytes = self._taken_bytes = 0
        self._unlocated: deque[Item] = deque()
        self._located: deque[Item] = deque()
        self._to_relaunch: list[Item] = []
        self._wanted: dict[bytes, list[Item]] = {}
        self._arrived: list[tuple[Block, list[Item]]] = []
        self._results: deque[Item] = deque()
        """Every launched item if the queue is ordered. Otherwise, the items that are done."""

    # For the caller.

    def add(self, cid: Cid, tag: Any, size: int | None, read: bool, number: int) -> None:
        """`size` is a hint. `number` must be larger than any before it."""
        hint = size if size is None or size < MAX_BLOCK_BYTES else MAX_BLOCK_BYTES
        self._unlocated.append(Item(cid, tag, hint, read, number))
        self.untaken += 1

    @property
    def has_results(self) -> bool:
        return bool(self._results) and self._results[0].done

    def release_taken(self) -> None:
        """The caller has finished with the last results."""
        self.held -= self._taken_bytes
        self._taken_bytes = 0

    def take(self, *, waited_for_network: bool) -> list[tuple[Any, Cid, Buffer | None]]:
        taken, size, results = [], 0, self._results
        while results and results[0].done and size < BATCH_BYTES:
            item = results.popleft()
            taken.append((item.tag, item.cid, item.data))
            size += item.held
            if item.stored:
                self._read_bytes -= item.held
        self.untaken -= len(taken)
        self._launched -= len(taken)
        self._taken_bytes += size
        if waited_for_network:
            self._desired_bytes += size
        return taken

    # Memory.

    def useful_bytes(self, window: int) -> int:
        """The memory to ask for, if `window` bytes in flight would keep every source busy."""
        needed = self.untaken * MAX_BLOCK_BYTES + self._taken_bytes
        return min(self._desired_bytes, 3 * BATCH_BYTES + window, needed)

    @property
    def max_asked_bytes(self) -> int:
        """How many bytes its scheduler may have in flight."""
        if self._ordered:
            return UNLIMITED  # Memory is held for each want already.
        enough_for_one_ask = 0 if self.held else 1
        return max(self.limit - self.held, enough_for_one_ask)

    # From the store.

    @property
    def has_work(self) -> bool:
        """Whether `to_locate` or `launch` would give any item."""
        if self._to_relaunch:
            return self._may_relaunch(self._to_relaunch[0])
        if self._located:
            return self._may_launch(self._located[0], self._cost(self._located[0]))
        return bool(self._unlocated)

    def to_locate(self) -> list[Item]:
        """The items to look up in the store now. Pass them to `on_located` before asking again."""
        return [] if self._located else list(islice(self._unlocated, LOOKUP_BATCH))

    def on_located(self, items: Sequence[Item], sizes: Iterable[int | None]) -> None:
        for item, size in zip(items, sizes, strict=True):
            if size is not None:
                item.stored, item.size = True, size
            self._located.append(self._unlocated.popleft())

    def launch(self) -> list[Item]:
        """The items whose turn has come. Read each one that is `stored`, and `want` the others."""
        batch = []
        while self._to_relaunch and self._may_relaunch(self._to_relaunch[0]):
            batch.append(item := self._to_relaunch.pop(0))
            self._hold(item, self._cost(item))
        enough = self._read_bytes + BATCH_BYTES
        while self._located and not self._to_relaunch and self._read_bytes < enough:
            item = self._located[0]
            if not self._may_launch(item, cost := self._cost(item)):
                break
            batch.append(self._located.popleft())
            if cost:
                self._hold(item, cost)
                self._read_bytes += cost if item.stored else 0
            self._launched += 1
            if self._ordered:
                self._results.append(item)
        return batch

    def on_found(self, item: Item, size: int) -> None:
        """A launched item that was missing is in the store after all, so read it."""
        item.stored, item.size = True, size
        self._read_bytes += item.held

    def on_read(self, item: Item, data: Buffer | None) -> bool:
        """Returns False if the block could not be read after all, so that it must be wanted."""
        if item.read and data is None:
            self._read_bytes -= item.held
            item.stored = False
            return False
        self._finish(item, data)
        return True

    # From the network.

    @property
    def awaits_network(self) -> bool:
        return bool(self._wanted)

    def want(self, item: Item) -> None:
        self._wanted.setdefault(item.cid.multihash, []).append(item)

    def on_block(self, block: Block, *, droppable: bool) -> tuple[list[Item], bool]:
        """Returns the items that wanted it, and whether it is kept. If not, they are retried.

        There may be no memory for a block if its size hint was wrong, or if other fetches ask for
        it sooner than our caller can read it.
        """
        items, size = self._wanted.pop(block.cid.multihash), len(block.data)
        for item in items:
            item.size = size
        first = items[0]
        too_much = self.held + size - first.held > self.limit + SLACK_BYTES
        if too_much and droppable and not self._is_next(first):
            self._retry(items)
            return items, False
        self._hold(first, size)
        self._arrived.append((Block(first.cid, block.data), items))
        self._arrived_bytes += size
        return items, True

    def retry(self, cid: Cid) -> None:
        """A wanted block is in the store now."""
        self._retry(self._wanted.pop(cid.multihash))

    @property
    def has_arrivals(self) -> bool:
        return bool(self._arrived)

    @property
    def expects_fuller_batch(self) -> bool:
        """Whether a short wait may save a write, which costs much the same for several blocks."""
        return bool(self._wanted) and self._arrived_bytes < BATCH_BYTES

    def arrivals(self) -> list[Block]:
        """The blocks to store."""
        return [block for block, _ in self._arrived]

    def on_stored(self, count: int) -> None:
        """The first `count` of the `arrivals` are stored."""
        for (_, data), items in self._arrived[:count]:
            self._arrived_bytes -= len(data)
            is_read = False
            for item in items:
                self._finish(item, data if item.read else None)
                is_read |= item.read
            if not is_read:
                self._hold(items[0], 0)
        del self._arrived[:count]

    def _retry(self, items: list[Item]) -> None:
        for item in items:
            self._hold(item, 0)
        if self._ordered:
            self._to_relaunch = sorted(self._to_relaunch + items, key=lambda item: item.number)
        else:
            self._launched -= len(items)
            self._unlocated += items

    def _may_relaunch(self, item: Item) -> bool:
        return self._is_next(item) or self._fits(self._cost(item))

    def _may_launch(self, item: Item, cost: int) -> bool:
        if self._launched >= MAX_LAUNCHED or (item.stored and self._read_bytes >= READ_AHEAD_BYTES):
            return False
        return not cost or self._fits(cost)

    def _is_next(self, item: Item) -> bool:
        return self._ordered and self._results[0] is item

    def _fits(self, size: int) -> bool:
        return not self.held or self.held + size <= self.limit

    def _cost(self, item: Item) -> int:
        """The memory to hold for an item when it is launched.

        An unordered queue holds none for a missing block: `max_asked_bytes` bounds those instead.
        """
        needs_memory = item.read if item.stored else self._ordered
        if not needs_memory:
            return 0
        return self.usual_size if item.size is None else item.size

    def _hold(self, item: Item, size: int) -> None:
        self.held += size - item.held
        item.held = size

    def _finish(self, item: Item, data: Buffer | None) -> None:
        item.data, item.done = data, True
        if not self._ordered:
            self._results.append(item)
