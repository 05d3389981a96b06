"""Kubo's RPC API: the same `ipfs` commands, sent to Shoal and to Kubo."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench import contenders
from shoal_simnet._bench.contenders import Contender, Kubo, Shoal
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.meter import Meter, read_into_cache
from shoal_simnet._real import Daemon, resource_usage
from shoal_simnet._real.kubo import ipfs_command

MAX_RESIDENT_MIB = 150
TREE_FILES = 10_000

_SHOAL = Shoal(flags=("--api=127.0.0.1:0",))
_CONTENDERS = (
    _SHOAL,
    contenders.KUBO,
    Kubo("Kubo, defaults, synced", config={"Datastore.Spec.mounts.0.sync": True}),
)


def rpc(bench: Bench) -> Iterator[Result]:
    """`ipfs add` and `ipfs cat` with Kubo's default options, through each daemon's RPC API."""
    size, count = format_size(bench.size), bench.scaled(TREE_FILES)
    yield _compare(bench, f"`ipfs add` of {size}", _add, bench.file())
    yield _compare(bench, f"`ipfs cat` of {size}", _cat, bench.file())
    yield _compare(bench, f"`ipfs add` of {count:,} small files", _add, bench.tree(count))


def _compare(
    bench: Bench, title: str, work: Callable[[Bench, Daemon, Path], Sample], original: Path
) -> Result:
    def trial(contender: Contender) -> Sample:
        with bench.cluster(bench.disk_medium) as cluster:
            node = contender.start(cluster)
            sample = work(bench, node, original)
            return sample._replace(peak_bytes=resource_usage(node.pid).peak_resident_bytes)

    trials = {each.name: partial(trial, each) for each in _CONTENDERS}
    result = bench.compare(f"{title}, {bench.disk_medium}", "s", trials)
    result.at_least(1, "speed over Kubo's fastest", contenders.speed_over_kubo(result))
    result.at_most(MAX_RESIDENT_MIB, "MiB resident", result.peak(_SHOAL.name) / MIB)
    result.notes += [contenders.SYNC_NOTE, "Memory is the daemon's alone."]
    return result


def _add(bench: Bench, node: Daemon, original: Path) -> Sample:
    meter = Meter(node)
    meter.run(ipfs_command(node.api, "add", "-rQ", original))
    return meter.sample()


def _cat(bench: Bench, node: Daemon, original: Path) -> Sample:
    cid = ipfs_command(node.api, "add", "-Q", original).run().decode().strip()
    read_into_cache(node.repo)
    meter = Meter(node)
    digest = ipfs_command(node.api, "cat", cid).digest()
    sample = meter.sample()
    require_same(f"what `ipfs cat` gave for {cid}", digest, bench.digest(original))
    return sample


ROWS = [rpc]
