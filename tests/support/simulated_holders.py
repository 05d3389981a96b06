"""A private swarm of whole nodes that keep copies, in the simulator."""

import random

from shoal._files.streams import one_piece
from shoal._operations.copies import SetCopies
from shoal._operations.publish import Publish
from shoal._store.copy_pins import copied_root
from shoal_simnet._sim.private_swarm import join, make_invite
from tests.support.members import named_swarm, perform

MB = 10**6


async def swarm(sim, *offers, **options):
    """The author, which offers nothing, and a holder for each offer."""
    [author] = await named_swarm(sim, "author")
    word = await make_invite(author)
    named = enumerate(offers)
    return author, [await join(sim, word, name=f"h{n}", offer=it, **options) for n, it in named]


async def add(node, size=1000, seed=0):
    return (await node.core.importer.add(one_piece(random.Random(seed).randbytes(size)))).cid


async def copies_on(node):
    return {root for pin in await node.store.pins() if (root := copied_root(pin.cid))}


async def set_copies(node, cid, count, **options):
    return (await perform(node, SetCopies(str(cid), count, **options)))["copies"][0]


async def publish(node, folder, size, seed=0, **options):
    (folder / "file").write_bytes(random.Random(seed).randbytes(size))
    return await perform(node, Publish(str(folder), "data", **options))


async def summary_of(node):
    return await node.core.replication.reports.summary()
