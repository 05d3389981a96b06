"""Shoal takes the blocks that Kubo takes, and finds the same links in them."""

import pytest

from shoal._files.car import export_car
from shoal_simnet import ClusterError
from tests.support import foreign
from tests.support.foreign import LEAF, archive, document, jws
from tests.support.trees import joined


async def round_trip(core, data):
    [root] = (await core.car_importer.run(data)).roots
    async with core.resolver.open(root) as (session, entry):
        return root, await joined(export_car(session, entry, identity_blocks=True))


async def test_both_export_the_same_bytes(make_core, make_kubo, vectors):
    kubo, core = make_kubo(start=False), await make_core()
    payload = document(LEAF.cid)
    roots = [*foreign.NON_CANONICAL.values(), jws(payload.cid)]
    archives = [archive([root.cid], [root, payload, LEAF]) for root in roots]
    for data in [*archives, (vectors / "car/sample-v1.car").read_bytes()]:
        root, exported = await round_trip(core, data)
        assert f"{root}\tsuccess" in kubo.run("dag", "import", input=data).decode()
        assert kubo.run("dag", "export", root) == exported


def test_kubo_does_not_pin_what_shoal_does_not(make_kubo):
    kubo = make_kubo(start=False)
    for root in [*foreign.MALFORMED.values(), foreign.block(b"?", foreign.PRIVATE_CODEC)]:
        with pytest.raises(ClusterError):
            kubo.run("dag", "import", input=archive([root.cid], [root, LEAF]))
        assert str(root.cid) not in kubo.run("pin", "ls", "--type=recursive").decode()
