"""Whether a large repo slows removal or start-up, and how Kubo's gc compares."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from shoal._runtime import Environment
from shoal._settings import MIB, Settings
from shoal._store.interface import Store
from shoal._store.repo.repo import Repo
from shoal_protocol.formats import Block, Cid, dagcbor
from shoal_protocol.formats.cid import DAG_CBOR
from shoal_simnet._bench.contenders import KUBO, KUBO_PEBBLE
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.meter import Meter
from shoal_simnet._content import random_chunks
from shoal_simnet._real import ClusterError, Daemon, KuboProcess, resource_usage

BLOCKS = 1_000_000
KUBO_BLOCKS = 20_000
BLOCK_BYTES = 256
SMALLEST_CHUNK_BYTES = 1024
BLOCKS_PER_PIN = 20_000
FILE_BYTES = 100 * MIB
MAX_RESIDENT_MIB = 200

EMPTY, FULL = "Shoal, empty", "Shoal, full"


async def _pin_all(store: Store, chunks: list[bytes]) -> Cid:
    blocks = [Block(Cid.of(chunk), chunk) for chunk in chunks]
    parent = dagcbor.encode([block.cid for block in blocks])
    root, lease = Cid.of(parent, DAG_CBOR), store.lease()
    await lease.put([*blocks, Block(root, parent)])
    await lease.pin(root)
    await lease.release()
    return root


async def _fill(path: Path, count: int) -> None:
    """Write `count` blocks directly to the store, which is much faster than using commands."""
    repo = await Repo.open(path, Settings(), Environment())
    try:
        for start in range(0, count, BLOCKS_PER_PIN):
            numbers = range(start, min(count, start + BLOCKS_PER_PIN))
            await _pin_all(repo.store, [number.to_bytes(BLOCK_BYTES) for number in numbers])
    finally:
        await repo.close()


async def _remove_in_store(path: Path, size: int) -> Sample:
    repo = await Repo.open(path, Settings(), Environment())
    try:
        root = await _pin_all(repo.store, list(random_chunks(size)))
        meter = Meter()
        await repo.store.unpin(root)
        _require_freed((await repo.store.gc()).freed_bytes, size)
        return Sample(1000 * meter.sample().value)
    finally:
        await repo.close()


def _require_freed(freed: int, size: int) -> None:
    if freed < 0.98 * size:
        raise ClusterError(f"gc freed {freed} bytes of a file of {size}")


def _remove_by_command(node: Daemon, file: Path) -> Sample:
    def size_on_disk() -> int:
        return sum(path.stat().st_size for path in node.repo.rglob("*") if path.is_file())

    cid = node.add(file)
    is_kubo = isinstance(node, KuboProcess)
    before = 0 if is_kubo else size_on_disk()
    meter = Meter(node)
    meter.run(node.command("pin", "rm", cid))
    meter.run(node.command("repo", "gc") if is_kubo else node.command("gc"))
    sample = meter.sample()
    if not is_kubo:  # Kubo's pebble store frees the space only later.
        _require_freed(before - size_on_disk(), file.stat().st_size)
    return sample


def _start(node: Daemon) -> Sample:
    node.stop()
    began = time.perf_counter()
    node.start()
    seconds, used = time.perf_counter() - began, resource_usage(node.pid)
    return Sample(seconds, used.cpu_seconds, used.peak_resident_bytes)


def _at_most_twice(result: Result) -> Result:
    result.at_most(2, "full / empty", result.ratio(FULL, EMPTY))
    return result


def store(bench: Bench) -> Iterator[Result]:
    """Removal, start-up and memory with 1,000,000 blocks stored, against an empty repo."""
    count, size = bench.scaled(BLOCKS), max(2 * MIB, bench.scaled(FILE_BYTES))
    removing = f"Remove {size / MIB:.0f} MiB from a repo of {count:,} blocks"
    with bench.cluster(bench.disk_medium) as cluster:
        nodes = {name: cluster.add_node(bootstrap=[]) for name in (EMPTY, FULL)}
        for node in nodes.values():
            node.stop()
        bench.say(f"storing {count:,} blocks")
        asyncio.run(_fill(nodes[FULL].repo, count))

        def in_store(name: str) -> Sample:
            return asyncio.run(_remove_in_store(nodes[name].repo, size))

        trials = {name: partial(in_store, name) for name in nodes}
        yield _at_most_twice(bench.compare(f"{removing}: the store alone", "ms", trials))

        trials = {name: partial(_start, node) for name, node in nodes.items()}
        yield _at_most_twice(bench.compare(f"Start on a repo of {count:,} blocks", "s", trials))

        file = bench.file(size)
        trials = {name: partial(_remove_by_command, node, file) for name, node in nodes.items()}
        result = _at_most_twice(bench.compare(f"{removing}: `pin rm` and `gc`", "s", trials))

        # A new Meter resets the daemon's peak memory. The samples hold the earlier peaks.
        Meter(nodes[FULL])
        nodes[FULL].add(file)
        if (checked := nodes[FULL].json("fsck")["blocks"]) < count:
            raise ClusterError(f"the repo has only {checked} blocks")
        peak = max(result.peak(FULL), resource_usage(nodes[FULL].pid).peak_resident_bytes)
        result.at_most(MAX_RESIDENT_MIB, "MiB resident, through add, gc and fsck", peak / MIB)
        yield result


def gc(bench: Bench) -> Iterator[Result]:
    """Removing a file from a repo of 20,000 blocks, beside Kubo."""
    count, size = bench.scaled(KUBO_BLOCKS), max(2 * MIB, bench.scaled(FILE_BYTES))
    filler, file = bench.file(count * SMALLEST_CHUNK_BYTES), bench.file(size)
    with bench.cluster(bench.disk_medium) as cluster:
        nodes = {kubo.name: kubo.start(cluster) for kubo in (KUBO, KUBO_PEBBLE)}
        nodes = {"Shoal": cluster.add_node(bootstrap=[]), **nodes}
        for node in nodes.values():
            node.add(filler, f"--chunker=size-{SMALLEST_CHUNK_BYTES}")
        yield bench.compare(
            f"Remove {size / MIB:.0f} MiB from a repo of {count:,} blocks",
            "s",
            {name: partial(_remove_by_command, node, file) for name, node in nodes.items()},
        )


ROWS = [store, gc]
