"""What every benchmark uses: inputs, scratch folders and clusters, fair turns, and results."""

import random
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

from shoal._settings import GIB
from shoal_simnet._content import digest_of_path, write_random
from shoal_simnet._real import Cluster, ClusterError, NetnsCluster, NetnsLan

Medium = Literal["tmpfs", "disk"]
MEDIA: tuple[Medium, ...] = ("tmpfs", "disk")
REMOVALS_AT_ONCE = 16


class Sample(NamedTuple):
    """One run of one contender."""

    value: float
    cpu_seconds: float | None = None
    """The sum over every process that took part."""
    peak_bytes: int | None = None
    """The peak resident memory of the largest process."""
    figures: Mapping[str, float] | None = None
    """Further measurements, by name, for the targets of a row."""


class BenchTarget(NamedTuple):
    text: str
    measured: float
    met: bool


@dataclass
class Result:
    title: str
    unit: str
    samples: dict[str, list[Sample]]
    """The samples of each contender, by its name."""
    targets: list[BenchTarget] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def median(self, contender: str) -> float:
        return statistics.median(sample.value for sample in self.samples[contender])

    def ratio(self, contender: str, other: str) -> float:
        return self.median(contender) / self.median(other)

    def peak(self, contender: str) -> int:
        return max(sample.peak_bytes or 0 for sample in self.samples[contender])

    def figure(self, contender: str, name: str) -> float:
        """The median of one of the contender's further measurements."""
        return statistics.median((each.figures or {})[name] for each in self.samples[contender])

    def at_least(self, bound: float, what: str, measured: float) -> None:
        self.targets.append(BenchTarget(f"{what} ≥ {bound:g}", measured, measured >= bound))

    def at_most(self, bound: float, what: str, measured: float) -> None:
        self.targets.append(BenchTarget(f"{what} ≤ {bound:g}", measured, measured <= bound))


class Bench:
    """One run of `shoal-simnet bench`. Its inputs are deleted when its `with` block ends."""

    def __init__(
        self,
        *,
        runs: int = 5,
        size: int = GIB,
        media: tuple[Medium, ...] = MEDIA,
        disk: Path = Path("/var/tmp"),
        every_kubo: bool = False,
        without_sendme: bool = False,
        without_syncthing: bool = False,
        say: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.runs = runs
        self.size = size
        self.media = media
        """Rows that compare tmpfs with disk run once on each of these."""
        self.every_kubo = every_kubo
        """Whether rows also run the Kubo tunings that are known to be slower for them."""
        self.without_sendme = without_sendme
        self.without_syncthing = without_syncthing
        self.say = say
        self.lan: NetnsLan | None = None
        self._parents = {"tmpfs": Path("/dev/shm"), "disk": disk}
        self._inputs: dict[tuple[str, int, Medium], Path] = {}
        self._exit = ExitStack()
        self.digest = cache(digest_of_path)
        """Returns the digest of an input, which it computes only once."""

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def scaled(self, full: int) -> int:
        """Scale a size or count in proportion to `--size`. At 1 GiB the result is `full`."""
        return max(1, full * self.size // GIB)

    @property
    def medium(self) -> Medium:
        """The medium for inputs, and for the stores of rows that run on one medium only."""
        return self.media[0]

    @property
    def disk_medium(self) -> Medium:
        """The medium for rows that are meant for a disk. It is tmpfs only on request."""
        return self.media[-1]

    @contextmanager
    def folder(self, medium: Medium = "disk") -> Iterator[Path]:
        path = Path(tempfile.mkdtemp(prefix="shoal-bench-", dir=self._parents[medium]))
        try:
            yield path
        finally:
            _remove_tree(path)

    @contextmanager
    def cluster(self, medium: Medium) -> Iterator[Cluster]:
        """An empty cluster in a scratch folder. Its nodes are killed at the end."""
        with self.folder(medium) as folder:
            cluster = NetnsCluster(self.lan, folder=folder) if self.lan else Cluster(folder=folder)
            try:
                yield cluster
            finally:
                for node in cluster.daemons:
                    node.kill()

    @contextmanager
    def rate_limited(self, rate: int) -> Iterator[None]:
        """Inside this block, each new node gets a network namespace with a rate-limited link."""
        try:
            with NetnsLan(rate) as self.lan:
                yield
        finally:
            self.lan = None

    def file(self, size: int | None = None, medium: Medium | None = None) -> Path:
        """A file of random bytes."""
        return self.input("file", size or self.size, write_random, medium)

    def tree(self, count: int) -> Path:
        """A folder of `count` files of 0.5 to 8 KiB, with a hundred in each subfolder."""
        return self.input("tree", count, _write_tree)

    def compare(
        self, title: str, unit: str, contenders: Mapping[str, Callable[[], Sample]]
    ) -> Result:
        """Run the contenders in turn, `runs` times. Each round starts with the next contender."""
        result = Result(title, unit, {name: [] for name in contenders})
        names = list(contenders)
        for number in range(self.runs):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                sample = contenders[name]()
                result.samples[name].append(sample)
                self.say(f"{title}, run {number + 1}: {name}: {sample.value:.4g} {unit}")
        return result

    def input(
        self,
        kind: str,
        amount: int,
        write: Callable[[Path, int], None],
        medium: Medium | None = None,
    ) -> Path:
        """What `write` makes of `amount`. It is made once, and shared by all rows."""
        medium = medium or self.medium
        key = (kind, amount, medium)
        if key not in self._inputs:
            self._inputs[key] = self._exit.enter_context(self.folder(medium)) / kind
            write(self._inputs[key], amount)
        return self._inputs[key]


def require_same(what: str, digest: str, expected: str) -> None:
    if digest != expected:
        raise ClusterError(f"{what} differs from the original")


def _remove_tree(root: Path) -> None:
    """Remove a scratch folder, with the subfolders of the trees in it shared among threads.

    A file system that is mounted with `discard` may wait for the disk once for each file.
    """

    def subfolders(folder: Path) -> list[Path]:
        return [each for each in folder.iterdir() if each.is_dir() and not each.is_symlink()]

    parts = [part for tree in subfolders(root) for part in subfolders(tree)]
    with ThreadPoolExecutor(REMOVALS_AT_ONCE) as pool:
        list(pool.map(shutil.rmtree, parts))
    shutil.rmtree(root)


def _write_tree(root: Path, count: int) -> None:
    rng = random.Random(count)
    for number in range(count):
        folder = root / f"{number // 100:03}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{number:05}.bin").write_bytes(rng.randbytes(rng.randint(512, 8192)))
