"""One timed add or fetch, on fresh nodes, with the bytes checked afterwards."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from shoal_simnet._bench.contenders import Contender
from shoal_simnet._bench.harness import Bench, Medium, Sample, require_same
from shoal_simnet._bench.meter import Meter, measure, read_into_cache, wait_until_idle
from shoal_simnet._content import digest_of_path
from shoal_simnet._real import Daemon

Trials = dict[str, Callable[[], Sample]]


class SourceNode(NamedTuple):
    """A node that holds `original`."""

    contender: Contender
    node: Daemon
    cid: str
    original: Path


@contextmanager
def start_sources(
    bench: Bench, medium: Medium, contenders: Iterable[Contender], original: Path
) -> Iterator[list[SourceNode]]:
    """Start one source per contender, to serve all its runs. The sources are not connected."""
    with bench.cluster(medium) as cluster:
        sources = []
        for contender in contenders:
            node = contender.start(cluster)
            sources.append(SourceNode(contender, node, node.add(original), original))
        wait_until_idle(*cluster.daemons)
        yield sources


def add_trials(
    bench: Bench, medium: Medium, contenders: Iterable[Contender], original: Path
) -> Trials:
    return {each.name: partial(_add, bench, medium, each, original) for each in contenders}


def fetch_trials(
    bench: Bench, medium: Medium, sources: Iterable[SourceNode], receivers: int = 1
) -> Trials:
    return {
        each.contender.name: partial(_fetch, bench, medium, each, receivers) for each in sources
    }


def require_stored(bench: Bench, node: Daemon, cid: str, original: Path) -> None:
    """Check that `node` has stored `original`. The caller ensures that no peer can supply it."""
    if original.is_dir():
        with bench.folder(bench.medium) as folder:
            node.run("get", cid, "-o", folder / "copy")
            digest = digest_of_path(folder / "copy")
    else:
        digest = node.command("cat", cid).digest()
    require_same(f"{cid} on {node.repo}", digest, bench.digest(original))


def checked_copy(bench: Bench, original: Path, make_copy: Callable[[Path], Sample]) -> Sample:
    """Let `make_copy` write to a path in a new folder, and check that it wrote `original` there."""
    with bench.folder(bench.disk_medium) as folder:
        copy = folder / original.name
        sample = make_copy(copy)
        require_same(str(copy), digest_of_path(copy), bench.digest(original))
    return sample


def _add(bench: Bench, medium: Medium, contender: Contender, original: Path) -> Sample:
    with bench.cluster(medium) as cluster:
        node = contender.start(cluster)
        meter = Meter(node)
        [cid] = meter.run(contender.add(node, original))
        sample = meter.sample()
        require_stored(bench, node, cid.decode().strip(), original)
    return sample


def _fetch(bench: Bench, medium: Medium, source: SourceNode, receivers: int) -> Sample:
    """`pin add` on every receiver at once. Each is connected to the source and to the others."""
    with bench.cluster(medium) as cluster:
        for _ in range(receivers):
            source.contender.start(cluster, source.node, *cluster.daemons)
        nodes = cluster.daemons
        pins = [node.command("pin", "add", source.cid) for node in nodes]
        read_into_cache(source.node.repo)
        sample = measure(pins, source.node, *nodes)
        with source.node.paused():
            for node in nodes:
                require_stored(bench, node, source.cid, source.original)
                node.kill()
    return sample
