"""What an edit to a large file costs, and how trees of small files scale."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench.contenders import SHOAL
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import measure
from shoal_simnet._bench.trials import SourceNode, add_trials, fetch_trials, start_sources
from shoal_simnet._content import digest_of_chunks, digest_of_path, random_chunks
from shoal_simnet._real import gateway

MAX_RESIDENT_MIB = 250


def edited_file(bench: Bench) -> Iterator[Result]:
    """How much of a file is fetched again after 100 bytes are inserted near its start."""

    def edited() -> Iterator[bytes]:
        chunks = random_chunks(bench.size)
        first = next(chunks)
        return chain([first[:5000], bytes(100), first[5000:]], chunks)

    with bench.cluster(bench.medium) as cluster, bench.folder(bench.medium) as folder:
        source, receiver = cluster.add_nodes(2)
        receiver.run("pin", "add", source.add(bench.file(), "--chunker=fastcdc"))
        with (folder / "new").open("wb") as file:
            file.writelines(edited())
        cid = source.add(folder / "new", "--chunker=fastcdc")
        before = receiver.json("status")["received_bytes"]
        receiver.run("pin", "add", cid)
        fetched = receiver.json("status")["received_bytes"] - before
        stored = gateway.digest(receiver, f"/download?cid={cid}&local=1")
        require_same(cid, stored, digest_of_chunks(edited()))
    share = 100 * fetched / (bench.size + 100)
    title = f"Fetch {format_size(bench.size)} after an insertion, with fastcdc"
    result = Result(title, "%", {SHOAL.name: [Sample(share)]}, notes=[f"{fetched:,} bytes came."])
    result.at_most(0.5, "percent fetched", share)
    yield result


def many_files(bench: Bench) -> Iterator[Result]:
    """Memory and time per file of `add`, `pin add` and `get`, at 10,000 files and at 100,000."""
    medium, counts = bench.medium, [bench.scaled(10_000), bench.scaled(100_000)]
    few, many = (f"{count:,} files" for count in counts)
    with (
        start_sources(bench, medium, [SHOAL], bench.tree(counts[0])) as [small],
        start_sources(bench, medium, [SHOAL], bench.tree(counts[1])) as [large],
    ):
        trials: dict[str, Callable[[SourceNode], Callable[[], Sample]]] = {
            "add": lambda source: add_trials(bench, medium, [SHOAL], source.original)[SHOAL.name],
            "pin add": lambda source: fetch_trials(bench, medium, [source])[SHOAL.name],
            "get": lambda source: partial(_get, bench, source),
        }
        for command, trial in trials.items():
            sized = {
                few: partial(_per_file, trial(small), counts[0]),
                many: partial(_per_file, trial(large), counts[1]),
            }
            result = bench.compare(f"`{command}` of many files, {medium}", "µs/file", sized)
            result.at_most(1.3, "time per file, many over few", result.ratio(many, few))
            result.at_most(MAX_RESIDENT_MIB, "peak MiB", result.peak(many) / MIB)
            yield result


def _per_file(trial: Callable[[], Sample], count: int) -> Sample:
    sample = trial()
    return sample._replace(value=sample.value * 1e6 / count)


def _get(bench: Bench, source: SourceNode) -> Sample:
    with bench.cluster(bench.medium) as cluster, bench.folder(bench.medium) as folder:
        node = cluster.add_node(bootstrap=[source.node])
        sample = measure([node.command("get", source.cid, "-o", folder / "out")], source.node, node)
        require_same(source.cid, digest_of_path(folder / "out"), bench.digest(source.original))
    return sample


ROWS = [edited_file, many_files]
