"""Running operations on a node, and ending those that are under way when it stops."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable
from typing import Any
from weakref import WeakSet

from shoal._config.load import Config
from shoal._errors import NodeStopped, from_os_error
from shoal._node import Core
from shoal._operations.call import Call, RunningNode
from shoal._operations.operation import Operation
from shoal._operations.types import Out, R, Streams
from shoal._progress import ProgressState
from shoal.errors import InvalidInput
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
        self._running: dict[asyncio.Task[Any], ProgressState] = {}
        self._cancelled: WeakSet[asyncio.Task[Any]] = WeakSet()

    async def perform(self, request: Operation[R, Out], streams: Streams[Out] = _NO_STREAMS) -> R:
        """Run it in a task of its own, which reports progress and ends when the node stops."""
        call = Call(self, streams, ProgressState(label=getattr(request, "target", request.NAME)))
        task = asyncio.create_task(_run(request, call))
        self._running[task] = call.progress
        task.add_done_callback(self._ended)
        report = streams.on_progress
        try:
            while not task.done():
                await asyncio.wait([task], timeout=PROGRESS_SECONDS if report else None)
                if report and isinstance(sent := report(call.progress.report()), Awaitable):
                    await sent
        finally:
            await self._cancel([task])
        if task.cancelled():
            raise NodeStopped("the node stopped before it had finished.")
        return task.result()

    async def run_inline(
        self, request: Operation[R, Any], progress: ProgressState | None = None
    ) -> R:
        """Run it in the caller's task, which is cheaper. For HTTP handlers, which their server
        cancels when the node stops."""
        return await _run(request, Call(self, _NO_STREAMS, progress or ProgressState()))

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
        """Give all that is under way this long to finish."""
        waits = (asyncio.wait([task], timeout=seconds) for task in self._running)
        await asyncio.gather(*(drain(seconds) for drain in self.drains), *waits)

    async def close(self) -> None:
        await self._cancel(self._running)

    async def _cancel(self, tasks: Iterable[asyncio.Task[Any]]) -> None:
        """Cancel each at most once, since a second time would break off its clean-up, and wait."""
        if running := [task for task in tasks if not task.done()]:
            for task in running:
                if task not in self._cancelled:
                    self._cancelled.add(task)
                    task.cancel()
            await asyncio.wait(running)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        progress = self._running.pop(task)
        if progress.fetched_bytes and progress.total_bytes:
            self.recent_fetches.appendleft(progress)
        if not task.cancelled():
            task.exception()  # Seen, so that asyncio does not log it when the caller has gone.


async def _run(request: Operation[R, Out], call: Call[Out]) -> R:
    try:
        result = await request.run(call)
    except FormatError as error:
        raise InvalidInput(str(error)) from None
    except OSError as error:
        if error.filename is None:
            raise  # From the caller's own stream, or a bug.
        raise from_os_error(error) from error
    if call.warnings and isinstance(result, dict):
        result.setdefault("warnings", []).extend(call.warnings)
    return result
