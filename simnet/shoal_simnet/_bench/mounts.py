"""`shoal mount` of held content, beside `shoal cat` and local files."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from shoal._units import format_size
from shoal_simnet._bench import inputs, shoal_get
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import Meter, read_into_cache
from shoal_simnet._content import digest_of_path
from shoal_simnet._real import ClusterError, Command, ShoalProcess

TREE_FILES = 10_000

MOUNT, CAT, LOCAL = "`cat` in a mount", "`shoal cat`", "local files"
FIRST_PASS, SECOND_PASS = "mount, first pass", "mount, second pass"


def mount(bench: Bench) -> Iterator[Result]:
    """`cat` of a large file in a new mount, and two passes over a mount of many small files."""
    large, tree = bench.file(medium=bench.disk_medium), _tree(bench)
    with shoal_get.founder(bench) as node:
        cid = node.add(large)

        def through_mount() -> Sample:
            with _mounted(bench, node, cid) as folder:
                read_into_cache(node.repo)
                sample = _discarding(node, Command("cat", folder / cid))
                require_same(cid, digest_of_path(folder / cid), bench.digest(large))
            return sample

        def through_cat() -> Sample:
            read_into_cache(node.repo)
            return _discarding(node, node.command("cat", cid))

        trials = {MOUNT: through_mount, CAT: through_cat}
        result = bench.compare(f"{format_size(bench.size)}, held, to /dev/null", "s", trials)
        result.at_least(0.5, "speed over `shoal cat`", result.ratio(CAT, MOUNT))
        yield result

        passing = partial(_pass_over_mount, bench, node, node.add(tree), tree)
        trials = {
            FIRST_PASS: partial(passing, 1),
            SECOND_PASS: partial(passing, 2),
            LOCAL: lambda: [_read_all(node, tree), _read_all(node, tree)][-1],
        }
        result = bench.compare(f"`find` and `cat` of {inputs.describe(tree)}, held", "s", trials)
        result.at_most(1.5, "second pass over local", result.ratio(SECOND_PASS, LOCAL))
        yield result


def _tree(bench: Bench) -> Path:
    return inputs.equal_files(bench, bench.scaled(TREE_FILES), 20_000)


def _pass_over_mount(bench: Bench, node: ShoalProcess, cid: str, tree: Path, count: int) -> Sample:
    with _mounted(bench, node, cid) as folder:
        read_into_cache(node.repo)
        samples = [_read_all(node, folder) for _ in range(count)]
        require_same(str(folder), digest_of_path(folder), bench.digest(tree))
    return samples[-1]


def _read_all(node: ShoalProcess, folder: Path) -> Sample:
    return _discarding(node, Command("find", folder, "-type", "f", "-exec", "cat", "{}", "+"))


def _discarding(node: ShoalProcess, command: Command) -> Sample:
    """Time a command whose output goes to /dev/null."""
    meter = Meter(node)
    meter.run(Command("sh", "-c", 'exec "$@" >/dev/null', "sh", *command.words, env=command.env))
    return Sample(meter.elapsed())


@contextmanager
def _mounted(bench: Bench, node: ShoalProcess, cid: str) -> Iterator[Path]:
    with bench.folder() as folder:
        command = node.command("mount", cid, folder / "mount")
        with subprocess.Popen(command.words, env=command.env, stdout=subprocess.PIPE) as child:
            try:
                if not (child.stdout and child.stdout.readline()):
                    raise ClusterError("`shoal mount` failed.")
                yield folder / "mount"
            finally:
                child.terminate()


ROWS = [mount]
