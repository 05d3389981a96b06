"""Inputs, scratch folders and fair turns for benchmarks."""

import random
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Literal, TypeAlias

from shoal._settings import GIB
from shoal_simnet._bench.result import Result, Sample
from shoal_simnet._content import digest_of_path, write_random
from shoal_simnet._real.lab import Lab

Medium = Literal["tmpfs", "disk"]
MEDIA: tuple[Medium, ...] = ("tmpfs", "disk")

Row: TypeAlias = Callable[["Bench"], Iterator[Result]]
"""`def name(bench)`, which yields its results. The first line of its docstring is its help."""


class Bench:
    """One run of the command. Whatever it makes is gone when its `with` ends."""

    def __init__(
        self,
        *,
        runs: int = 5,
        size: int = GIB,
        media: tuple[Medium, ...] = MEDIA,
        disk: Path = Path("/var/tmp"),
        every_kubo: bool = False,
        say: Callable[[str], object] = lambda _: None,
    ) -> None:
        self.runs = runs
        self.size = size
        self.media = media
        """Where rows that compare stores put them, one after the other."""
        self.every_kubo = every_kubo
        """Whether rows also run the Kubo tunings that are known to be slower for them."""
        self.say = say
        self.lab: Lab | None = None
        self._parents = {"tmpfs": Path("/dev/shm"), "disk": disk}
        self._inputs: dict[tuple[str, int], Path] = {}
        self._exit = ExitStack()
        self.digest = cache(digest_of_path)
        """Of an input."""

    def __enter__(self) -> "Bench":
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    def scaled(self, full: int) -> int:
        """A size or count that is `full` in a run of 1 GiB, and shrinks with `--size`."""
        return max(1, full * self.size // GIB)

    @property
    def medium(self) -> Medium:
        """Where the other rows put their stores, and where inputs lie."""
        return self.media[0]

    @contextmanager
    def folder(self, medium: Medium = "disk") -> Iterator[Path]:
        path = Path(tempfile.mkdtemp(prefix="shoal-bench-", dir=self._parents[medium]))
        try:
            yield path
        finally:
            shutil.rmtree(path)

    @contextmanager
    def limited(self, rate: int) -> Iterator[None]:
        """Meanwhile, each node has a machine of its own, whose link the kernel limits."""
        try:
            with Lab(rate) as self.lab:
                yield
        finally:
            self.lab = None

    def file(self, size: int | None = None) -> Path:
        """Random bytes, made once for all rows and contenders."""
        return self._input("file", size or self.size, write_random)

    def tree(self, count: int) -> Path:
        """`count` files of 0.5 to 8 KiB, a hundred to a folder."""
        return self._input("tree", count, _write_tree)

    def compare(
        self, title: str, unit: str, contenders: Mapping[str, Callable[[], Sample]]
    ) -> Result:
        """Contenders take turns, and each round begins with another of them."""
        result = Result(title, unit, {name: [] for name in contenders})
        names = list(contenders)
        for number in range(self.runs):
            first = number % len(names)
            for name in names[first:] + names[:first]:
                sample = contenders[name]()
                result.samples[name].append(sample)
                self.say(f"{title}, run {number + 1}: {name}: {sample.value:.4g} {unit}")
        return result

    def _input(self, kind: str, amount: int, write: Callable[[Path, int], None]) -> Path:
        key = (kind, amount)
        if key not in self._inputs:
            self._inputs[key] = self._exit.enter_context(self.folder(self.medium)) / kind
            write(self._inputs[key], amount)
        return self._inputs[key]


def _write_tree(root: Path, count: int) -> None:
    chance = random.Random(count)
    for number in range(count):
        folder = root / f"{number // 100:03}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"{number:05}.bin").write_bytes(chance.randbytes(chance.randint(512, 8192)))
