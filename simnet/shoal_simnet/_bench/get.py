"""`shoal get` in a private swarm, beside the programs that people would otherwise use."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from shoal._settings import MIB
from shoal._units import format_size
from shoal_simnet._bench import copy_tools, inputs, shoal_get, torrent
from shoal_simnet._bench.copy_tools import RSYNC, SCP, SENDME
from shoal_simnet._bench.harness import Bench, Result
from shoal_simnet._bench.trials import Trials

DAEMON = shoal_get.NAME
SHARE = "Shoal, share, less start-up"
SHARE_WHOLE = "Shoal, share"
SHARE_START_UP = "Shoal, share of one byte"
START_UP_NOTE = (
    f"'{SHARE_WHOLE}' is `shoal share` to `get --join`, with no daemon. '{SHARE}' subtracts the "
    "median of the same command for one byte, from the time and from the CPU time."
)

MIN_SPEEDS = {torrent.NAME: 1, RSYNC: 2, SENDME: 3}
"""How many times as fast as each of these Shoal should get a large file."""
MAX_RESIDENT_MIB = 150


def get(bench: Bench) -> Iterator[Result]:
    """`get` of a large file in a private swarm, beside libtorrent, rsync, scp and sendme."""
    medium = bench.disk_medium
    original = bench.file(medium=medium)
    with ExitStack() as stack:
        others = _copy_tool_trials(bench, original, stack)
        seeder = stack.enter_context(torrent.seeding(bench, original))
        trials: Trials = {
            DAEMON: stack.enter_context(shoal_get.from_daemon(bench, original)),
            SHARE_WHOLE: stack.enter_context(shoal_get.from_share(bench, original)),
            SHARE_START_UP: stack.enter_context(shoal_get.from_share(bench, bench.file(1, medium))),
            torrent.NAME: partial(seeder.download, medium),
            **others,
        }
        result = bench.compare(f"`get` {format_size(bench.size)}, {medium}", "s", trials)
    subtract_start_up(result)
    for path in (DAEMON, SHARE):
        _set_targets(result, path, bench.size)
    result.notes += [shoal_get.NOTE, START_UP_NOTE, torrent.NOTE, *_copy_tool_notes(bench)]
    yield result


def get_tree(bench: Bench) -> Iterator[Result]:
    """`get` of Go's source tree, beside rsync, scp and sendme."""
    tree = inputs.go_source(bench)
    title = f"`get` Go's source, {inputs.describe(tree)}, {bench.disk_medium}"
    with ExitStack() as stack:
        others = _copy_tool_trials(bench, tree, stack)
        trials = {DAEMON: stack.enter_context(shoal_get.from_daemon(bench, tree)), **others}
        result = bench.compare(title, "s", trials)
    result.at_least(1.5, f"speed over {RSYNC}", result.ratio(RSYNC, DAEMON))
    result.notes += [shoal_get.NOTE, *_copy_tool_notes(bench)]
    yield result


def subtract_start_up(result: Result) -> None:
    """Add the contender SHARE: the runs of SHARE_WHOLE, less SHARE_START_UP's median."""

    def less(whole: float, start_up: float) -> float:
        # With a small --size, noise can exceed the transfer. Then no credit is given for start-up.
        return whole - start_up if whole > start_up else whole

    samples = []
    for whole in result.samples[SHARE_WHOLE]:
        figures = {
            name: less(value, result.figure(SHARE_START_UP, name)) if "seconds" in name else value
            for name, value in (whole.figures or {}).items()
        }
        seconds = less(whole.value, result.median(SHARE_START_UP))
        cpu = figures["sender_cpu_seconds"] + figures["receiver_cpu_seconds"]
        samples.append(whole._replace(value=seconds, cpu_seconds=cpu, figures=figures))
    result.samples = {DAEMON: result.samples[DAEMON], SHARE: samples, **result.samples}


def _set_targets(result: Result, path: str, size: int) -> None:
    for other, speed in MIN_SPEEDS.items():
        if other in result.samples:
            result.at_least(speed, f"{path}: speed over {other}", result.ratio(other, path))
    result.at_most(
        1.05, f"{path}: disk used over the file", result.figure(path, "disk_bytes") / size
    )
    result.at_most(MAX_RESIDENT_MIB, f"{path}: peak MiB", result.peak(path) / MIB)
    for role in ("sender", "receiver"):
        loop, total = (result.figure(path, f"{role}_{part}_seconds") for part in ("loop", "cpu"))
        result.at_most(0.333, f"{path}: event loop's share of the {role}'s CPU", loop / total)


def _copy_tool_trials(bench: Bench, original: Path, stack: ExitStack) -> Trials:
    ssh = stack.enter_context(copy_tools.over_ssh(bench))
    trials = {RSYNC: ssh.rsync(original), SCP: ssh.scp(original)}
    if not bench.without_sendme:
        trials[SENDME] = stack.enter_context(copy_tools.sendme(bench, original))
    return trials


def _copy_tool_notes(bench: Bench) -> list[str]:
    sendme = copy_tools.NO_SENDME_NOTE if bench.without_sendme else copy_tools.SENDME_NOTE
    return [copy_tools.RSYNC_NOTE, copy_tools.SCP_NOTE, sendme]


ROWS = [get, get_tree]
