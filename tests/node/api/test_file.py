import asyncio
import io
import random

from hypothesis import given
from hypothesis import strategies as st

from shoal import File

DATA = random.Random(6).randbytes(300_000)
OFFSETS = st.integers(0, len(DATA) + 10)


def opened(asked):
    async def read_range(offset, length):
        asked.append(length)
        return DATA[offset : offset + length]

    return File(len(DATA), read_range)


@given(st.lists(st.tuples(st.none() | OFFSETS, st.just(-1) | OFFSETS)))
def test_it_reads_as_a_real_file_does(steps):
    async def follow(file, model):
        for position, size in steps:
            if position is not None:
                assert file.seek(position) == model.seek(position)
            assert (await file.read(size), file.tell()) == (model.read(size), model.tell())

    asyncio.run(follow(opened([]), io.BytesIO(DATA)))


async def test_only_a_run_of_reads_earns_read_ahead():
    file = opened(asked := [])
    for position in (200_000, 100_000, 0):
        file.seek(position)
        await file.read(100)
    assert asked == [100, 100, 100]
    while await file.read(100):
        pass
    assert asked[3:] == [2**16, 2**17, 2**18]
