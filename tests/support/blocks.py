"""Loose blocks, and fetching them through a session."""

from random import Random

from shoal_protocol.formats import Block, Cid

MIB = 1024 * 1024


def some_blocks(count, size=MIB, seed=0):
    chance = Random(seed)
    return [Block(Cid.of(data), data) for data in (chance.randbytes(size) for _ in range(count))]


async def fetch_all(core, blocks, *, ordered=False, hint=len, **options):
    """Checks that every block comes, once and intact. Returns the session's progress."""
    numbers = []
    async with core.sessions.open(**options) as session:
        with session.fetch(ordered) as fetch:
            for number, block in enumerate(blocks):
                fetch.add(block.cid, number, hint(block.data))
            while len(fetch):
                for number, cid, data in await fetch.take():
                    assert cid == blocks[number].cid
                    assert bytes(data) == blocks[number].data
                    numbers.append(number)
    assert (numbers if ordered else sorted(numbers)) == list(range(len(blocks)))
    return session.progress
