"""Two network namespaces with no route out, joined by a link with a rate and a round trip.

The kernel limits the rate, as on any `NetnsLan`. Not every kernel has netem, so the delay is added
in user space. The machines sit on the two sides of a partition, and this joins the sides:

    tap device - vde_plug - a wirefilter for each direction - vde_plug - tap device
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from shoal_simnet._real.netns import NetnsLan
from shoal_simnet._real.process import Machine
from shoal_simnet._real.tools import require_tool


@contextmanager
def long_link(rate: int, round_trip_ms: float) -> Iterator[tuple[Machine, Machine]]:
    """The machines at the two ends. `rate` is in bytes a second, each way."""
    delay = (require_tool("wirefilter"), f"--delay={round_trip_ms / 2}")
    plug = require_tool("vde_plug")
    with NetnsLan(rate) as lan, ExitStack() as stack:
        near, far = lan.machine(), lan.machine()
        lan.partition([far])
        near_plug, far_plug = ((*lan.hub, plug, f"tap://{tap}") for tap in lan.add_taps())
        _start_ring([near_plug, delay, far_plug, delay], stack)
        yield near, far


def _start_ring(commands: list[tuple[str, ...]], stack: ExitStack) -> None:
    """Start a pipeline whose last command feeds its first. The commands end with `stack`."""
    pipes = [os.pipe() for _ in commands]
    try:
        for number, words in enumerate(commands):
            stdin, stdout = pipes[number - 1][0], pipes[number][1]
            child = subprocess.Popen(words, stdin=stdin, stdout=stdout, stderr=subprocess.DEVNULL)
            stack.enter_context(child)
            stack.callback(child.kill)
    finally:
        for reading_end, writing_end in pipes:
            os.close(reading_end)
            os.close(writing_end)
