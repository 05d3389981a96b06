"""One timed add or fetch, on fresh nodes, with the bytes checked afterwards."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from shoal_simnet._bench.contenders import Contender, require_stored, scratch_cluster
from shoal_simnet._bench.harness import Bench, Medium
from shoal_simnet._bench.meter import Meter, await_quiet, measure
from shoal_simnet._bench.result import Sample
from shoal_simnet._real.daemon import Daemon

Trials = dict[str, Callable[[], Sample]]


class SeedNode(NamedTuple):
    """A node that holds `original`."""

    contender: Contender
    node: Daemon
    cid: str
    original: Path


@contextmanager
def sources(
    bench: Bench, medium: Medium, contenders: Iterable[Contender], original: Path
) -> Iterator[list[SeedNode]]:
    """One for each contender, to serve all its runs. They do not know of each other."""
    with scratch_cluster(bench, medium) as cluster:
        made = []
        for contender in contenders:
            node = contender.start(cluster)
            cid = contender.add(node, original).run().decode().strip()
            made.append(SeedNode(contender, node, cid, original))
        await_quiet(*cluster.daemons)
        yield made


def adds(bench: Bench, medium: Medium, contenders: Iterable[Contender], original: Path) -> Trials:
    return {each.name: partial(_add, bench, medium, each, original) for each in contenders}


def fetches(bench: Bench, medium: Medium, held: Iterable[SeedNode], receivers: int = 1) -> Trials:
    return {each.contender.name: partial(_fetch, bench, medium, each, receivers) for each in held}


def _add(bench: Bench, medium: Medium, contender: Contender, original: Path) -> Sample:
    with scratch_cluster(bench, medium) as cluster:
        node = contender.start(cluster)
        meter = Meter(node)
        [cid] = meter.run(contender.add(node, original))
        sample = meter.sample()
        require_stored(bench, node, cid.decode().strip(), original)
    return sample


def _fetch(bench: Bench, medium: Medium, source: SeedNode, receivers: int) -> Sample:
    """`pin add` on every receiver at once. Each is connected to the source and to the others."""
    with scratch_cluster(bench, medium) as cluster:
        for _ in range(receivers):
            source.contender.start(cluster, source.node, *cluster.daemons)
        nodes = cluster.daemons
        pins = [node.command("pin", "add", source.cid) for node in nodes]
        sample = measure(pins, source.node, *nodes)
        with source.node.paused():
            for node in nodes:
                require_stored(bench, node, source.cid, source.original)
                node.kill()
    return sample
