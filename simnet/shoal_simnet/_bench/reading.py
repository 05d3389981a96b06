"""`shoal://` beside local files, on content that the node holds and on content that it fetches."""

import json
import os
import random
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from shoal._units import format_size
from shoal_simnet._bench import inputs, reading_jobs, shoal_get
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import measure, read_into_cache, wait_until_idle
from shoal_simnet._content import digest_of_path
from shoal_simnet._real import ClusterError, ShoalProcess

SMALL_FILES, SMALL_FILE_BYTES = 2500, 20_000
ZARR_SIDE_CHUNKS, CHUNK_SIDE = 40, 100
PARQUET_FILES, PARQUET_ROWS = 16, 400_000

SHOAL, LOCAL = "shoal://", "local files"
GET_AND_READ = "`shoal get`, then local files"


class ReadingWork(NamedTuple):
    title: str
    job: Callable[..., object]
    original: Path


def fsspec_warm(bench: Bench) -> Iterator[Result]:
    """Small files, random reads, a zarr and Parquet through `shoal://`, from blocks held."""
    with shoal_get.founder(bench) as node:

        def compare(work: ReadingWork, other: str, job: Callable[..., object]) -> Result:
            url = f"shoal://{_add(node, work.original)}"
            expected = _run_jobs(job, [work.original], work.original)[1]
            trials = {
                SHOAL: partial(_warm, node, work.job, work.original, [url, node.repo], expected),
                other: partial(_warm, node, job, work.original, [work.original], expected),
            }
            return bench.compare(f"{work.title}, held", "s", trials)

        files = _small_files(bench)
        result = compare(files, "fsspec's local file system", files.job)
        result.at_most(4, "time over local", result.ratio(*result.samples))
        yield result

        title = f"{reading_jobs.RANDOM_READS:,} random 4 KiB reads in {format_size(bench.size)}"
        large = ReadingWork(title, reading_jobs.random_reads, bench.file(medium=bench.disk_medium))
        result = compare(large, "read and hash each one's block", reading_jobs.hashed_blocks)
        result.at_most(2, "time over reading and hashing", result.ratio(*result.samples))
        yield result

        for work in (_zarr(bench), _parquet(bench)):
            result = compare(work, LOCAL, work.job)
            result.at_most(1.5, "time over local", result.ratio(SHOAL, LOCAL))
            yield result


def fsspec_cold(bench: Bench) -> Iterator[Result]:
    """A zarr, Parquet and `fs.get` through `shoal://` on a new member, beside `shoal get`."""
    files = _small_files(bench)
    title = f"`fs.get` of {inputs.describe(files.original)}"
    copying = ReadingWork(title, reading_jobs.get_folder, files.original)
    with shoal_get.founder(bench) as sender:
        for work in (_zarr(bench), _parquet(bench), copying):
            cid = _add(sender, work.original)
            expected = None if work is copying else _run_jobs(work.job, [work.original])[1]
            trials = {
                name: partial(_cold, bench, sender, work, cid, expected, name)
                for name in (SHOAL, GET_AND_READ)
            }
            result = bench.compare(f"{work.title}, fetched", "s", trials)
            result.at_most(
                1.5, "time over `get` and a local read", result.ratio(SHOAL, GET_AND_READ)
            )
            yield result


def fsspec_workers(bench: Bench) -> Iterator[Result]:
    """One worker process and two, each reading the same held folder of small files many times."""
    files = _small_files(bench)
    reads = reading_jobs.WORKER_PASSES * len(os.listdir(files.original))
    expected = _run_jobs(files.job, [files.original], files.original)[1]
    with shoal_get.founder(bench) as node:
        place = [f"shoal://{_add(node, files.original)}", node.repo]

        def rate(workers: int) -> Sample:
            seconds = _warm(node, reading_jobs.epochs, files.original, place, expected, workers)
            return Sample(workers * reads / seconds.value)

        trials = {"one worker": partial(rate, 1), "two workers": partial(rate, 2)}
        title = f"{reading_jobs.WORKER_PASSES} passes over {inputs.describe(files.original)}, held"
        result = bench.compare(title, "files/s", trials)
    result.at_least(1.6, "rate of two over one", result.ratio("two workers", "one worker"))
    yield result


def _add(node: ShoalProcess, path: Path) -> str:
    return node.add(path, "--hidden")


def _warm(
    node: ShoalProcess,
    job: Callable[..., object],
    original: Path,
    place: Sequence[object],
    expected: int,
    workers: int = 1,
) -> Sample:
    read_into_cache(original if place == [original] else node.repo)
    wait_until_idle(node)
    seconds, checksum = _run_jobs(job, place, original, workers=workers)
    require_same(f"what {job.__name__} read", str(checksum), str(expected))
    return Sample(seconds)


def _cold(
    bench: Bench, sender: ShoalProcess, work: ReadingWork, cid: str, expected: int | None, way: str
) -> Sample:
    """A job that makes a copy has no `expected` checksum. The copy is checked instead."""
    with (
        bench.folder(bench.disk_medium) as folder,
        shoal_get.member(sender, folder / "repo") as node,
    ):
        copy = folder / work.original.name
        read_into_cache(sender.repo)
        if way == SHOAL:
            wait_until_idle(sender, node)
            os.sync()
            seconds, checksum = _run_jobs(work.job, [f"shoal://{cid}", node.repo], output=copy)
        else:
            getting = measure([node.command("get", cid, "-o", copy)], sender, node)
            wait_until_idle(sender, node)
            local_job = reading_jobs.small_files if expected is None else work.job
            seconds, checksum = _run_jobs(local_job, [copy], copy)
            seconds += getting.value
        if expected is None:
            require_same(str(copy), digest_of_path(copy), bench.digest(work.original))
        else:
            require_same(f"what {work.job.__name__} read", str(checksum), str(expected))
    return Sample(seconds)


def _run_jobs(
    job: Callable[..., object],
    place: Sequence[object],
    original: Path | None = None,
    output: Path | None = None,
    workers: int = 1,
) -> tuple[float, int]:
    """Start the workers at the same moment. Gives the slowest one's seconds, and their checksum."""
    count = len(os.listdir(original)) if original and original.is_dir() else 0
    variables = os.environ | {"BENCH_FILES": str(count), "BENCH_OUTPUT": str(output)}
    words = [sys.executable, "-m", reading_jobs.__name__, job.__name__, *map(str, place)]
    with ExitStack() as stack:
        children = []
        for _ in range(workers):
            pipe = subprocess.PIPE
            children.append(subprocess.Popen(words, env=variables, stdin=pipe, stdout=pipe))
            stack.enter_context(children[-1])
            stack.callback(children[-1].kill)
        is_ready = [child.stdout and child.stdout.readline() for child in children]
        for child in children:
            assert child.stdin
            child.stdin.close()
        lines = [child.stdout.read() if child.stdout else b"" for child in children]
    if not all([*is_ready, *lines]):
        raise ClusterError(f"the job {job.__name__} failed. `make bench` installs what it needs.")
    results = [json.loads(line) for line in lines]
    [checksum] = {result["checksum"] for result in results}
    return max(result["seconds"] for result in results), checksum


def _small_files(bench: Bench) -> ReadingWork:
    def write(root: Path, count: int) -> None:
        root.mkdir()
        rng = random.Random(count)
        for number in range(count):
            path = root / reading_jobs.small_file_name(number)
            path.write_bytes(rng.randbytes(SMALL_FILE_BYTES))

    count = bench.scaled(SMALL_FILES)
    folder = bench.input("images", count, write, bench.disk_medium)
    return ReadingWork(f"Open and read {count:,} files of 20 kB", reading_jobs.small_files, folder)


def _zarr(bench: Bench) -> ReadingWork:
    def write(root: Path, rows: int) -> None:
        numpy, xarray = import_module("numpy"), import_module("xarray")
        shape = rows * CHUNK_SIDE, ZARR_SIDE_CHUNKS * CHUNK_SIDE
        values = numpy.random.default_rng(0).random(shape, dtype="f4")
        with warnings.catch_warnings(action="ignore"):
            encoding = {"field": {"chunks": (CHUNK_SIDE, CHUNK_SIDE)}}
            xarray.Dataset({"field": (("y", "x"), values)}).to_zarr(root, encoding=encoding)

    rows = bench.scaled(ZARR_SIDE_CHUNKS)
    store = bench.input("field.zarr", rows, write, bench.disk_medium)
    title = f"xarray on a zarr of {rows * ZARR_SIDE_CHUNKS:,} chunks"
    return ReadingWork(title, reading_jobs.zarr_array, store)


def _parquet(bench: Bench) -> ReadingWork:
    def write(root: Path, rows: int) -> None:
        numpy, pandas = import_module("numpy"), import_module("pandas")
        root.mkdir()
        rng = numpy.random.default_rng(0)
        for number in range(PARQUET_FILES):
            km = rng.lognormal(1, 0.8, rows)
            columns = {
                "trip": numpy.arange(rows) + number * rows,
                "zone": rng.integers(1, 260, rows),
                "km": km,
                "fare": (3.5 + 1.9 * km).round(2),
                "payment": rng.choice(["card", "cash", "app", "voucher"], rows),
            }
            pandas.DataFrame(columns).to_parquet(root / f"part-{number}.parquet")

    folder = bench.input("trips", bench.scaled(PARQUET_ROWS), write, bench.disk_medium)
    title = f"pandas on Parquet, {inputs.describe(folder)}"
    return ReadingWork(title, reading_jobs.parquet_folder, folder)


ROWS = [fsspec_warm, fsspec_cold, fsspec_workers]
