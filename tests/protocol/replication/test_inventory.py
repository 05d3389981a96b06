"""What versions are charged, against a count of the blocks that they really have."""

from random import Random

import pytest

from shoal_protocol.membership.profiles import Offer
from shoal_protocol.replication.inventory import Copy, Inventory
from shoal_protocol.replication.machines import OWN_BIT, KnownMachine
from shoal_protocol.replication.roots import CopyState, RootTable


@pytest.mark.parametrize("forks", [False, True])
def test_the_charges_cover_every_block_in_whatever_order_versions_come_and_go(forks):
    for seed in range(200):
        random, roots = Random(seed), RootTable()
        own = KnownMachine(b"own", OWN_BIT, Offer(1000, ""))
        inventory, blocks = Inventory(roots, own), {}
        for number in range(40):
            if blocks and random.random() < 0.45:
                inventory.remove(gone := random.choice(list(blocks)))
                del blocks[gone]
            else:
                basis = random.choice(list(blocks)[-3 if forks else -1 :] or [None])
                new = set(random.sample(range(30), random.randint(1, 20)))
                charge = len(new - blocks.get(basis, set()))
                copy = Copy(roots.ensure(b"%d" % number), len(new), charge, b"name", is_pinned=True)
                inventory.set_basis(inventory.add(copy), basis)
                inventory.set_state(copy, CopyState.HELD)
                blocks[copy] = new
            assert inventory.used >= len(set().union(*blocks.values())), seed
            assert own.load == max(map(len, blocks.values()), default=0)
            assert all(copy.charge <= copy.size for copy in blocks), seed
