"""Chance, dates and threads for a simulated node."""

import asyncio
import random
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

from shoal._runtime import Environment
from shoal_simnet._sim.loop import START_SECONDS, VirtualLoop

T = TypeVar("T")
Args = TypeVarTuple("Args")

FIRST_DATE = 1_800_000_000.0


class SimEnvironment(Environment):
    def __init__(self, loop: VirtualLoop, seed: int) -> None:
        self.random = random.Random(seed)
        self.clock_offset = 0.0
        """Change it to make this node's wall clock jump."""
        self._loop = loop

    def secret(self, size: int) -> bytes:
        return self.random.randbytes(size)

    def wall_time(self) -> float:
        return FIRST_DATE + self._loop.now - START_SECONDS + self.clock_offset

    async def offload(self, work: Callable[[*Args], T], *args: *Args) -> T:
        """The work takes no virtual time, but other tasks get a turn, as with a thread."""
        result = work(*args)
        await asyncio.sleep(0)
        return result
