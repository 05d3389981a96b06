"""Whether memory, writes and time per file stay bounded as a folder grows to a million files."""

from collections.abc import Iterator
from functools import partial

from shoal._settings import MIB
from shoal_simnet._bench import inputs, shoal_get
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, read_into_cache

FILE_BYTES = 300
MAX_RESIDENT_MIB = 150
WRITTEN_NOTE = (
    "Written bytes are the `wchar` of the daemon that adds or receives: its store, its index and "
    "the output. What it sends on sockets does not count. The peak of `get` covers both daemons."
)


def million_files(bench: Bench) -> Iterator[Result]:
    """`add` and `get` of 100,000 and 1,000,000 files of 300 bytes. It is slow: use --runs 1."""
    counts = {f"{n:,} files": n for n in (bench.scaled(100_000), bench.scaled(1_000_000))}
    adds: dict[str, list[Sample]] = {name: [] for name in counts}

    def add_then_get(name: str) -> Sample:
        """The check of the copy that `get` makes is also the check of what `add` stored."""
        tree = inputs.equal_files(bench, counts[name], FILE_BYTES)
        with shoal_get.founder(bench) as sender:
            read_into_cache(tree)
            meter = Meter(sender)
            [cid] = meter.run(sender.command("add", tree))
            added = meter.sample()._replace(figures={"written_bytes": meter.written_bytes(sender)})
            got = shoal_get.get_trial(bench, tree, sender, cid.decode().strip())()
        adds[name].append(added._replace(value=added.value * 1e6 / counts[name]))
        return got._replace(value=got.value * 1e6 / counts[name])

    work = f"of files of {FILE_BYTES} bytes, {bench.disk_medium}"
    trials = {name: partial(add_then_get, name) for name in counts}
    gets = bench.compare(f"`get` {work}", "µs/file", trials)
    few, many = min(counts, key=counts.__getitem__), max(counts, key=counts.__getitem__)
    for result in (Result(f"`add` {work}", "µs/file", adds), gets):
        gigabytes = result.figure(many, "written_bytes") / 1e9
        result.at_most(MAX_RESIDENT_MIB, "peak MiB", max(map(result.peak, counts)) / MIB)
        result.at_most(2, "GB written per million files", gigabytes * 1e6 / counts[many])
        result.at_most(1.25, "time per file, many over few", result.ratio(many, few))
        result.notes.append(WRITTEN_NOTE)
        yield result


ROWS = [million_files]
