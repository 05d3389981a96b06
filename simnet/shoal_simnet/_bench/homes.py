"""Two machines at two homes, which meet through `shoal relay`."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from shoal._units import format_size
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, read_into_cache
from shoal_simnet._bench.trials import checked_copy
from shoal_simnet._real.homes import NetnsInternet, RouterKind, received_bytes
from shoal_simnet._real.process import started
from shoal_simnet._real.shoal import RelayProcess, ShareProcess, shoal_command

PUNCHED, RELAYED = "ordinary routers: punched", "a symmetric router: relayed"
RUNS_PER_BENCH_RUN = 4
"""So the usual five runs give twenty punches."""
NOTE = (
    "`share --relay` at one home, and its printed `get` at the other, with no daemon. The clock "
    "includes the command's start, the circuit and the punch. The relay runs on the same cores."
)


def two_homes(bench: Bench) -> Iterator[Result]:
    """`share --relay` and `get` behind two routers: punched, and relayed all the way."""
    original = bench.file(medium=bench.disk_medium)
    what = f"`get` {format_size(bench.size)} at another home"
    with _sharing(bench, original) as trial:
        result = bench.compare(
            what, "s", {PUNCHED: partial(trial, "ordinary"), RELAYED: partial(trial, "symmetric")}
        )
        result.at_least(0.4, "relayed speed over direct", result.ratio(PUNCHED, RELAYED))
        result.at_least(1, "the relay's share, when symmetric", result.figure(RELAYED, "relayed"))
        result.notes.append(NOTE)
        yield result

        runs = [trial("ordinary") for _ in range(RUNS_PER_BENCH_RUN * bench.runs)]
    percents = [100 * (run.figures or {})["relayed"] for run in runs]
    result = Result(f"{what}: the relay's share", "%", {PUNCHED: list(map(Sample, percents))})
    direct = sum(percent < 5 for percent in percents)
    result.at_least(0.95, "share of the runs under 5%", direct / len(runs))
    result.notes.append(
        f"The relay carried under 5% in {direct} of {len(runs)} runs, and {max(percents):.2f}% at "
        "most, by the byte counter of its link. Each run has a new home and a new receiver."
    )
    yield result


@contextmanager
def _sharing(bench: Bench, original: Path) -> Iterator[Callable[[RouterKind], Sample]]:
    """A trial, in which a machine at a new home with that kind of router gets `original`."""

    def get(kind: RouterKind, copy: Path) -> Sample:
        words = "get", share.cid, "--join", share.invite, "-o", copy
        command = shoal_command(internet.home(kind).machine(), copy.with_name("repo"), *words)
        read_into_cache(original)
        before, meter = received_bytes(relay.machine), Meter(share, relay)
        meter.run(command)
        carried = received_bytes(relay.machine) - before
        return meter.sample()._replace(figures={"relayed": carried / bench.size})

    with ExitStack() as stack:
        folder = stack.enter_context(bench.folder(bench.disk_medium))
        internet = stack.enter_context(NetnsInternet())
        relay = stack.enter_context(started(RelayProcess(folder / "relay", internet.machine())))
        flags, sender = [f"--relay={relay.string}"], internet.home().machine()
        share = stack.enter_context(
            started(ShareProcess(folder / "share", original, flags, sender))
        )
        yield lambda kind: checked_copy(bench, original, partial(get, kind))


ROWS = [two_homes]
