"""Running operations on a node, and ending those that are under way when it stops."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from functools import partial
from typing import Any
from weakref import WeakSet

from shoal._config.load import Config
from shoal._errors import NodeStopped, from_os_error
from shoal._node import Core
from shoal._operations.call import Call, RunningNode
from shoal._operations.operation import Operation
from shoal._operations.types import Out, R, Streams
from shoal._progress import ProgressState, cancelled_error
from shoal.errors import InvalidInput, NoSuchPath, NotFound, ShoalError, Stalled, Unreachable
from shoal_protocol import FormatError

PROGRESS_SECONDS = 0.15

_NO_STREAMS = Streams[Any]()


class Runner(RunningNode):
    """Every door runs its operations through one of these. Any failure that is not a bug comes
    out as a ShoalError."""

    def __init__(self, core: Core, config: Config) -> None:
        super().__init__(core, config)
        self.drains: list[Callable[[float], Awaitable[None]]] = []
        """`drain` also waits for these. The gateway adds one for its requests."""
        self._lasting: WeakSet[asyncio.Task[Any]] = WeakSet()
        self._cancelled: WeakSet[asyncio.Task[Any]] = WeakSet()

    async def perform(
        self,
        request: Operation[R, Out],
        streams: Streams[Out] = _NO_STREAMS,
        progress: ProgressState | None = None,
    ) -> R:
        """Run it in a task of its own, which reports progress and ends when the node stops."""
        progress = progress or _progress_for(request)
        task = asyncio.create_task(_run(request, Call(self, streams, progress)))
        if request.is_lasting:
            self._lasting.add(task)
        self.running[task], progress.cancel = progress, partial(self._interrupt, task)
        task.add_done_callback(self._ended)
        report = streams.on_progress
        try:
            while not task.done():
                await asyncio.wait([task], timeout=PROGRESS_SECONDS if report else None)
                if report and isinstance(sent := report(progress.report()), Awaitable):
                    await _report_sent(sent, progress)
        finally:
            await self._cancel([task])
        if progress.cancelled:
            raise cancelled_error() from (None if task.cancelled() else task.exception())
        if task.cancelled():
            raise NodeStopped("the node stopped before it had finished.")
        return task.result()

    async def run_inline(
        self, request: Operation[R, Any], progress: ProgressState | None = None
    ) -> R:
        """Run it in the caller's task, which is cheaper. For HTTP handlers, which their server
        cancels when the node stops."""
        return await _run(request, Call(self, _NO_STREAMS, progress or _progress_for(request)))

    async def iterate(self, request: Operation[None, Out]) -> AsyncGenerator[Out, None]:
        """What the operation streams. It runs at most one item ahead of the caller."""
        queue = asyncio.Queue[list[Out]]()  # One item in each list, and an empty list at the end.

        async def hand_over(item: Out) -> None:
            await queue.join()
            queue.put_nowait([item])

        task = asyncio.create_task(
            _run(request, Call(self, Streams(sink=hand_over), ProgressState()))
        )
        task.add_done_callback(lambda _: queue.put_nowait([]))
        try:
            while taken := await queue.get():
                yield taken[0]
                queue.task_done()
            task.result()
        finally:
            await self._cancel([task])

    async def drain(self, seconds: float) -> None:
        """Give all that is under way this long to finish, except what never would."""
        await self._cancel(list(self._lasting))
        waits = (asyncio.wait([task], timeout=seconds) for task in self.running)
        await asyncio.gather(*(drain(seconds) for drain in self.drains), *waits)

    async def close(self) -> None:
        await self._cancel(self.running)

    async def _cancel(self, tasks: Iterable[asyncio.Task[Any]]) -> None:
        if running := [task for task in tasks if self._interrupt(task)]:
            await asyncio.wait(running)

    def _interrupt(self, task: asyncio.Task[Any]) -> bool:
        """Cancel the task at most once, since a second time would break off its clean-up.
        Returns whether it is still running."""
        if task not in self._cancelled:
            self._cancelled.add(task)
            task.cancel()
        return not task.done()

    def _ended(self, task: asyncio.Task[Any]) -> None:
        progress = self.running.pop(task)
        progress.cancel = None
        if progress.fetched_bytes and progress.total_bytes:
            self.recent_fetches.appendleft(progress)
        if not task.cancelled():
            task.exception()  # Seen, so that asyncio does not log it when the caller has gone.


def _progress_for(request: Operation[Any, Any]) -> ProgressState:
    target = getattr(request, "target", None)
    return ProgressState(target=target) if isinstance(target, str) else ProgressState()


async def _report_sent(sent: Awaitable[object], progress: ProgressState) -> None:
    """While a client does not read, aiohttp makes all of its writers wait on one future. So
    cancelling the operation also cancels this wait, though the caller must still get its error."""
    try:
        await sent
    except asyncio.CancelledError:
        caller = asyncio.current_task()
        if not progress.cancelled or (caller and caller.cancelling()):
            raise


def _blame_exclusion(error: ShoalError, call: Call[Any]) -> None:
    """If the private swarm refuses this node, that is why the network has failed it."""
    host, membership = call.core.host, call.core.membership
    if not host.exclusion or host.connections() or isinstance(error, NoSuchPath):
        return
    if membership and membership.store.is_shut_out:  # Trying again will not help.
        raise InvalidInput(f"{host.exclusion}.") from None
    if host.exclusion not in str(error):
        error.args = (f"{str(error).rstrip('.')}. The cause: {host.exclusion}.",)


async def _run(request: Operation[R, Out], call: Call[Out]) -> R:
    try:
        result = await request.run(call)
    except FormatError as error:
        raise InvalidInput(str(error)) from None
    except (NotFound, Stalled, Unreachable) as error:
        _blame_exclusion(error, call)
        raise
    except OSError as error:
        if error.filename is None:
            raise  # From the caller's own stream, or a bug.
        raise from_os_error(error) from error
    if call.warnings and isinstance(result, dict):
        result.setdefault("warnings", []).extend(call.warnings)
    return result
