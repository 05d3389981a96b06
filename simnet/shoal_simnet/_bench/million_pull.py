"""Whether memory stays bounded when a published folder has a million files."""

from collections.abc import Iterator

from shoal._settings import MIB
from shoal_simnet._bench import shoal_get
from shoal_simnet._bench.changing_folders import SMALL_FILE_BYTES, OneFileChanges
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, read_into_cache, wait_until_settled
from shoal_simnet._bench.mirrors import require_same_folder
from shoal_simnet._bench.shoal_pull import PUBLISHED_NAME
from shoal_simnet._real import Command, Process, resource_usage

MAX_RESIDENT_MIB = 200
FIRST_PUBLISH, FIRST_PULL, UPDATE = "Shoal, first publish", "Shoal, first pull", "Shoal, update"
NOTE = (
    f"'{UPDATE}' is `publish` and `pull` after one file has changed. A step's peak memory "
    "includes what the daemons do after the command, until they are idle."
)


def million_pull(bench: Bench) -> Iterator[Result]:
    """Memory of `publish` and `pull` at 1,000,000 files of 300 bytes. It is slow: use --runs 1."""
    count = bench.scaled(1_000_000)
    work = OneFileChanges(count)
    title = f"{count:,} files of {SMALL_FILE_BYTES} bytes, {bench.disk_medium}"
    result = Result(title, "s", {FIRST_PUBLISH: [], FIRST_PULL: [], UPDATE: []}, notes=[NOTE])

    def record(step: str, sample: Sample) -> None:
        result.samples[step].append(sample)
        bench.say(f"{title}, run {len(result.samples[step])}: {step}: {sample.value:.4g} s")

    with bench.folder(bench.disk_medium) as inputs:
        work.create(original := inputs / "original")
        for run in range(1, bench.runs + 1):
            with (
                bench.folder(bench.disk_medium) as folder,
                shoal_get.founder(bench) as sender,
                shoal_get.member(sender, folder / "receiver") as receiver,
            ):
                copy = folder / "copy"
                publish = sender.command("publish", original, PUBLISHED_NAME)
                pull = receiver.command("pull", PUBLISHED_NAME, copy)
                read_into_cache(original)
                record(FIRST_PUBLISH, _measure(sender, receiver, publish))
                record(FIRST_PULL, _measure(sender, receiver, pull))
                require_same_folder(original, copy)
                work.change(original, run)
                record(UPDATE, _measure(sender, receiver, publish, pull))
                require_same_folder(original, copy)

    samples = [sample for runs in result.samples.values() for sample in runs]
    for role in ("sender", "receiver"):
        peak = max((sample.figures or {})[f"{role}_peak_bytes"] for sample in samples)
        result.at_most(MAX_RESIDENT_MIB, f"peak MiB of the {role}'s daemon", peak / MIB)
    yield result


def _measure(sender: Process, receiver: Process, *commands: Command) -> Sample:
    """Run the commands one after the other."""
    meter = Meter(sender, receiver)
    for command in commands:
        meter.run(command)
    seconds = meter.elapsed()
    wait_until_settled(sender, receiver)
    peaks = {
        f"{role}_peak_bytes": resource_usage(daemon.pid).peak_resident_bytes
        for role, daemon in (("sender", sender), ("receiver", receiver))
    }
    return meter.sample(seconds)._replace(figures=peaks)


ROWS = [million_pull]
