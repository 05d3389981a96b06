"""An event loop on a virtual clock: when nothing is ready, time jumps to the next timer.

It has no sockets and no threads. Timers that fall due together run in the order in which they
were set, so a run depends on nothing but its code and its seed.
"""

# asyncio's type stubs require its own Handle classes, which are too slow for large simulations.
# mypy: disable-error-code="override, assignment"

import asyncio
import contextvars
import heapq
import itertools
import sys
from collections import deque
from collections.abc import AsyncGenerator, Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

START_SECONDS = 10_000.0
"""The clock starts here because a real monotonic clock does not start at zero either."""
TICK_SECONDS = 1e-6
"""The shortest timer. Without it, repeated waits that round to zero would stop the clock."""


class Deadlock(RuntimeError):
    """The simulation cannot end."""


class _Call:
    """Stands in for asyncio's Handle and TimerHandle."""

    __slots__ = ("args", "callback", "context", "due")

    def __init__(
        self,
        callback: Callable[..., object],
        args: tuple[Any, ...],
        context: contextvars.Context | None,
        due: float = 0.0,
    ) -> None:
        self.callback: Callable[..., object] | None = callback
        self.args = args
        self.context = context
        self.due = due

    def cancel(self) -> None:
        self.callback, self.args, self.context = None, (), None

    def cancelled(self) -> bool:
        return self.callback is None

    def when(self) -> float:
        return self.due


class _Task(asyncio.Task[Any]):
    """A task that hashes by creation order instead of by memory address.

    TaskGroup and `asyncio.wait` keep tasks in sets, whose order must be the same in every run.
    """

    def __init__(self, number: int, work: Any, **options: Any) -> None:
        self._number = number
        super().__init__(work, **options)

    def __hash__(self) -> int:
        return self._number


class VirtualLoop(asyncio.AbstractEventLoop):
    """An exception in a callback ends the run, where a real loop would only log it."""

    def __init__(self) -> None:
        self.now = START_SECONDS
        self.unhandled: list[BaseException] = []
        """Exceptions of tasks that nobody awaited."""
        self._ready: deque[_Call] = deque()
        self._timers: list[tuple[float, int, _Call]] = []
        self._sweep_at = 1024
        self._numbers = itertools.count()
        self._tasks: dict[_Task, None] = {}
        self._running = False

    def run(self, main: Coroutine[Any, Any, T], limit: float) -> T:
        """Run `main` for at most `limit` virtual seconds, then end the tasks that it left."""
        outer, hooks = asyncio._get_running_loop(), sys.get_asyncgen_hooks()
        asyncio._set_running_loop(self)
        sys.set_asyncgen_hooks(firstiter=None, finalizer=self._finalize)
        self._running = True
        try:
            task: asyncio.Task[T] = self.create_task(main)
            self._run_until(task.done, self.now + limit)
            return task.result()
        finally:
            try:
                self._end_tasks()
            finally:
                self._running = False
                sys.set_asyncgen_hooks(*hooks)
                asyncio._set_running_loop(outer)

    def schedule(self, when: float, callback: Callable[..., object], *args: Any) -> None:
        """A cheaper `call_at` for the simulated network, with no minimum delay and no context."""
        heapq.heappush(self._timers, (when, next(self._numbers), _Call(callback, args, None)))

    def skip(self, seconds: float) -> None:
        """Let time pass with nothing running, as under SIGSTOP. Timers then fire late."""
        self.now += seconds

    def _run_until(self, done: Callable[[], bool], deadline: float) -> None:
        ready, timers = self._ready, self._timers
        while True:
            while ready:
                call = ready.popleft()
                if call.callback is None:
                    continue
                if call.context is None:
                    call.callback(*call.args)
                else:
                    call.context.run(call.callback, *call.args)
            if done():
                return
            if not timers:
                raise Deadlock("every task waits, and no timer is left to wake one")
            due, _, call = heapq.heappop(timers)
            if call.callback is None:
                continue
            if due > deadline:
                raise Deadlock(f"still running after {deadline - START_SECONDS:g} virtual seconds")
            self.now = max(self.now, due)
            ready.append(call)

    def _end_tasks(self) -> None:
        for task in list(self._tasks):
            task.cancel()
        self._run_until(lambda: not self._tasks, self.now + 3600)

    def _finalize(self, generator: AsyncGenerator[Any, Any]) -> None:
        if self._running:
            self.call_soon(self.create_task, generator.aclose())

    # The methods that asyncio calls on an event loop.

    def time(self) -> float:
        return self.now

    def call_soon(self, callback: Any, *args: Any, context: Any = None) -> Any:
        call = _Call(callback, args, context)
        self._ready.append(call)
        return call

    call_soon_threadsafe = call_soon

    def call_later(self, delay: float, callback: Any, *args: Any, context: Any = None) -> Any:
        return self.call_at(self.now + delay, callback, *args, context=context)

    def call_at(self, when: float, callback: Any, *args: Any, context: Any = None) -> Any:
        timers = self._timers
        if len(timers) > self._sweep_at:  # Most timeouts are cancelled long before they fall due.
            timers[:] = [timer for timer in timers if timer[2].callback is not None]
            heapq.heapify(timers)
            self._sweep_at = 2 * len(timers) + 1024
        call = _Call(callback, args, context, max(when, self.now + TICK_SECONDS))
        heapq.heappush(timers, (call.due, next(self._numbers), call))
        return call

    def create_future(self) -> asyncio.Future[Any]:
        return asyncio.Future(loop=self)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        options.pop("eager_start", None)
        task = _Task(next(self._numbers), coro, loop=self, **options)
        self._tasks[task] = None
        task.add_done_callback(self._tasks.pop)
        return task

    def call_exception_handler(self, context: dict[str, Any]) -> None:
        self.unhandled.append(context.get("exception") or RuntimeError(context["message"]))

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:
        raise RuntimeError("a thread cannot be replayed: use Environment.offload")

    def get_debug(self) -> bool:
        return False

    def is_running(self) -> bool:
        return self._running

    def is_closed(self) -> bool:
        return False
