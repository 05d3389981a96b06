"""Inputs that resemble what people send: source text, a table, and folders of many files."""

import random
import shutil
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from shoal._settings import GIB
from shoal._units import format_size
from shoal_simnet._bench.harness import Bench
from shoal_simnet._real import Command
from shoal_simnet._real.tools import require_tool

FILES_PER_FOLDER = 1000
_CSV_HEADER = "trip,started,ended,vehicle,from_zone,to_zone,passengers,km,fare,tip,payment,status\n"


def describe(path: Path) -> str:
    """The size of a file, or the number and size of a folder's files."""
    if not path.is_dir():
        return format_size(path.stat().st_size)
    sizes = [each.stat().st_size for each in path.rglob("*") if each.is_file()]
    return f"{len(sizes):,} files, {format_size(sum(sizes))}"


def go_source(bench: Bench) -> Path:
    """A copy of Go's source tree. With a --size below 1 GiB, it has that share of the files."""

    def write(root: Path, size: int) -> None:
        source = Path(Command(require_tool("go"), "env", "GOROOT").run().decode().strip(), "src")
        files = sorted(path for path in source.rglob("*") if path.is_file())
        for file in files[: max(1, len(files) * size // GIB)]:
            copy = root / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)

    return bench.input("go-source", bench.size, write, bench.disk_medium)


def equal_files(bench: Bench, count: int, file_size: int) -> Path:
    """The input that `write_equal_files` makes."""
    write = partial(write_equal_files, file_size=file_size)
    return bench.input(f"files-of-{file_size}", count, write, bench.disk_medium)


def write_equal_files(root: Path, count: int, file_size: int) -> None:
    """Write `count` files of `file_size` random bytes, with a thousand in each subfolder."""
    rng = random.Random(count)
    for number in range(count):
        file = root / equal_file_name(number)
        if number % FILES_PER_FOLDER == 0:
            file.parent.mkdir(parents=True)
        file.write_bytes(rng.randbytes(file_size))


def equal_file_name(number: int) -> str:
    return f"{number // FILES_PER_FOLDER:04}/{number:07}.bin"


def write_csv(path: Path, size: int) -> None:
    """Write whole rows of made-up taxi trips until the file has `size` bytes. It never varies."""
    with path.open("w", encoding="ascii", newline="") as file:
        written, rows = file.write(_CSV_HEADER), _trips(random.Random(0))
        while written < size:
            written += file.write(next(rows))


def _trips(rng: random.Random) -> Iterator[str]:
    """As in a real export, the columns mix counters, times, common words and noisy numbers."""
    payments = ("card", "card", "card", "cash", "app", "voucher")
    trip, started = 10_000_000, datetime(2024, 1, 1)
    while True:
        trip += 1
        started += timedelta(seconds=rng.randrange(4))
        km = rng.lognormvariate(1, 0.8)
        ended = started + timedelta(seconds=int(km * rng.uniform(90, 260)))
        fare = 3.5 + 1.9 * km
        tip = fare * rng.choice((0, 0, 0.1, 0.15, 0.2))
        zones = f"{int(rng.triangular(1, 260, 140))},{int(rng.triangular(1, 260, 140))}"
        status = "completed" if rng.random() < 0.97 else "disputed"
        yield (
            f"{trip},{started},{ended},CAB-{rng.randrange(5000):04},{zones},"
            f"{rng.choice((1, 1, 1, 2, 2, 3, 4))},{km:.2f},{fare:.2f},{tip:.2f},"
            f"{rng.choice(payments)},{status}\n"
        )
