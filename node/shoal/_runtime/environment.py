"""The outside world, as a node sees it. The simulator supplies its own.

Durations come from the running event loop (`loop.time`, `asyncio.sleep`, `asyncio.timeout`).
For a seed to replay exactly, node code takes dates, chance and threads from here alone, and
never lets the iteration order of a set decide anything.
"""

import asyncio
import random
import secrets
import time
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Environment:
    def __init__(self) -> None:
        self.random = random.Random()
        """For choices, never for secrets."""

    def secret(self, size: int) -> bytes:
        return secrets.token_bytes(size)

    def wall_time(self) -> float:
        """Seconds since 1970. It can jump, so it dates records and never times anything."""
        return time.time()

    async def offload(self, work: Callable[[*Args], T], *args: *Args) -> T:
        """Run blocking `work` off the event loop.

        A cancelled caller waits for the work to end, so what the work uses can be freed after.
        """
        future = asyncio.get_running_loop().run_in_executor(None, work, *args)
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            await asyncio.gather(asyncio.shield(future), return_exceptions=True)
            raise
