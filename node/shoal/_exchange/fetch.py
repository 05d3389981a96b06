"""Gets many blocks at once, from the store or else the network, within a share of memory.

This is the driver of a `FetchQueue`, which makes the decisions and explains the life of an item.
Two background jobs do the waiting: `_look_up` locates, launches and reads, and `_store_arrivals`
stores. The first block that has to be wanted opens a scheduler.

The timeout is checked only while the caller waits and no job runs, so a slow caller or a slow disk
does not by itself make a fetch fail.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from typing import Any, Self, TypeAlias

from shoal._exchange.session_state import SessionState
from shoal._runtime import Tasks
from shoal._runtime.memory import MemoryShare
from shoal_protocol import Buffer
from shoal_protocol.bitswap.fetch_queue import FetchQueue, Item
from shoal_protocol.bitswap.scheduler import Scheduler
from shoal_protocol.formats import Block, Cid

BATCH_PAUSES = 3
BATCH_PAUSE_SECONDS = 0.002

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


class Fetch:
    def __init__(self, session: SessionState, *, ordered: bool) -> None:
        self._session = session
        self._exchange = session.exchange
        self._ordered = ordered
        self._queue = FetchQueue(ordered=ordered)
        self._memory = MemoryShare(self._exchange.budget)
        self._jobs = FetchJobs(session.tasks)
        self._scheduler: Scheduler | None = None
        self._past_first_block = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._jobs.cancel()
        if self._scheduler:
            self._exchange.unregister(self._scheduler)
        self._forget_storing(self._queue.arrivals())
        self._memory.close()

    def __len__(self) -> int:
        return self._queue.untaken

    def add(self, cid: Cid, tag: Any = None, size: int | None = None, read: bool = True) -> None:
        """`size` is a hint. If not `read`, a missing block is fetched, but its data is None."""
        self._queue.add(cid, tag, size, read, self._session.number_block(cid))

    async def take(self) -> list[tuple[Any, Cid, Buffer | None]]:
        """Wait for results, each a tag, a CID and data. Returns none only if all have been taken.

        Raises NotFound or Stalled if the timeout passes without a result.
        """
        queue, waited_for_network = self._queue, False
        queue.release_taken()
        while not queue.has_results:
            if not queue.untaken:
                return []
            self._advance()
            waited_for_network = waited_for_network or queue.awaits_network
            await self._jobs.wait()
        taken = queue.take(waited_for_network=waited_for_network)
        self._advance()
        return taken

    # The exchange calls these.

    def on_blocks(self, blocks: Sequence[Block], source: str | None) -> None:
        """Wanted blocks have arrived. `source` is None if another fetch received them."""
        any_dropped, numbers, size = False, [], 0
        for block in blocks:
            # A block with no `source` is never dropped: it is in memory anyway, and a retry would
            # find it in `storing` again at once.
            items, kept = self._queue.on_block(block, droppable=source is not None)
            size += len(block.data)
            for item in items:
                numbers.append(item.number)
            if kept:
                self._exchange.storing[block.cid.multihash] = block
            else:
                any_dropped = True
        self._session.on_blocks(size, source, numbers)
        if self._queue.has_arrivals:
            self._jobs.start(self._store_arrivals)
        if any_dropped:
            self._advance()
        else:
            self._limit_asks()

    def on_found_locally(self, cid: Cid) -> None:
        """A wanted block was added to the store by other means. Look it up there again."""
        self._queue.retry(cid)
        self._advance()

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
        queue, scheduler = self._queue, self._scheduler
        if scheduler:
            queue.usual_size = scheduler.usual_size
        self._memory.held = queue.held
        useful = queue.useful_bytes(scheduler.window if scheduler else 0)
        self._memory.resize(min(useful, self._session.max_ahead_bytes or useful))
        queue.limit = self._memory.limit
        self._limit_asks()
        if queue.has_work:
            self._jobs.start(self._look_up)

    async def _look_up(self) -> None:
        queue = self._queue
        while queue.has_work:
            if items := queue.to_locate():
                queue.on_located(items, await self._session.locate([item.cid for item in items]))
            await self._launch(queue.launch())

    async def _launch(self, items: list[Item]) -> None:
        missing, to_recheck = [], []
        for item in items:
            if item.stored:
                continue
            if self._exchange.client.recently_wanted(item.cid):
                to_recheck.append(item)  # Another fetch may have stored it since the lookup.
            else:
                missing.append(item)
        self._want(missing)
        if to_recheck:
            sizes = await self._session.locate([item.cid for item in to_recheck])
            for item, size in zip(to_recheck, sizes, strict=True):
                if size is not None:
                    self._queue.on_found(item, size)
            self._want([item for item in to_recheck if not item.stored])
        await self._read([item for item in items if item.stored])

    async def _read(self, items: list[Item]) -> None:
        cids = [item.cid for item in items if item.read]
        found = iter(await self._exchange.store.read(cids) if cids else ())
        unreadable = []
        for item in items:
            if self._queue.on_read(item, next(found) if item.read else None):
                self._session.set_source(item.number, "local")
            else:
                unreadable.append(item)
        self._wake_if_ready()
        self._want(unreadable)

    # From the network.

    def _want(self, items: list[Item]) -> None:
        if not items:
            return
        exchange = self._exchange
        if self._scheduler is None:
            self._scheduler = self._session.open_scheduler(items[0].cid, ordered=self._ordered)
            exchange.register(self._scheduler, self)
            self._limit_asks()
        exchange.poll_soon()
        for item in items:
            self._session.require_fetchable(item.cid)
            self._queue.want(item)
            storing = exchange.storing.get(item.cid.multihash)
            if storing and item.cid.multihash not in exchange.client.wants:
                self.on_blocks([storing], None)
            else:
                exchange.client.want(self._scheduler, item.cid, item.size)

    def _limit_asks(self) -> None:
        scheduler, limit = self._scheduler, self._queue.max_asked_bytes
        if scheduler and self._exchange.client.limit_asks(scheduler, limit):
            self._exchange.poll_soon()

    async def _store_arrivals(self) -> None:
        queue = self._queue
        while queue.has_arrivals:
            # The first block is stored at once, so that the first result comes quickly.
            for _ in range(BATCH_PAUSES if self._past_first_block else 0):
                if queue.expects_fuller_batch:
                    await asyncio.sleep(BATCH_PAUSE_SECONDS)
            self._past_first_block = True
            blocks = queue.arrivals()
            await self._session.keep(blocks)
            self._forget_storing(blocks)
            queue.on_stored(len(blocks))
            self._wake_if_ready()
            self._limit_asks()

    def _forget_storing(self, blocks: list[Block]) -> None:
        for cid, _ in blocks:
            self._exchange.storing.pop(cid.multihash, None)

    def _wake_if_ready(self) -> None:
        if self._queue.has_results:
            self._jobs.wake()
