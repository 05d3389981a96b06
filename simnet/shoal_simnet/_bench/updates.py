"""What a change to a published folder costs, beside rsync and Syncthing."""

from collections.abc import Iterator
from functools import partial

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench import shoal_pull, sync_tools
from shoal_simnet._bench.changing_folders import (
    INSERTED_BYTES,
    ChangingFolder,
    LargeFileGrows,
    OneFileChanges,
    SubfolderMoves,
)
from shoal_simnet._bench.copy_tools import RSYNC
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.mirrors import StartMirror, compare_mirrors
from shoal_simnet._bench.shoal_pull import FOLLOWING
from shoal_simnet._bench.sync_tools import NO_SYNCTHING_NOTE, SYNCTHING

SHOAL = shoal_pull.NAME
FILES = 100_000
WATCHER_DELAYS = {f"{SYNCTHING}, default delay of 10 s": 10, f"{SYNCTHING}, delay of 1 s": 1}
"""One second is the shortest delay that Syncthing 1.19 allows."""

WIRE_NOTE = (
    "Bytes on the wire are those of all packets in both directions, headers included, until both "
    "ends are idle again. A target for bytes is checked against the worst run."
)
WRITTEN_NOTE = "The bytes that an update writes are the daemons' `wchar`, until both are idle."
LATENCY_NOTE = (
    "Latency runs from saving a file until the copy has its new content. All contenders are idle "
    "before each save."
)


def update_one_file(bench: Bench) -> Iterator[Result]:
    """`publish` and `pull` after one file of 100,000 has changed, beside rsync and Syncthing."""
    count = bench.scaled(FILES)
    times, wire = _compare(bench, f"One file of {count:,} changed", OneFileChanges(count))
    times.at_most(2, f"time over {RSYNC}", times.ratio(SHOAL, RSYNC))
    for who, roles in (("the receiver", ["receiver"]), ("both daemons", ["sender", "receiver"])):
        written = _worst(times, *(f"{role}_written_bytes" for role in roles))
        times.at_most(1, f"MiB written by {who}", written / MIB)
    times.notes.append(WRITTEN_NOTE)
    wire.at_most(1, "MiB", _worst(times, "wire_bytes") / MIB)
    yield from (times, wire)


def update_insert(bench: Bench) -> Iterator[Result]:
    """`publish` and `pull` after 1 KiB is inserted in a large file, beside rsync and Syncthing."""
    title = f"{format_size(INSERTED_BYTES)} inserted in {format_size(bench.size)}"
    times, wire = _compare(bench, title, LargeFileGrows(bench.size))
    times.at_least(2, f"speed over {RSYNC}", times.ratio(RSYNC, SHOAL))
    wire.at_most(3, "MiB", _worst(times, "wire_bytes") / MIB)
    yield from (times, wire)


def update_rename(bench: Bench) -> Iterator[Result]:
    """`publish` and `pull` after a large subfolder is renamed, beside rsync and Syncthing."""
    count = bench.scaled(1024)
    title = f"A subfolder of {format_size(count * MIB)} renamed"
    times, wire = _compare(bench, title, SubfolderMoves(count))
    wire.at_most(1, "MiB", _worst(times, "wire_bytes") / MIB)
    yield from (times, wire)


def follow_latency(bench: Bench) -> Iterator[Result]:
    """From a saved file to its arrival, with `--watch` and `--follow`, beside Syncthing."""
    count = bench.scaled(FILES)
    syncthings: dict[str, StartMirror] = {
        name: partial(sync_tools.watching_syncthing, delay_seconds=delay)
        for name, delay in WATCHER_DELAYS.items()
        if not bench.without_syncthing
    }
    title = f"From a save to its arrival, among {count:,} files, {bench.disk_medium}"
    contenders = {FOLLOWING: shoal_pull.following, **syncthings}
    result = compare_mirrors(bench, title, OneFileChanges(count), contenders)
    result.at_most(2, "seconds", result.median(FOLLOWING))
    result.notes.append(LATENCY_NOTE)
    if syncthings:
        faster = min(syncthings, key=result.median)
        result.at_least(1, f"speed over the faster {SYNCTHING}", result.ratio(faster, FOLLOWING))
    else:
        result.notes.append(NO_SYNCTHING_NOTE)
    yield result


def _compare(bench: Bench, change: str, work: ChangingFolder) -> tuple[Result, Result]:
    """The times of the updates, and the same runs as bytes on the wire."""
    contenders: dict[str, StartMirror] = {SHOAL: shoal_pull.pulling, RSYNC: sync_tools.rsync}
    if not bench.without_syncthing:
        contenders[SYNCTHING] = sync_tools.scanning_syncthing
    times = compare_mirrors(bench, f"{change}, {bench.disk_medium}", work, contenders)
    syncthing_note = NO_SYNCTHING_NOTE if bench.without_syncthing else sync_tools.SCAN_NOTE
    times.notes += [shoal_pull.NOTE, sync_tools.RSYNC_NOTE, syncthing_note]
    kibibytes = {
        name: [Sample((run.figures or {})["wire_bytes"] / 1024) for run in runs]
        for name, runs in times.samples.items()
    }
    return times, Result(f"{change}, on the wire", "KiB", kibibytes, notes=[WIRE_NOTE])


def _worst(result: Result, *figures: str) -> float:
    """The largest sum of these figures in any of Shoal's runs."""
    return max(sum((run.figures or {})[name] for name in figures) for run in result.samples[SHOAL])


ROWS = [update_one_file, update_insert, update_rename, follow_latency]
