"""Whether the first `pull` of a name costs more than `get` of the same content."""

from collections.abc import Iterator

from shoal._units import format_size
from shoal_simnet._bench import inputs, shoal_get
from shoal_simnet._bench.harness import Bench, Result
from shoal_simnet._bench.shoal_pull import PUBLISHED_NAME

PULL, GET = "Shoal, pull", "Shoal, get"
NOTE = "The first `pull` and `get` fetch the same published version, each on a new daemon."


def first_pull(bench: Bench) -> Iterator[Result]:
    """The first `pull` of a large file and of Go's source tree, beside `get` of the same CID."""
    tree = inputs.go_source(bench)
    for content, original in (
        (format_size(bench.size), bench.file(medium=bench.disk_medium)),
        (f"Go's source, {inputs.describe(tree)}", tree),
    ):
        with shoal_get.founder(bench) as sender:
            cid = sender.json("publish", original, PUBLISHED_NAME)["cid"]
            trials = {
                PULL: shoal_get.fetch_trial(bench, original, sender, ("pull", PUBLISHED_NAME)),
                GET: shoal_get.get_trial(bench, original, sender, cid),
            }
            result = bench.compare(f"First `pull` of {content}, {bench.disk_medium}", "s", trials)
        result.at_most(1.15, "time over that of `get`", result.ratio(PULL, GET))
        result.notes.append(NOTE)
        yield result


ROWS = [first_pull]
