import random

import pytest

from shoal._reader.cache import BoundedCache
from shoal._reader.decoded import FolderLinks
from shoal._reader.read_ahead import MAX_AHEAD_BYTES, FolderOrder, stream_for
from shoal_protocol.formats import Cid, directory, unixfs
from shoal_protocol.formats.dagpb import Link

SIZE = 1000
WORDS = sorted(bytes(random.Random(n).choices(b"abcdefgh", k=9)) for n in range(600))
CHUNKS = [b"%d.%d" % (row, column) for row in range(20) for column in range(30)]


def fetched_ahead(names, reads, share=1.0):
    """The names that were asked for before they were read, and those asked for in vain."""
    by_cid = {Cid.of(name): name for name in names}
    entries = [Link(cid, name, SIZE) for cid, name in by_cid.items()]
    links = FolderLinks.of(unixfs.FsNode(unixfs.DataType.DIRECTORY, b"", 0, entries), directory.TOP)
    order, asked, in_time = FolderOrder(), set(), set()
    for name in reads:
        in_time |= {name} & asked
        if order.note(name, SIZE, int(share * SIZE), links):
            asked |= {by_cid[each.cid] for each in order.ahead(name, links)}
    return in_time, asked - set(reads)


def jittered(names):
    rng = random.Random(0)
    return [name for _, name in sorted((n + rng.uniform(0, 4), x) for n, x in enumerate(names))]


@pytest.mark.parametrize(
    ("names", "reads"),
    [(WORDS, WORDS), (CHUNKS, CHUNKS), (CHUNKS, sorted(CHUNKS)), (CHUNKS, jittered(CHUNKS))],
    ids=["by name", "by number", "numbers by name", "by several threads"],
)
def test_a_folder_that_is_read_in_order_is_fetched_ahead(names, reads):
    assert len(fetched_ahead(names, reads)[0]) > 0.9 * len(reads)


def test_a_reader_that_stops_has_wasted_at_most_twice_what_it_read():
    for count in (1, 3, 4, 10, 100):
        assert len(fetched_ahead(WORDS, WORDS[:count])[1]) <= (2 * count if count > 3 else 0)


def test_scattered_or_partial_reads_of_a_folder_fetch_nothing_more():
    for seed in range(20):
        assert fetched_ahead(CHUNKS, random.Random(seed).sample(CHUNKS, 200)) == (set(), set())
    assert fetched_ahead(WORDS, WORDS[::3]) == (set(), set())
    assert fetched_ahead(WORDS, WORDS, share=0.1) == (set(), set())


def test_two_readers_of_one_file_are_each_noticed_and_a_jump_starts_anew():
    streams, step = [], MAX_AHEAD_BYTES // 4
    ahead = [
        stream_for(streams, start + n * step, start + (n + 1) * step, 0).ahead // step
        for n in range(8)
        for start in (0, 100 * step)
    ]
    assert ahead[::2] == ahead[1::2] == [0, 0, 1, 2, 3, 4, 4, 4]
    assert stream_for(streams, 50 * step, 51 * step, 0).ahead == 0


def test_a_cache_stays_within_its_limit_and_keeps_the_newest():
    cache = BoundedCache(1000, len)
    for number in range(500):
        cache.put(number % 300, bytes(number % 70))
        assert cache.cost == sum(len(cache.get(key) or b"") for key in range(300)) <= 1000
    cache.put("too large", bytes(1001))
    assert cache.get("too large") is None and cache.get(499 % 300) == bytes(499 % 70)
