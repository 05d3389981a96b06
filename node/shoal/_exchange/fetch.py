"""Gets many blocks at once, from the store or else the network, within a share of memory.

The caller `add`s CIDs and `take`s results. An *ordered* fetch gives results in the order of adding.
An *unordered* one gives them as they are ready, so its scheduler can ask for rare blocks first.
`shoal_protocol.bitswap.client` defines want, ask and scheduler.

The life of an item
-------------------

                                    +--> READING --------------+
    add --> UNLOCATED --> LOCATED --+       |                  +--> DONE --> take
                                    |       v                  |
                                    +--> WANTED --> ARRIVED ---+

Step                  Cause
--------------------  -------------------------------------------------------------------------
UNLOCATED -> LOCATED  The store says whether it has the block. Items are looked up in batches.
LOCATED -> READING    The item is *launched*: its turn has come, and it fits in the memory share.
LOCATED -> WANTED     The same, for a block that the store lacks. The first one opens a scheduler.
READING -> DONE       The store returns the data, or the caller did not ask for the data.
READING -> WANTED     The stored block was corrupt, or has been evicted.
WANTED -> ARRIVED     The block comes from a peer, or from another fetch that is storing it.
ARRIVED -> DONE       The session has stored the block, or has chosen not to.
WANTED -> retried     The block turns up in the store, or arrives when there is no memory for it.
                      An ordered fetch launches the item again, from `_to_relaunch`. In an
                      unordered fetch it becomes UNLOCATED.

The states are the collections `_unlocated`, `_located`, `_wanted` and `_arrived`. Two background
jobs move the items: `_look_up` locates, launches and reads, and `_store_arrivals` stores.

Invariants
----------

- A fetched block cannot be taken until `SessionState.keep` has returned for it.
- `_memory.held` is the sum of `held` over the items not yet taken, plus `_taken_bytes`.
- Lack of memory never stops a fetch. One block always fits when nothing is held, and the block
  that an ordered fetch must give next is never dropped.
- The timeout is checked only while the caller waits and no job runs, so a slow caller or a slow
  disk does not by itself make a fetch fail.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from itertools import islice
from typing import Any, Self, TypeAlias

from shoal._exchange.session_state import SessionState
from shoal._runtime import Tasks
from shoal._runtime.memory import MAX_SHARE_BYTES, MemoryShare
from shoal_protocol import Buffer
from shoal_protocol.bitswap.scheduler import Scheduler
from shoal_protocol.formats import MAX_BLOCK_BYTES, Block, Cid

LOOKUP_BATCH = 512
MAX_LAUNCHED = 4096
BATCH_BYTES = 4 * 1024 * 1024
"""How much is read from the store ahead of the caller, and handed over at a time."""
GUESSED_BYTES = 256 * 1024
BATCH_PAUSES = 3
BATCH_PAUSE_SECONDS = 0.002
SLACK_BYTES = 8 * 1024 * 1024
"""How far arriving blocks may exceed the memory share. Beyond that they are dropped, and fetched
again later."""

Job: TypeAlias = Callable[[], Coroutine[Any, Any, None]]


class FetchJobs:
    """A fetch's background tasks, and its caller's wait for them.

    A job that is running is not started again. After the first failure no job starts, and `wait`
    raises that failure.
    """

    def __init__(self, tasks: Tasks) -> None:
        self.waiting_since = 0.0
        self._tasks = tasks
        self._running: dict[Job, asyncio.Task[None]] = {}
        self._waiter: asyncio.Future[None] | None = None
        self._error: Exception | None = None

    @property
    def waits_for_network(self) -> bool:
        """Whether the caller waits while no job runs, so that only the network can help."""
        return self._waiter is not None and not self._waiter.done() and not self._running

    def start(self, job: Job) -> None:
        if job not in self._running and not self._error:
            self._running[job] = self._tasks.spawn(self._run(job))

    async def wait(self) -> None:
        if self._error:
            raise self._error
        loop = asyncio.get_running_loop()
        self._waiter, self.waiting_since = loop.create_future(), loop.time()
        await self._waiter

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def fail(self, error: Exception) -> None:
        self._error = self._error or error
        self.wake()

    def cancel(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def _run(self, job: Job) -> None:
        try:
            await job()
        except Exception as error:  # noqa: BLE001 - `wait` raises it to the caller.
            self.fail(error)
        finally:
            del self._running[job]


class Item:
    """One block that the caller added. `held` is the bytes it counts against the memory share."""

    __slots__ = ("cid", "data", "done", "held", "number", "read", "size", "stored", "tag")

    def __init__(self, cid: Cid, tag: Any, size: int | None, read: bool, number: int) -> None:
        self.cid, self.tag, self.size, self.read, self.number = cid, tag, size, read, number
        self.data: Buffer | None = None
        self.stored = self.done = False
        self.held = 0


class Fetch:
    def __init__(self, session: SessionState, *, ordered: bool) -> None:
        self._session = session
        self._exchange = session.exchange
        self._ordered = ordered
        self._memory = MemoryShare(self._exchange.budget)
        self._desired_bytes = 2 * BATCH_BYTES if ordered else MAX_SHARE_BYTES
        """The memory to ask for. An ordered fetch asks for more each time that its caller has had
        to wait for the network."""
        self._jobs = FetchJobs(session.tasks)
        self._scheduler: Scheduler | None = None
        self._past_first_block = False

        self._untaken = self._launched = self._read_bytes = 0
        self._taken_bytes = 0
        """The size of the last results taken. They count as held until the next `take`."""
        self._unlocated: deque[Item] = deque()
        self._located: deque[Item] = deque()
        self._to_relaunch: list[Item] = []
        """Only in an ordered fetch: items to launch again, before any new item."""
        self._wanted: dict[bytes, list[Item]] = {}
        self._arrived: list[tuple[Block, list[Item]]] = []
        self._results: deque[Item] = deque()
        """Every launched item if the fetch is ordered. Otherwise, the items that are done."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._jobs.cancel()
        if self._scheduler:
            self._exchange.unregister(self._scheduler)
        for block, _items in self._arrived:
            self._exchange.storing.pop(block.cid.multihash, None)
        self._memory.close()

    def __len__(self) -> int:
        return self._untaken

    def add(self, cid: Cid, tag: Any = None, size: int | None = None, read: bool = True) -> None:
        """`size` is a hint. If not `read`, a missing block is fetched, but its data is None."""
        size = size if size is None else min(size, MAX_BLOCK_BYTES)
        self._unlocated.append(Item(cid, tag, size, read, self._session.number_block(cid)))
        self._untaken += 1

    async def take(self) -> list[tuple[Any, Cid, Buffer | None]]:
        """Wait for results, each a tag, a CID and data. Returns none only if all have been taken.

        Raises NotFound or Stalled if the timeout passes without a result.
        """
        self._memory.held -= self._taken_bytes
        self._taken_bytes, waited_for_network = 0, False
        while not (self._results and self._results[0].done):
            if not self._untaken:
                return []
            self._advance()
            waited_for_network = waited_for_network or bool(self._wanted)
            await self._jobs.wait()
        taken, size = [], 0
        while self._results and self._results[0].done and size < BATCH_BYTES:
            item = self._results.popleft()
            taken.append((item.tag, item.cid, item.data))
            size += item.held
            if item.stored:
                self._read_bytes -= item.held
        self._untaken -= len(taken)
        self._launched -= len(taken)
        self._taken_bytes = size
        if waited_for_network:
            self._desired_bytes += size
        self._advance()
        return taken

    # The exchange calls these.

    def on_block(self, block: Block, source: str | None) -> None:
        """A wanted block has arrived. `source` is None if another fetch received it."""
        items, size = self._wanted.pop(block.cid.multihash), len(block.data)
        self._session.on_block(block, source, [item.number for item in items])
        for item in items:
            item.size = size
        held = self._memory.held + size - items[0].held
        if source and held > self._memory.limit + SLACK_BYTES and not self._is_next(items[0]):
            # There is no memory for the block: its size hint was wrong, or other fetches ask for
            # it sooner than our caller can read it. A block with no `source` is never dropped: it
            # is in memory anyway, and a retry would find it in `storing` again at once.
            self._retry(items)
            return
        self._hold(items[0], size)
        self._exchange.storing[block.cid.multihash] = block
        self._arrived.append((Block(items[0].cid, block.data), items))
        self._jobs.start(self._store_arrivals)
        self._limit_asks()

    def on_found_locally(self, cid: Cid) -> None:
        """A wanted block was added to the store by other means. Look it up there again."""
        self._retry(self._wanted.pop(cid.multihash))

    def on_tick(self, now: float) -> None:
        """If the caller waits for the network, claim any freed memory and check the timeout."""
        if self._scheduler and self._jobs.waits_for_network:
            self._advance()
            if error := self._session.check_timeout(self._scheduler, self._jobs.waiting_since, now):
                self.fail(error)

    def extend_timeout(self, seconds: float, now: float) -> None:
        """The process was briefly suspended. Leave those `seconds` out of the timeout."""
        if self._scheduler:
            quiet_since = self._session.quiet_since(self._scheduler, self._jobs.waiting_since)
            self._jobs.waiting_since = min(now, quiet_since + seconds)

    def restart_timeout(self, at: float) -> None:
        """The process was suspended for long. Start the session's timeout again at time `at`."""
        self._session.resumes_at = at

    def fail(self, error: Exception) -> None:
        """End the fetch: `take` raises `error` instead of waiting."""
        self._jobs.fail(error)

    # From the store.

    def _advance(self) -> None:
        """Resize the memory share, and start on the items that now fit."""
        needed = self._untaken * MAX_BLOCK_BYTES + self._taken_bytes
        useful = 3 * BATCH_BYTES + (self._scheduler.window if self._scheduler else 0)
        self._memory.resize(min(self._desired_bytes, useful, needed))
        self._limit_asks()
        if self._has_work():
            self._jobs.start(self._look_up)

    def _has_work(self) -> bool:
        if self._to_relaunch:
            return self._may_relaunch(self._to_relaunch[0])
        return self._may_launch(self._located[0]) if self._located else bool(self._unlocated)

    def _may_relaunch(self, item: Item) -> bool:
        return self._is_next(item) or self._memory.fits(self._cost(item))

    def _is_next(self, item: Item) -> bool:
        return self._ordered and self._results[0] is item

    def _may_launch(self, item: Item) -> bool:
        if self._launched >= MAX_LAUNCHED or (item.stored and self._read_bytes >= BATCH_BYTES):
            return False
        cost = self._cost(item)
        return not cost or self._memory.fits(cost)

    def _cost(self, item: Item) -> int:
        """The memory to hold for an item when it is launched.

        An unordered fetch holds none for a missing block: `_limit_asks` bounds those instead.
        """
        needs_memory = item.read if item.stored else self._ordered
        if not needs_memory:
            return 0
        if item.size is not None:
            return item.size
        return self._scheduler.usual_size if self._scheduler else GUESSED_BYTES

    async def _look_up(self) -> None:
        while self._has_work():
            if not self._located and self._unlocated:
                batch = list(islice(self._unlocated, LOOKUP_BATCH))
                await self._locate(batch)
                self._located += (self._unlocated.popleft() for _ in batch)
            await self._launch(self._launchable())

    async def _locate(self, items: list[Item]) -> None:
        sizes = await self._session.locate([item.cid for item in items])
        for item, size in zip(items, sizes, strict=True):
            if size is not None:
                item.stored, item.size = True, size

    def _launchable(self) -> list[Item]:
        batch = []
        while self._to_relaunch and self._may_relaunch(self._to_relaunch[0]):
            batch.append(item := self._to_relaunch.pop(0))
            self._hold(item, self._cost(item))
        while not self._to_relaunch and self._located and self._may_launch(self._located[0]):
            batch.append(item := self._located.popleft())
            self._hold(item, self._cost(item))
            if item.stored:
                self._read_bytes += item.held
            self._launched += 1
            if self._ordered:
                self._results.append(item)
        return batch

    async def _launch(self, items: list[Item]) -> None:
        to_recheck = []
        for item in items:
            if item.stored:
                continue
            if self._exchange.client.recently_wanted(item.cid):
                to_recheck.append(item)  # Another fetch may have stored it since the lookup.
            else:
                self._want(item)
        if to_recheck:
            await self._locate(to_recheck)
            for item in to_recheck:
                if item.stored:
                    self._read_bytes += item.held
                else:
                    self._want(item)
        await self._read([item for item in items if item.stored])

    async def _read(self, items: list[Item]) -> None:
        reads = [item for item in items if item.read]
        found = await self._exchange.store.read([item.cid for item in reads]) if reads else []
        for item, data in zip(reads, found, strict=True):
            item.data = data
        for item in items:
            if item.read and item.data is None:  # It was corrupt, or has been evicted.
                self._read_bytes -= item.held
                item.stored = False
                self._want(item)
            else:
                self._session.set_source(item.number, "local")
                self._finish(item)

    # From the network.

    def _want(self, item: Item) -> None:
        if self._scheduler is None:
            self._scheduler = self._session.open_scheduler(item.cid, ordered=self._ordered)
            self._exchange.register(self._scheduler, self)
            self._limit_asks()
        self._session.require_fetchable(item.cid)
        self._wanted.setdefault(item.cid.multihash, []).append(item)
        storing = self._exchange.storing.get(item.cid.multihash)
        if storing and item.cid.multihash not in self._exchange.client.wants:
            self.on_block(storing, None)
        else:
            self._exchange.client.want(self._scheduler, item.cid, item.size)
            self._exchange.poll_soon()

    def _retry(self, items: list[Item]) -> None:
        for item in items:
            self._hold(item, 0)
        if self._ordered:
            self._to_relaunch = sorted(self._to_relaunch + items, key=lambda item: item.number)
        else:
            self._launched -= len(items)
            self._unlocated += items
        self._advance()

    def _limit_asks(self) -> None:
        """Tell the scheduler how many bytes it may have in flight."""
        if scheduler := self._scheduler:
            # An ordered fetch has held memory for each want already. An unordered one that holds
            # nothing gets at least one byte, which is enough to ask for one block.
            least = 0 if self._memory.held else 1
            room = MAX_SHARE_BYTES if self._ordered else max(self._memory.free, least)
            if self._exchange.client.limit_asks(scheduler, room):
                self._exchange.poll_soon()

    async def _wait_for_batch(self) -> None:
        """Let a few more blocks arrive: a write costs much the same for one as for several."""
        for _ in range(BATCH_PAUSES):
            if not self._wanted or sum(len(it.data) for it, _ in self._arrived) >= BATCH_BYTES:
                return
            await asyncio.sleep(BATCH_PAUSE_SECONDS)

    async def _store_arrivals(self) -> None:
        while self._arrived:
            # The first block is stored at once, so that the first result comes quickly.
            if self._past_first_block:
                await self._wait_for_batch()
            self._past_first_block = True
            batch = self._arrived[:]
            await self._session.keep([block for block, _ in batch])
            del self._arrived[: len(batch)]
            for block, items in batch:
                self._exchange.storing.pop(block.cid.multihash, None)
                for item in items:
                    item.data = block.data if item.read else None
                    self._finish(item)
                if not any(item.read for item in items):
                    self._hold(items[0], 0)
            self._limit_asks()

    # For both the store and the network.

    def _hold(self, item: Item, size: int) -> None:
        self._memory.held += size - item.held
        item.held = size

    def _finish(self, item: Item) -> None:
        item.done = True
        if not self._ordered:
            self._results.append(item)
        if self._results[0].done:
            self._jobs.wake()
