"""What every part of a node runs on.

- `environment`: the date, randomness and worker threads. The simulator replaces these.
- `tasks`: background tasks, the event loop's clock, and waiting for an `asyncio.Event`.
- `events`: callbacks from a lower layer to the layers above it.
- `memory`: the memory budget that transfers share.
- `bounded_dict`: dicts of limited size.
- `suspension`: detects that the process was paused or that the machine slept.
- `threads`: blocking calls on the user's streams, which may never return.
"""

from shoal._runtime.bounded_dict import put_bounded
from shoal._runtime.environment import Environment
from shoal._runtime.events import Emitter
from shoal._runtime.memory import MemoryBudget
from shoal._runtime.tasks import Tasks, now, pulse, woken

__all__ = [
    "Emitter",
    "Environment",
    "MemoryBudget",
    "Tasks",
    "now",
    "pulse",
    "put_bounded",
    "woken",
]
