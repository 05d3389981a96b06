"""Measures how contenders bring a copy of a folder up to date after a change.

A mirror is one contender with an original and a copy, which are equal before the first run. Each
mirror has its own folders and its own link, so that it sees no other's changes or traffic. Unlike
in other rows, its processes live through all the runs.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from shoal_simnet._bench.changing_folders import ChangingFolder, HasChange
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter, read_into_cache, wait_until_settled
from shoal_simnet._real import Command, Process
from shoal_simnet._real.counted_link import CountedLink, counted_link

ARRIVAL_POLL_SECONDS = 0.005
MAX_ARRIVAL_SECONDS = 300


class MirrorSite(NamedTuple):
    """Where a mirror runs."""

    folder: Path
    """Holds the original and the copy, and beside them the contender's own files."""
    link: CountedLink

    @property
    def original(self) -> Path:
        return self.folder / "original"

    @property
    def copy(self) -> Path:
        return self.folder / "copy"

    def seed_copy(self) -> None:
        """Make the first copy with `cp`, keeping the files' times."""
        Command("cp", "--archive", self.original, self.copy).run()


class FolderMirror(ABC):
    """`own_names` are the entries that the contender itself keeps in the two folders."""

    def __init__(
        self, site: MirrorSite, *processes: Process, own_names: Sequence[str] = ()
    ) -> None:
        self.site = site
        self.processes = processes
        self.own_names = own_names

    @abstractmethod
    def update(self, meter: Meter, has_change: HasChange) -> None:
        """Return as soon as the copy has the change."""

    def sample(self, meter: Meter, seconds: float) -> Sample:
        """The result of an update. It is called once the processes have settled."""
        # The meter's own sum includes this process, whose polling is no cost of the contender.
        cpu = sum(meter.cpu_time(each).total_seconds for each in (None, *self.processes))
        return meter.sample(seconds)._replace(cpu_seconds=cpu)

    def await_arrival(self, has_change: HasChange) -> None:
        """Unlike `wait_for`, this polls at a steady, high rate, because the wait is timed."""
        deadline = time.monotonic() + MAX_ARRIVAL_SECONDS
        while time.monotonic() < deadline:
            with suppress(FileNotFoundError):  # A contender may remove a file before replacing it.
                if has_change(self.site.copy):
                    return
            for process in self.processes:
                process.require_running()
            time.sleep(ARRIVAL_POLL_SECONDS)
        raise TimeoutError(f"waited {MAX_ARRIVAL_SECONDS} s for a change to reach {self.site.copy}")


class WatchingMirror(FolderMirror):
    """A contender that notices a change by itself. Its clock starts just before the change."""

    def update(self, meter: Meter, has_change: HasChange) -> None:
        self.await_arrival(has_change)


StartMirror = Callable[[MirrorSite], AbstractContextManager[FolderMirror]]
"""Starts a contender on a site that has the original, and makes the first copy."""


def compare_mirrors(
    bench: Bench, title: str, work: ChangingFolder, contenders: Mapping[str, StartMirror]
) -> Result:
    """Time an update in each run. Every sample has the figure `wire_bytes`."""
    versions = dict.fromkeys(contenders, 0)

    def set_up(start: StartMirror) -> FolderMirror:
        folder = stack.enter_context(bench.folder(bench.disk_medium))
        site = MirrorSite(folder, stack.enter_context(counted_link()))
        work.create(site.original)
        return stack.enter_context(start(site))

    def trial(name: str) -> Sample:
        versions[name] += 1
        return _update(mirrors[name], work, versions[name], everyone)

    bench.say(f"{title}: making the first copies")
    with ExitStack() as stack:
        with ThreadPoolExecutor(len(contenders)) as pool:
            mirrors = dict(zip(contenders, pool.map(set_up, contenders.values()), strict=True))
        everyone = [process for mirror in mirrors.values() for process in mirror.processes]
        return bench.compare(title, "s", {name: partial(trial, name) for name in contenders})


def require_same_folder(original: Path, copy: Path, ignored: Sequence[str] = ()) -> None:
    """Compare all names and bytes. For many files, `diff` is much faster than two digests."""
    excludes = (f"--exclude={name}" for name in ignored)
    diff = ("diff", "--recursive", "--brief", "--no-dereference", *excludes, original, copy)
    # diff names the differences on stdout, and a ClusterError quotes stderr.
    Command("sh", "-c", '"$@" >&2', "sh", *diff).run()


def _update(
    mirror: FolderMirror, work: ChangingFolder, version: int, everyone: Sequence[Process]
) -> Sample:
    site = mirror.site

    def get_ready() -> tuple[int, Meter]:
        work.warm(site.original)
        work.warm(site.copy)
        for process in mirror.processes:
            read_into_cache(process.repo)
        wait_until_settled(*everyone)
        return site.link.carried_bytes(), Meter(*mirror.processes)

    if isinstance(mirror, WatchingMirror):
        carried_before, meter = get_ready()
        has_change = work.change(site.original, version)
    else:
        has_change = work.change(site.original, version)
        carried_before, meter = get_ready()
    mirror.update(meter, has_change)
    seconds = meter.elapsed()

    # What a contender sends and writes just after the change has arrived is part of its cost.
    wait_until_settled(*mirror.processes)
    sample = mirror.sample(meter, seconds)
    figures = {**(sample.figures or {}), "wire_bytes": site.link.carried_bytes() - carried_before}
    require_same_folder(site.original, site.copy, mirror.own_names)
    return sample._replace(figures=figures)
