"""The programs that the rows for `shoal://` time. Each runs in a new process, with empty caches.

    python -m shoal_simnet._bench.reading_jobs JOB LOCATION [REPO]

LOCATION is a local path, or a `shoal://` URL that is read through the daemon on REPO. The process
prints a line once its imports are done, and starts when it is sent one. Its last line has the
seconds that the job took, and a checksum of what was read, which is computed off the clock.
"""

import json
import os
import random
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any, NamedTuple

from shoal._settings import MIB

RANDOM_READS = 2000
RANDOM_READ_BYTES = 4096
WORKER_PASSES = 20


class ReadingPlace(NamedTuple):
    location: str
    options: dict[str, str]

    def file_system(self) -> tuple[Any, str]:
        import fsspec

        files, path = fsspec.url_to_fs(self.location, **self.options)
        return files, path


Checksum = Callable[[], int]
Work = Callable[[], Checksum]
"""The part of a job that is timed."""


def small_file_name(number: int) -> str:
    return f"{number:05}.jpg"


def small_files(place: ReadingPlace, passes: int = 1) -> Work:
    """Open and read each file of a folder, in a shuffled order."""
    files, folder = place.file_system()
    paths = [f"{folder}/{small_file_name(n)}" for n in range(int(os.environ["BENCH_FILES"]))]
    random.Random(0).shuffle(paths)

    def work() -> Checksum:
        for _ in range(passes):
            for path in paths:
                with files.open(path) as file:
                    file.read()
        return lambda: _checksum(map(files.read_bytes, paths))

    return work


def epochs(place: ReadingPlace) -> Work:
    return small_files(place, WORKER_PASSES)


def random_reads(place: ReadingPlace) -> Work:
    files, path = place.file_system()

    def work() -> Checksum:
        pieces = []
        with files.open(path) as file:
            for offset in _random_offsets(file.size):
                file.seek(offset)
                pieces.append(file.read(RANDOM_READ_BYTES))
        return lambda: _checksum(pieces)

    return work


def hashed_blocks(place: ReadingPlace) -> Work:
    """The least that a verified read can do: read the block from a local file, and hash it."""
    from blake3 import blake3

    def work() -> Checksum:
        pieces = []
        with open(place.location, "rb", buffering=0) as file:
            for offset in _random_offsets(os.fstat(file.fileno()).st_size):
                start = offset % MIB
                block = os.pread(file.fileno(), MIB, offset - start)
                blake3(block).digest()
                pieces.append(block[start : start + RANDOM_READ_BYTES])
        return lambda: _checksum(pieces)

    return work


def zarr_array(place: ReadingPlace) -> Work:
    xarray = import_module("xarray")
    for module in ("zarr", "xarray.backends.zarr", "dask.array"):
        import_module(module)
    xarray.backends.list_engines()

    def work() -> Checksum:
        options = place.options or None
        store = xarray.open_zarr(place.location, chunks=None, storage_options=options)
        values = store["field"].to_numpy()
        return lambda: _checksum([values.tobytes()])

    return work


def parquet_folder(place: ReadingPlace) -> Work:
    pandas = import_module("pandas")
    for module in ("pyarrow.dataset", "pyarrow.parquet", "pyarrow.pandas_compat"):
        import_module(module)

    def work() -> Checksum:
        frame = pandas.read_parquet(place.location, storage_options=place.options or None)
        return lambda: int(pandas.util.hash_pandas_object(frame).sum())

    return work


def get_folder(place: ReadingPlace) -> Work:
    files, folder = place.file_system()

    def work() -> Checksum:
        files.get(folder, os.environ["BENCH_OUTPUT"], recursive=True)
        return lambda: 0

    return work


def _random_offsets(size: int) -> list[int]:
    rng, pages = random.Random(0), size // RANDOM_READ_BYTES
    return [rng.randrange(pages) * RANDOM_READ_BYTES for _ in range(RANDOM_READS)]


def _checksum(pieces: Iterable[bytes]) -> int:
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum


def _run(job: str, location: str, repo: str = "") -> None:
    warnings.simplefilter("ignore")
    for module in ("fsspec.implementations.local", "shoal.fsspec"):
        import_module(module)
    work: Work = globals()[job](ReadingPlace(location, {"repo": repo} if repo else {}))
    print("ready", flush=True)
    sys.stdin.readline()
    began = time.perf_counter()
    checksum = work()
    seconds = time.perf_counter() - began
    print(json.dumps({"seconds": seconds, "checksum": checksum()}))


if __name__ == "__main__":
    _run(*sys.argv[1:])
