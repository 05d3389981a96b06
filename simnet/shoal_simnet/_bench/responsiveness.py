"""Start-up time of a command, stalls of the event loop, and the cost of an idle node."""

import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from shoal._units import format_size
from shoal_simnet._bench.contenders import KUBO, SHOAL
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, wait_until_idle
from shoal_simnet._bench.trials import require_stored
from shoal_simnet._real import Command, gateway, resource_usage

CALLS_PER_RUN = 5
PROBE_PAUSE_SECONDS = 0.001
IDLE_NODES = 5
IDLE_SECONDS = 30
SETTLE_SECONDS = 5


def startup(bench: Bench) -> Iterator[Result]:
    """`shoal id` against a running daemon, beside a Python that does nothing."""

    def trial(command: Command) -> Sample:
        meter, began = Meter(), time.perf_counter()
        for _ in range(CALLS_PER_RUN):
            meter.run(command)
        return Sample(1000 * (time.perf_counter() - began) / CALLS_PER_RUN)

    with bench.cluster(bench.medium) as cluster:
        commands = {
            "shoal id": SHOAL.start(cluster).command("id"),
            "ipfs id": KUBO.start(cluster).command("id"),
            "python -c pass": Command(sys.executable, "-c", "pass"),
        }
        wait_until_idle(*cluster.daemons)
        trials = {name: partial(trial, command) for name, command in commands.items()}
        result = bench.compare("A command against a running daemon", "ms", trials)
    result.at_most(8, "time over a bare Python's", result.ratio("shoal id", "python -c pass"))
    yield result


def stall(bench: Bench) -> Iterator[Result]:
    """The event loop's worst stall during a large add: the slowest answer to /healthz."""

    def trial() -> Sample:
        with bench.cluster("disk") as cluster, ThreadPoolExecutor(1) as pool:
            node, worst = cluster.add_node(), 0.0
            with gateway.connect(node) as connection:
                adding = pool.submit(Meter(node).run, SHOAL.add(node, bench.file()))
                while not adding.done():
                    began = time.perf_counter()
                    connection.request("GET", "/healthz")
                    connection.getresponse().read()
                    worst = max(worst, time.perf_counter() - began)
                    time.sleep(PROBE_PAUSE_SECONDS)
            require_stored(bench, node, adding.result()[0].decode().strip(), bench.file())
        return Sample(1000 * worst)

    title = f"Worst stall while adding {format_size(bench.size)}, disk"
    result = bench.compare(title, "ms", {SHOAL.name: trial})
    result.at_most(50, "ms in the worst run", max(s.value for s in result.samples[SHOAL.name]))
    yield result


def idle(bench: Bench) -> Iterator[Result]:
    """CPU and traffic of a node with four peers and nothing to do."""
    seconds = bench.scaled(IDLE_SECONDS)
    cpu = Result(f"An idle node's CPU, over {seconds} s", "% of a core", {})
    traffic = Result(f"An idle node's traffic, over {seconds} s", "bytes/s", {})
    traffic.notes.append("Traffic is all that crossed loopback, headers too, shared out equally.")
    for contender in (SHOAL, KUBO):
        with bench.cluster(bench.medium) as cluster:
            nodes = [contender.start(cluster, *cluster.daemons) for _ in range(IDLE_NODES)]
            time.sleep(bench.scaled(SETTLE_SECONDS))
            before = [resource_usage(node.pid) for node in nodes]
            sent_before = _loopback_bytes()
            time.sleep(seconds)
            after = [resource_usage(node.pid) for node in nodes]
            sent = _loopback_bytes() - sent_before
        cpu.samples[contender.name] = [
            Sample(100 * (now.cpu_seconds - then.cpu_seconds) / seconds, None, now.resident_bytes)
            for then, now in zip(before, after, strict=True)
        ]
        traffic.samples[contender.name] = [Sample(sent / IDLE_NODES / seconds)]
    yield from (cpu, traffic)


def _loopback_bytes() -> int:
    return int(Path("/sys/class/net/lo/statistics/tx_bytes").read_text())


ROWS = [startup, stall, idle]
