"""What compression gains, and what it costs, when the line is the limit."""

from collections.abc import Iterator
from pathlib import Path

from shoal_simnet._bench import copy_tools, inputs, shoal_get
from shoal_simnet._bench.harness import Bench, Result, Sample
from shoal_simnet._bench.link_probe import measure_link
from shoal_simnet._real.long_link import long_link
from shoal_simnet._real.process import Machine
from shoal_simnet._sim import MBIT

MBIT_PER_SECOND = 100
ROUND_TRIP_MS = 40
LINK = f"{MBIT_PER_SECOND} Mbit/s, {ROUND_TRIP_MS} ms"
CSV_BYTES, RANDOM_BYTES, PROBE_BYTES = 200_000_000, 100_000_000, 25_000_000

SHOAL, SHOAL_PLAIN = shoal_get.NAME, "Shoal, compression off"
RSYNC_Z = "rsync -z over ssh"
RSYNC_Z_NOTE = "`rsync -z` uses its defaults: zstd at level 3, in one stream for all the files."


def slow_link(bench: Bench) -> Iterator[Result]:
    """`get` of CSV, source text and random bytes at 100 Mbit/s and 40 ms, beside `rsync -z`."""
    medium = bench.disk_medium
    with (
        long_link(int(MBIT_PER_SECOND * MBIT), ROUND_TRIP_MS) as ends,
        copy_tools.over_ssh(bench, *ends) as ssh,
    ):

        def compare(content: str, original: Path, *, plain_rsync: bool = False) -> Result:
            with (
                shoal_get.from_daemon(bench, original, *ends) as usual,
                shoal_get.from_daemon(
                    bench, original, *ends, {"SHOAL_COMPRESSION": "false"}
                ) as off,
            ):
                trials = {SHOAL: usual, SHOAL_PLAIN: off, RSYNC_Z: ssh.rsync(original, "-z")}
                if plain_rsync:
                    trials[copy_tools.RSYNC] = ssh.rsync(original)
                title = f"`get` {content}, {inputs.describe(original)}, {LINK}"
                result = bench.compare(title, "s", trials)
            result.notes += [shoal_get.NOTE, copy_tools.RSYNC_NOTE, RSYNC_Z_NOTE]
            return result

        link = _link_itself(bench, *ends)
        for content, original in (
            ("CSV", bench.input("trips.csv", bench.scaled(CSV_BYTES), inputs.write_csv, medium)),
            ("Go's source", inputs.go_source(bench)),
        ):
            result = compare(content, original)
            result.at_least(1, f"speed over {RSYNC_Z}", result.ratio(RSYNC_Z, SHOAL))
            yield result

        original = bench.file(bench.scaled(RANDOM_BYTES), medium)
        result = compare("random bytes", original, plain_rsync=True)
        result.at_most(
            1.03, "time over that with compression off", result.ratio(SHOAL, SHOAL_PLAIN)
        )
        yield result
        yield link


def _link_itself(bench: Bench, sender: Machine, receiver: Machine) -> Result:
    with bench.folder() as folder:
        speed = measure_link(folder, sender, receiver, bench.scaled(PROBE_BYTES))
    rate, round_trip_ms = speed.bytes_per_second / MBIT, 1000 * speed.round_trip_seconds
    result = Result(f"The link itself, {LINK}", "Mbit/s", {"plain TCP": [Sample(rate)]})
    result.at_least(0.9 * MBIT_PER_SECOND, "Mbit/s", rate)
    result.at_most(1.1 * ROUND_TRIP_MS, "round trip in ms", round_trip_ms)
    result.notes.append(
        f"The link carried {rate:.1f} Mbit/s of plain TCP, with round trips of {round_trip_ms:.1f} "
        "ms. Packet headers take 4.4% of its rate."
    )
    return result


ROWS = [slow_link]
