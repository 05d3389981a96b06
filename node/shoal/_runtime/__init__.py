"""What every part of a node runs on.

- `environment`: the date, randomness and worker threads. The simulator replaces these.
- `tasks`: background tasks, the event loop's clock, and waiting for an `asyncio.Event`.
- `events`: callbacks from a lower layer to the layers above it.
- `memory`: the memory budget that transfers share.
- `bounded_dict`: dicts of limited size.
- `suspension`: detects that the process was paused or that the machine slept.
- `workers`: a thread for each core, for ciphers, hashes and compression.
- `threads`: blocking calls on the user's streams, which may never return.
"""

from shoal._runtime.bounded_dict import put_bounded
from shoal._runtime.environment import Environment
from shoal._runtime.events import Emitter
from shoal._runtime.memory import MemoryBudget
from shoal._runtime.tasks import Tasks, now, pulse, woken
from shoal._runtime.workers import Workers

__all__ = [
    "Emitter",
    "Environment",
    "MemoryBudget",
    "Tasks",
    "Workers",
    "now",
    "pulse",
    "put_bounded",
    "woken",
]
