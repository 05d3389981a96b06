"""What every part of a node runs on: clock, randomness, tasks and memory."""

from shoal._runtime.environment import Environment
from shoal._runtime.events import Emitter
from shoal._runtime.memory import MemoryBudget
from shoal._runtime.tasks import Tasks, now, pulse, woken

__all__ = ["Emitter", "Environment", "MemoryBudget", "Tasks", "now", "pulse", "woken"]
