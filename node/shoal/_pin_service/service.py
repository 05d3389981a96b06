"""The life of a request to pin.

    queued <-> pinning -> pinned -> failed, if the node's user removes its pin
                       -> failed

Each request has a row in the table and, once its content is here, a wrapper pin of its own. The
invariant is that every such pin is named by a row: as the request's own, or as one that it
replaced. The order of writes keeps that true through a crash at any step.

    add       Write the row. Acknowledge.
    finish    Pin. Unpin what the request replaced. Write the row as pinned.
    replace   In one write, delete the old row and add the new, which names the old pins.
    remove    End the fetch. Unpin. Delete the row. Acknowledge.

At a start, a row that is not finished is queued again. All four steps hold the request's lock,
so a pin is never made for a request that has gone.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from shoal._files.pinning import leased
from shoal._pin_service.fetcher import RequestFetcher
from shoal._pin_service.queue import AttemptQueue, FetchJob
from shoal._pin_service.request import ID_BYTES, PinRequest, RequestedPin, RequestStatus
from shoal._pin_service.table import RequestTable
from shoal._runtime import Emitter, Environment, Tasks
from shoal._store.interface import State, Store
from shoal._store.wrapper_pins import request_pin_of, target_of
from shoal._units import format_size
from shoal.errors import CorruptData, InvalidInput, NoSpace, NotFound, ShoalError
from shoal_protocol.formats import Cid

log = logging.getLogger("shoal.pins")

T = TypeVar("T")

MAX_CAUSE_CHARACTERS = 1000


class RequestReport(NamedTuple):
    status: RequestStatus
    details: str = ""


class PinService:
    """Call `load` before any method but `start` and `close`."""

    def __init__(
        self,
        store: Store,
        state: State,
        fetcher: RequestFetcher,
        env: Environment,
        on_stored: Emitter[Cid],
    ) -> None:
        self._store, self._fetcher, self._env, self._on_stored = store, fetcher, env, on_stored
        self._rows = state.table("pin-requests")
        self._table = RequestTable(self._rows)
        self._queue = AttemptQueue(self._attempt)
        self._tasks = Tasks()
        self._locks = WeakValueDictionary[bytes, asyncio.Lock]()
        self._loading, self._is_loaded = asyncio.Lock(), False
        self._last_created_ms = 0
        self._unpinned: set[bytes] = set()
        """The IDs of the requests whose pins have been removed."""
        store.on_unpinned.subscribe(self._note_unpinned)

    def start(self) -> None:
        """Take up the unfinished requests, in the background."""

        async def resume() -> None:
            try:
                if await self._rows.exists():
                    await self.load()
            except ShoalError as error:
                log.error("cannot take up the requests to pin: %s", error)

        self._tasks.spawn(resume())

    async def close(self) -> None:
        await self._tasks.close()
        await self._queue.close()
        await self._rows.close()

    async def load(self) -> None:
        if not self._is_loaded:
            await self._to_the_end(self._load)

    @property
    def requests(self) -> Iterable[PinRequest]:
        return self._table.requests.values()

    def find(self, request_id: bytes) -> PinRequest:
        if (request := self._table.requests.get(request_id)) is None:
            raise NotFound("no request has that ID. It may have been removed or replaced.")
        return request

    def report(self, request: PinRequest) -> RequestReport:
        if request.status == "pinned" and request.id in self._unpinned:
            return RequestReport("failed", "it was pinned, but its pin was removed on the node")
        job = self._queue.jobs.get(request.id)
        if request.status != "queued" or job is None:
            return RequestReport(request.status, request.failure)
        if job.task is None:
            return RequestReport("queued", job.cause and f"to be tried again: {job.cause}")
        done = f"{format_size(job.progress.done_bytes)} so far"
        return RequestReport("pinning", job.progress.waiting_for or done)

    async def add(self, pin: RequestedPin, replacing: bytes | None = None) -> PinRequest:
        """Returns once the request is durable. Raises NotFound if `replacing` has gone."""
        root, request_id = Cid.parse(pin.cid), self._env.secret(ID_BYTES)
        request_pin_of(root, request_id)  # Refuses a CID that is too long.

        async def add() -> PinRequest:
            async with self._lock(replacing or request_id):
                old = self.find(replacing) if replacing else None
                pins = (old.wrapper, *old.replaced) if old else ()
                kept = tuple([wrapper for wrapper in pins if await self._store.find_pin(wrapper)])
                request = PinRequest(request_id, root, pin, self._next_created_ms(), replaced=kept)
                await self._table.add(request, old)
                self._queue.add(request)
                if old:
                    await self._queue.remove(old.id)
                    self._unpinned.discard(old.id)
                return request

        return await self._to_the_end(add)

    async def remove(self, request_id: bytes) -> None:
        async def remove() -> None:
            async with self._lock(request_id):
                request = self.find(request_id)
                await self._queue.remove(request_id)
                try:
                    await self._unpin([*request.replaced, request.wrapper])
                    await self._table.remove(request)
                except ShoalError:
                    if request.status == "queued":
                        self._queue.add(request)
                    raise
                self._unpinned.discard(request_id)

        await self._to_the_end(remove)

    async def _load(self) -> None:
        async with self._loading:
            if self._is_loaded:
                return
            found = await self._store.wrapper_pins(containing=b"shoal/request")
            pins = [pin for pin in found if target_of(pin.cid).kind == "request"]
            await self._table.load(pins)
            pinned = {pin.cid for pin in pins}
            for request in sorted(self.requests, key=lambda request: request.created_ms):
                self._last_created_ms = request.created_ms
                if request.status == "queued":
                    self._queue.add(request)
                elif request.wrapper not in pinned:
                    self._unpinned.add(request.id)
            self._is_loaded = True

    async def _attempt(self, job: FetchJob) -> bool:
        """Returns whether the job is to be tried again."""
        try:
            await self._fetch_and_pin(job)
            return False
        except ShoalError as error:
            cause = str(error)[:MAX_CAUSE_CHARACTERS]
            if job.note_failure(cause) and _may_pass(error, job):
                return True
        except Exception:  # Otherwise the request would be "queued" for ever.
            log.exception("the fetch of %s failed", job.request.root)
            cause = "Shoal has a fault; the node's log has the details."
        log.warning("gave up a request to pin %s: %s", job.request.root, cause)
        async with self._lock(job.request.id):
            await self._table.record_outcome(replace(job.request, status="failed", failure=cause))
        return False

    async def _fetch_and_pin(self, job: FetchJob) -> None:
        request = job.request
        async with leased(self._store) as lease:
            entry = await self._fetcher.fetch(job, lease)
            dag_size = job.progress.done_bytes
            async with self._lock(request.id):
                self._unpinned.discard(request.id)
                size = entry.size if entry.node else dag_size
                await lease.pin(request.wrapper, name=request.pin.name, size=size)
                self._on_stored.emit(request.root)
                await self._unpin(request.replaced)
                finished = replace(request, status="pinned", dag_size=dag_size, replaced=())
                await self._table.record_outcome(finished)

    async def _unpin(self, wrappers: Iterable[Cid]) -> None:
        for wrapper in wrappers:
            with suppress(NotFound):
                await self._store.unpin(wrapper)

    def _note_unpinned(self, pinned: Cid) -> None:
        kind, _, request_id = target_of(pinned)
        if kind == "request" and (request_id in self._table.requests or not self._is_loaded):
            self._unpinned.add(request_id)

    def _next_created_ms(self) -> int:
        self._last_created_ms = max(self._last_created_ms + 1, int(self._env.wall_time() * 1000))
        return self._last_created_ms

    def _lock(self, request_id: bytes) -> asyncio.Lock:
        return self._locks.setdefault(request_id, asyncio.Lock())

    async def _to_the_end(self, change: Callable[[], Awaitable[T]]) -> T:
        """Make a change in a task of the service. A client that hangs up cancels its caller, which
        must not leave the disk and the memory in disagreement."""

        async def outcome() -> T | ShoalError:
            try:
                return await change()
            except ShoalError as error:
                return error

        result = await asyncio.shield(self._tasks.spawn(outcome()))
        if isinstance(result, ShoalError):
            raise result
        return result


def _may_pass(error: ShoalError, job: FetchJob) -> bool:
    """Whether another attempt could end differently."""
    if isinstance(error, NoSpace):
        # Once is worth a retry: the space may have been taken by a fetch that has also failed.
        is_first_time, job.found_no_space = not job.found_no_space, True
        return is_first_time
    return not (job.progress.cancelled or isinstance(error, InvalidInput | CorruptData))
