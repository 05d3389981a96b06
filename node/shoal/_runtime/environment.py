"""The outside world, as a node sees it. The simulator supplies its own.

Durations come from the running event loop (`loop.time`, `asyncio.sleep`, `asyncio.timeout`).
For a seed to replay exactly, node code takes dates, randomness and threads only from here, and
never lets the iteration order of a set decide anything.
"""

import asyncio
import random
import secrets
import socket
import time
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from shoal._runtime.workers import Workers

T = TypeVar("T")
Args = TypeVarTuple("Args")


class Environment:
    def __init__(self) -> None:
        self.random = random.Random()
        """For random choices. Never use it for secrets; use `secret`."""

    def secret(self, size: int) -> bytes:
        return secrets.token_bytes(size)

    def wall_time(self) -> float:
        """Seconds since 1970. This clock can jump: use it for dates, never to time anything."""
        return time.time()

    def host_name(self) -> str:
        return socket.gethostname()

    def workers(self) -> Workers:
        """A new pool, which the caller must close."""
        return Workers()

    async def offload(self, work: Callable[[*Args], T], *args: *Args) -> T:
        """Run blocking `work` off the event loop.

        If the caller is cancelled, it still waits for the work to end. It can then safely free
        whatever the work was using.
        """
        future = asyncio.get_running_loop().run_in_executor(None, work, *args)
        try:
            return await asyncio.shield(future)
        except asyncio.CancelledError:
            await asyncio.gather(asyncio.shield(future), return_exceptions=True)
            raise
