"""The soak's checks, shown to pass and to fail."""

from shoal._settings import MIB
from shoal_simnet._stress.leaks import LeakDetector
from shoal_simnet._stress.soak import start_swarm
from shoal_simnet._stress.soak_copies import CopiesLoad
from shoal_simnet._stress.soak_run import SoakRun, SoakTarget


def test_the_soak_tells_a_leak_from_a_warm_up_or_a_spike():
    detector = LeakDetector([])
    for step in range(40):
        warmed, spiked = min(step, 8) * 20 * MIB, 900 if step == 38 else 30
        detector.record(resident_bytes=warmed, descriptors=spiked, tasks=30 + 2 * step)
    assert list(detector.targets().values()) == [True, True, False]


async def test_the_soak_notices_a_lost_wish_a_lost_copy_and_an_exceeded_offer(shoal_cluster):
    said = []
    run = SoakRun(start_swarm(shoal_cluster, 3), 1, said.append)
    load, author = CopiesLoad(run), run.nodes[0]

    def missed():
        return {target for target, met in run.targets().items() if not met}

    await load.make_wish(author)
    await load.require_wishes_met()
    assert missed() == set(), said
    [wish] = author.process.json("copies")["copies"]
    author.process.run("copies", "set", wish["cid"], 0)
    await load.require_wishes_met(timeout=0)
    assert missed() == {SoakTarget.WISH_NOT_MET}
    author.process.run("copies", "set", wish["cid"], 2, "--wait")

    for node in run.nodes:
        node.process.stop()
    await load.require_copies_whole()
    assert missed() == {SoakTarget.WISH_NOT_MET}, said
    for node in run.nodes:
        node.offer = 1
        for pack in (node.process.repo / "packs").iterdir():
            pack.unlink()
    await load.require_copies_whole()
    assert missed() == {SoakTarget.WISH_NOT_MET, SoakTarget.LOST_COPY, SoakTarget.OVER_OFFER}
