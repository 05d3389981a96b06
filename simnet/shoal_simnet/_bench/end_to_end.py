"""Whole-system checks on real processes, too large for the test suite."""

import itertools
import json
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench import torrent
from shoal_simnet._bench.contenders import KUBO_FLATFS, SHOAL, Contender, Shoal, with_kubos
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.trials import Trials, fetch_trials, start_sources
from shoal_simnet._real import Command, Daemon, resource_usage
from shoal_simnet._sim import MBIT

_CURL = ("curl", "--silent", "--show-error", "--fail", "--noproxy", "*")
RECEIVERS = 8
RATE = int(100 * MBIT)


def ten_nodes(bench: Bench) -> Iterator[Result]:
    """curl uploads to one of ten nodes and downloads from the rest, and from a late newcomer."""
    originals = {"the Python program": Path(sys.executable).resolve(), "random bytes": bench.file()}
    with bench.cluster("disk") as cluster:
        uploader, *others = cluster.add_nodes(10)
        cids = {path: _curl_upload(uploader, path) for path in originals.values()}

        def download(node: Daemon, path: Path) -> Sample:
            began = time.perf_counter()
            digest = Command(*_CURL, f"{node.http}/download?cid={cids[path]}").digest()
            require_same(f"{path.name} from {node.repo.name}", digest, bench.digest(path))
            seconds = time.perf_counter() - began
            return Sample(seconds, peak_bytes=resource_usage(node.pid).peak_resident_bytes)

        early = {path: [download(node, path) for node in others] for path in cids}
        uploader.kill()
        newcomer = cluster.add_node()
        for name, path in originals.items():
            title = f"curl of {name} ({format_size(path.stat().st_size)}), identical every time"
            samples = {
                "each of the nine other nodes": early[path],
                "a new node, once the uploader is killed": [download(newcomer, path)],
            }
            yield Result(title, "s", samples)


def honesty(bench: Bench) -> Iterator[Result]:
    """`flash-crowd` with eight real receivers that limit themselves, beside its simulation."""
    limited = Shoal(flags=(f"--upload-limit={RATE}", f"--download-limit={RATE}"))
    result = _flash_crowd(bench, "by their own settings", [limited], RATE)
    result.notes.append("Kubo has no setting that limits its rate, so it needs the kernel's help.")
    yield result


def shaped(bench: Bench) -> Iterator[Result]:
    """As `honesty`, and with Kubo: the kernel limits each link, in network namespaces."""
    with bench.rate_limited(RATE):
        result = _flash_crowd(bench, "by the kernel", with_kubos(bench, KUBO_FLATFS), 0)
    yield result


def _flash_crowd(bench: Bench, how: str, contenders: list[Contender], torrent_rate: int) -> Result:
    size, medium = bench.scaled(256 * MIB), bench.medium
    original, seeds = bench.file(size), itertools.count(1)

    def simulated(rtt: float) -> Sample:
        options = {"receivers": RECEIVERS, "size": size, "rtt": rtt, "seed": next(seeds)}
        flags = (f"--{name}={value}" for name, value in options.items())
        words = (sys.executable, "-m", "shoal_simnet", "run", "flash-crowd", "--json", *flags)
        return Sample(json.loads(Command(*words).run())["runs"][0]["figures"]["last_seconds"])

    simulations = {f"Shoal, simulated, {ms} ms": partial(simulated, ms / 1000) for ms in (1, 40)}
    title = f"One source, eight receivers, {format_size(size)}, held to 100 Mbit/s {how}"
    with (
        start_sources(bench, medium, contenders, original) as sources,
        torrent.seeding(bench, original, torrent_rate) as seeder,
    ):
        trials: Trials = {**simulations, **fetch_trials(bench, medium, sources, RECEIVERS)}
        trials[torrent.NAME] = partial(seeder.download, medium, RECEIVERS)
        result = bench.compare(title, "s", trials)
    for name in simulations:
        gap = abs(result.ratio(SHOAL.name, name) - 1)
        result.at_most(25, f"% away from {name}", 100 * gap)
    result.notes += [
        f"One copy at line rate takes {size / RATE:.1f} s. Real round trips have no added delay.",
        torrent.NOTE,
    ]
    return result


def _curl_upload(node: Daemon, path: Path) -> str:
    answer = Command(*_CURL, "-X", "POST", "-T", path, f"{node.http}/upload").run()
    return str(json.loads(answer)["cid"])


ROWS = [ten_nodes, honesty, shaped]
