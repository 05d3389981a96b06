"""Many blocks at once, from the store or else the network, within a share of memory.

An item is looked up in the index, launched (read, or wanted from peers), and taken. A fetched
block is stored before it can be taken.

    add -> _unknown -> _known -> read from the store --------> _results -> take
                              -> _wanted -> _arrived, stored ->
"""

import asyncio
from collections import deque
from collections.abc import Callable, Coroutine
from itertools import islice
from operator import attrgetter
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
GATHER_PAUSES = 3
GATHER_PAUSE_SECONDS = 0.002
SLACK_BYTES = 8 * 1024 * 1024
"""How far arrivals may overrun the allowance before they are dropped, to be fetched later."""

Job: TypeAlias = Callable[[], Coroutine[Any, Any, None]]


class FetchJobs:
    """Each job runs once at a time. After the first failure none starts, and `wait` raises it."""

    def __init__(self, tasks: Tasks) -> None:
        self.waiting_since = 0.0
        self._tasks = tasks
        self._running: dict[Job, asyncio.Task[None]] = {}
        self._waiter: asyncio.Future[None] | None = None
        self._error: Exception | None = None

    @property
    def is_stalled(self) -> bool:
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
    __slots__ = ("cid", "data", "done", "held", "place", "read", "size", "stored", "tag")

    def __init__(self, cid: Cid, tag: Any, size: int | None, read: bool, place: int) -> None:
        self.cid, self.tag, self.size, self.read, self.place = cid, tag, size, read, place
        self.data: Buffer | None = None
        self.stored = self.done = False
        self.held = 0


class Fetch:
    def __init__(self, session: SessionState, *, ordered: bool) -> None:
        self._session = session
        self._exchange = session.exchange
        self._ordered = ordered
        self._memory = MemoryShare(self._exchange.budget)
        self._wanted_bytes = 2 * BATCH_BYTES if ordered else MAX_SHARE_BYTES
        """A stream reads further ahead only when its reader has had to wait for the network."""
        self._jobs = FetchJobs(session.tasks)
        self._scheduler: Scheduler | None = None
        self._flowing = False

        self._untaken = self._launched = self._read_bytes = 0
        self._lent_bytes = 0
        """Of the last results taken, which count as held until the caller is back for more."""
        self._unknown: deque[Item] = deque()
        self._known: deque[Item] = deque()
        self._again: list[Item] = []
        """In order: launched once, and to be launched again before any other."""
        self._wanted: dict[bytes, list[Item]] = {}
        self._arrived: list[tuple[Block, list[Item]]] = []
        self._results: deque[Item] = deque()
        """In order: all that are launched. Otherwise: those that are done."""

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
        """`size` is a hint. Without `read`, the block is only made sure of, and comes as None."""
        size = size if size is None else min(size, MAX_BLOCK_BYTES)
        self._unknown.append(Item(cid, tag, size, read, self._session.map(cid)))
        self._untaken += 1

    async def take(self) -> list[tuple[Any, Cid, Buffer | None]]:
        """At least one result. Raises NotFound or Stalled when the timeout passes without any."""
        self._memory.held -= self._lent_bytes
        self._lent_bytes, starved = 0, False
        while not (self._results and self._results[0].done):
            if not self._untaken:
                return []
            self._advance()
            starved = starved or bool(self._wanted)
            await self._jobs.wait()
        taken, size = [], 0
        while self._results and self._results[0].done and size < BATCH_BYTES:
            item = self._results.popleft()
            taken.append((item.tag, item.cid, item.data))
            size += item.held
            self._read_bytes -= item.held * item.stored
        self._untaken -= len(taken)
        self._launched -= len(taken)
        self._lent_bytes = size
        self._wanted_bytes += size * starved
        self._advance()
        return taken

    # The exchange calls these.

    def on_block(self, block: Block, source: str | None) -> None:
        """`source` is None where another fetch has brought the block."""
        items, size = self._wanted.pop(block.cid.multihash), len(block.data)
        self._session.on_block(block, source, [item.place for item in items])
        for item in items:
            item.size = size
        held = self._memory.held + size - items[0].held
        if source and held > self._memory.limit + SLACK_BYTES and not self._is_next(items[0]):
            # Its size was misstated, or others fetch faster than our caller reads. A block that
            # another fetch is storing is in memory anyway, and a retry would meet it again at once.
            self._retry(items)
            return
        self._hold(items[0], size)
        self._exchange.storing[block.cid.multihash] = block
        self._arrived.append((Block(items[0].cid, block.data), items))
        self._jobs.start(self._store_arrivals)
        self._set_room()

    def look_again(self, cid: Cid) -> None:
        self._retry(self._wanted.pop(cid.multihash))

    def on_tick(self, now: float) -> None:
        if self._scheduler and self._jobs.is_stalled:
            self._advance()
            if error := self._session.check_timeout(self._scheduler, self._jobs.waiting_since, now):
                self.fail(error)

    def extend_timeout(self, seconds: float, now: float) -> None:
        if self._scheduler:
            quiet_since = self._session.quiet_since(self._scheduler, self._jobs.waiting_since)
            self._jobs.waiting_since = min(now, quiet_since + seconds)

    def restart_timeout(self, at: float) -> None:
        self._session.resumes_at = at

    def fail(self, error: Exception) -> None:
        self._jobs.fail(error)

    # From the store.

    def _advance(self) -> None:
        needed = self._untaken * MAX_BLOCK_BYTES + self._lent_bytes
        useful = 3 * BATCH_BYTES + (self._scheduler.window if self._scheduler else 0)
        self._memory.resize(min(self._wanted_bytes, useful, needed))
        self._set_room()
        if self._has_work():
            self._jobs.start(self._look_up)

    def _has_work(self) -> bool:
        if self._again:
            return self._may_relaunch(self._again[0])
        return self._may_launch(self._known[0]) if self._known else bool(self._unknown)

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
        """In bulk a wanted block takes memory only once it is asked for, which `room` limits."""
        if not (item.read if item.stored else self._ordered):
            return 0
        if item.size is not None:
            return item.size
        return self._scheduler.usual_size if self._scheduler else GUESSED_BYTES

    async def _look_up(self) -> None:
        while self._has_work():
            if not self._known and self._unknown:
                batch = list(islice(self._unknown, LOOKUP_BATCH))
                await self._locate(batch)
                self._known += (self._unknown.popleft() for _ in batch)
            await self._launch(self._launchable())

    async def _locate(self, items: list[Item]) -> None:
        sizes = await self._session.locate([item.cid for item in items])
        for item, size in zip(items, sizes, strict=True):
            if size is not None:
                item.stored, item.size = True, size

    def _launchable(self) -> list[Item]:
        batch = []
        while self._again and self._may_relaunch(self._again[0]):
            batch.append(item := self._again.pop(0))
            self._hold(item, self._cost(item))
        while not self._again and self._known and self._may_launch(self._known[0]):
            batch.append(item := self._known.popleft())
            self._hold(item, self._cost(item))
            self._read_bytes += item.held * item.stored
            self._launched += 1
            if self._ordered:
                self._results.append(item)
        return batch

    async def _launch(self, items: list[Item]) -> None:
        doubtful = []
        for item in items:
            if item.stored:
                continue
            if self._exchange.client.recently_wanted(item.cid):
                doubtful.append(item)  # Another fetch may have stored it since the lookup.
            else:
                self._want(item)
        if doubtful:
            await self._locate(doubtful)
            for item in doubtful:
                self._read_bytes += item.held * item.stored
                if not item.stored:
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
                self._session.on_local(item.place)
                self._finish(item)

    # From the network.

    def _want(self, item: Item) -> None:
        if self._scheduler is None:
            self._scheduler = self._session.open_scheduler(item.cid, ordered=self._ordered)
            self._exchange.register(self._scheduler, self)
            self._set_room()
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
            self._again = sorted(self._again + items, key=attrgetter("place"))
        else:
            self._launched -= len(items)
            self._unknown += items
        self._advance()

    def _set_room(self) -> None:
        if self._scheduler:
            room = max(self._memory.free, not self._memory.held)
            room = MAX_SHARE_BYTES if self._ordered else room
            if room > self._scheduler.room <= self._scheduler.asked_bytes:
                self._exchange.client.to_poll[self._scheduler] = None
                self._exchange.poll_soon()
            self._scheduler.room = room

    async def _gather(self) -> None:
        """Let a few more blocks arrive: a write costs much the same for one as for several."""
        for _ in range(GATHER_PAUSES):
            if not self._wanted or sum(len(it.data) for it, _ in self._arrived) >= BATCH_BYTES:
                return
            await asyncio.sleep(GATHER_PAUSE_SECONDS)

    async def _store_arrivals(self) -> None:
        while self._arrived:
            if self._wanted and self._flowing:
                await self._gather()
            self._flowing = True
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
            self._set_room()

    # Both.

    def _hold(self, item: Item, size: int) -> None:
        self._memory.held += size - item.held
        item.held = size

    def _finish(self, item: Item) -> None:
        item.done = True
        if not self._ordered:
            self._results.append(item)
        if self._results[0].done:
            self._jobs.wake()
