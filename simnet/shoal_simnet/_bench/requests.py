"""How many small files the gateway serves each second."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path

from shoal_simnet._bench import contenders, inputs, wrk
from shoal_simnet._bench.contenders import SHOAL
from shoal_simnet._bench.harness import Bench, Result, Sample, require_same
from shoal_simnet._bench.trials import SourceNode, start_sources
from shoal_simnet._real import Daemon, gateway

FILES = 20_000
FILE_BYTES = 4096
CHECKED_BODIES = 10
"""wrk cannot compare bodies, so this many are fetched and compared after each of its runs."""
SHOAL_DOWNLOAD = "Shoal, by /download"
NOTE = (
    f"Every gateway is asked for /ipfs/CID, except '{SHOAL_DOWNLOAD}'. Shoal verifies each block "
    "that it reads from its store; Kubo does not."
)


def requests(bench: Bench) -> Iterator[Result]:
    """4 KiB downloads on 64 connections, by wrk: of many files, by new URLs, and by one URL."""
    compared = contenders.with_kubos(bench, contenders.KUBO_FLATFS, contenders.KUBO_PEBBLE)
    count = bench.scaled(FILES)
    tree = inputs.equal_files(bench, count, FILE_BYTES)
    with start_sources(bench, bench.medium, compared, tree) as sources:
        files = [_files_by_cid(source) for source in sources]
        for variant, used, query in (
            (f"{count:,} files in turn", count, ""),
            ("one file, a new query each time", 1, f"n={wrk.NUMBER}"),
            ("one URL, repeated", 1, ""),
        ):
            with ExitStack() as stack:
                trials = {}
                for source, originals in zip(sources, files, strict=True):
                    for name, route in _routes(source, query).items():
                        paths = {route(cid): originals[cid] for cid in list(originals)[:used]}
                        folder = stack.enter_context(bench.folder())
                        trials[name] = _trial(bench, folder, source.node, paths)
                result = bench.compare(f"4 KiB from the gateway, {variant}", "requests/s", trials)
            highest = max(contenders.kubo_medians(result))
            result.at_least(1, "rate over Kubo's highest", result.median(SHOAL.name) / highest)
            result.notes.append(NOTE)
            yield result


def _files_by_cid(source: SourceNode) -> dict[str, Path]:
    files = {}
    for folder, folder_cid in source.contender.children(source.node, source.cid).items():
        for name, cid in source.contender.children(source.node, folder_cid).items():
            files[cid] = source.original / folder / name
    return dict(sorted(files.items(), key=lambda item: item[1]))


def _routes(source: SourceNode, query: str) -> dict[str, Callable[[str], str]]:
    """For each contender that this node stands for, the function that gives a CID's path."""
    routes = {source.contender.name: lambda cid: f"/ipfs/{cid}?{query}".rstrip("?")}
    if source.contender == SHOAL:
        routes[SHOAL_DOWNLOAD] = lambda cid: f"{SHOAL.route(cid)}&{query}".rstrip("&")
    return routes


def _trial(
    bench: Bench, folder: Path, node: Daemon, originals: Mapping[str, Path]
) -> Callable[[], Sample]:
    paths = list(originals)
    client = wrk.Wrk(folder, node, paths, FILE_BYTES)

    def trial() -> Sample:
        sample = client.run(bench.scaled(2))
        for path in random.sample(paths, min(len(paths), CHECKED_BODIES)):
            body = gateway.digest(node, path.replace(wrk.NUMBER, "0"))
            require_same(node.http + path, body, bench.digest(originals[path]))
        return sample

    return trial


ROWS = [requests]
