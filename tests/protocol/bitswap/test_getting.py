from collections import Counter
from random import Random
from string import ascii_lowercase

import pytest

from shoal_protocol import ProtocolError
from shoal_protocol.bitswap.client import (
    FORGIVE_SECONDS,
    MAX_PROBED_PEERS,
    MAX_STRAY_BYTES,
    BitswapClient,
)
from shoal_protocol.bitswap.message import WantType
from shoal_protocol.bitswap.scheduler import PeerSet
from shoal_protocol.bitswap.sources import MAX_SOURCES, STALL_SECONDS
from shoal_protocol.bitswap.wantlist import MAX_LISTED, SILENCE_SECONDS
from shoal_protocol.formats import Block, Cid

MIB = 1024 * 1024


def block(number):
    """A stand-in: the client only measures the data, which the decoder has verified."""
    return Block(Cid.of(str(number).encode()), range(MIB))


class Scene:
    def __init__(self, count, *, complete="", partial="", ordered=False):
        self.client, self.peer_set = BitswapClient(Random(1)), PeerSet()
        self.blocks = [block(number) for number in range(count)]
        for name in complete + partial:
            self.client.add_peer(name)
            self.client.introduce(self.peer_set, name, complete=name in complete)
        self.peers = self.client.peers
        self.scheduler = self.fetch(ordered)

    def fetch(self, ordered=False):
        scheduler = self.client.open(self.peer_set, ordered=ordered)
        scheduler.max_asked_bytes = 1 << 40
        for cid, _ in self.blocks:
            self.client.want(scheduler, cid, MIB)
        return scheduler

    def deliver(self, name, block, now):
        """The schedulers that wanted it."""
        return list(self.client.on_blocks(self.peers[name], [block], now))

    def sent(self, now=0.0):
        """(peer, kind, CID) for everything that goes out."""
        self.client.poll(now)
        return [
            (name, entry.kind, entry.cid)
            for name, peer in self.peers.items()
            for entries in peer.take_unsent()
            for entry in entries
        ]

    def asked(self, now=0.0):
        return [(name, cid) for name, kind, cid in self.sent(now) if kind is WantType.BLOCK]


def test_a_full_copy_is_asked_for_blocks_in_order_with_no_want_haves():
    scene = Scene(10, complete="a")
    sent = scene.sent()
    assert sent == [("a", WantType.BLOCK, cid) for cid, _ in scene.blocks[: len(sent)]]
    assert 0 < len(sent) < 10


def test_the_window_grows_with_prompt_answers():
    scene = Scene(200, complete="a")
    by_cid, counts = dict(scene.blocks), []
    for turn in range(4):
        asked = scene.asked(turn * 0.1)
        counts.append(len(asked))
        for _, cid in asked:
            scene.deliver("a", Block(cid, by_cid[cid]), (turn + 1) * 0.1)
    assert counts[2] >= 2 * counts[1] >= 4 * counts[0] > 0


def test_the_rarest_block_is_asked_for_first():
    scene = Scene(5, partial="abc")
    scene.sent()
    rare = scene.blocks[3].cid
    for name in "abc":
        for cid, _ in scene.blocks:
            if cid != rare or name == "a":
                scene.client.on_have(scene.peers[name], cid, 0.0)
    assert next(cid for name, cid in scene.asked() if name == "a") == rare


def test_two_fetches_share_one_request():
    scene = Scene(1, complete="ab")
    other = scene.fetch(ordered=True)
    [(name, _)] = scene.asked()
    assert scene.deliver(name, scene.blocks[0], 0.1) == [
        scene.scheduler,
        other,
    ]


def test_a_shared_request_outlives_the_fetch_that_made_it():
    scene = Scene(1, complete="a")
    other = scene.fetch()
    scene.sent()
    scene.client.close(scene.scheduler, 0.0)
    assert scene.sent() == []
    assert scene.deliver("a", scene.blocks[0], 0.1) == [other]


def test_closing_a_fetch_cancels_every_want():
    scene = Scene(5, complete="a", partial="b")
    told = {(name, cid) for name, _, cid in scene.sent()}
    scene.client.close(scene.scheduler, 0.0)
    assert set(scene.sent()) == {(name, WantType.CANCEL, cid) for name, cid in told}
    assert not scene.client.wants


def test_a_late_block_is_asked_of_another_and_is_no_offence_when_it_comes():
    scene = Scene(1, complete="ab")
    [(slow, _)] = scene.asked()
    scene.client.on_tick(3.0)
    [(fast, _)] = scene.asked(3.0)
    assert fast != slow
    assert scene.deliver(fast, scene.blocks[0], 3.1) == [scene.scheduler]
    assert scene.deliver(slow, scene.blocks[0], 9.0) == []


def test_an_overdue_block_is_sought_among_outsiders_when_every_place_is_taken():
    scene = Scene(1, partial=ascii_lowercase[:MAX_SOURCES])
    [(cid, _)], client, sources = scene.blocks, scene.client, scene.scheduler.sources
    scene.sent()
    client.on_tick(0.0)
    client.on_have(next(iter(sources)), cid, 0.0)
    assert len(scene.asked()) == 1
    for name in (outsiders := "XYZ"):
        client.on_want(client.add_peer(name), cid)
    client.on_tick(STALL_SECONDS / 2)
    assert scene.sent(STALL_SECONDS / 2) == []

    client.on_tick(2.0)
    assert set(scene.sent(2.0)) == {(name, WantType.HAVE, cid) for name in outsiders}
    client.on_tick(2.2)
    assert scene.sent(2.2) == []
    client.on_have(scene.peers["Y"], cid, 2.3)
    client.on_tick(2.4)
    assert scene.asked(2.4) == [("Y", cid)]
    assert len(sources) == MAX_SOURCES


def test_a_lone_silent_source_is_asked_again_with_the_cancel_sent_apart():
    scene = Scene(1, complete="a")
    scene.sent()
    assert scene.client.on_tick(SILENCE_SECONDS + 1) == [scene.peers["a"]]
    scene.client.poll(SILENCE_SECONDS + 1)
    kinds = [[entry.kind for entry in batch] for batch in scene.peers["a"].take_unsent()]
    assert kinds == [[WantType.CANCEL], [WantType.BLOCK]]


def test_blocks_that_nobody_asked_for_are_ignored_until_they_are_a_flood():
    scene = Scene(1, complete="a")
    for start in 0.0, FORGIVE_SECONDS + 1:
        for number in range(MAX_STRAY_BYTES // MIB):
            assert scene.deliver("a", block(f"other {number}"), start) == []
    with pytest.raises(ProtocolError, match="never asked for"):
        scene.deliver("a", block("other"), start)


@pytest.mark.parametrize("stray", [False, True])
def test_silence_is_an_offence_only_after_other_bytes_in_place_of_the_block(stray):
    scene = Scene(1, complete="a")
    scene.sent()
    if stray:
        scene.deliver("a", block("other"), 0.0)
    [peer] = scene.client.on_tick(SILENCE_SECONDS + 1)
    assert peer.has_offended == stray


def test_a_stray_in_place_of_a_first_block_turns_the_want_to_another_holder():
    scene = Scene(1, complete="ab")
    [(asked, _, cid)] = scene.sent()
    scene.deliver(asked, block("other"), 0.0)
    other = "ab".replace(asked, "")
    assert set(scene.sent()) == {(asked, WantType.CANCEL, cid), (other, WantType.BLOCK, cid)}
    assert not scene.peers[asked].has_offended


def test_a_peer_hears_of_every_want_but_never_holds_too_many():
    scene = Scene(3 * MAX_LISTED, partial="a")
    held, heard = set(), Counter()
    while sent := scene.sent():
        held -= {cid for _, kind, cid in sent if kind is WantType.CANCEL}
        for _, kind, cid in sent:
            if kind is WantType.HAVE:
                held.add(cid)
                heard[cid] += 1
                scene.client.on_dont_have(scene.peers["a"], cid, 0.0)
        assert len(held) <= MAX_LISTED
    assert heard == Counter(cid for cid, _ in scene.blocks)


def test_a_few_rounds_of_searching_reach_every_connected_peer():
    scene = Scene(0)
    for name in range(3 * MAX_PROBED_PEERS):
        scene.client.add_peer(name)
    scene.client.want(scene.scheduler, block(0).cid, MIB)
    asked = scene.sent()
    for _ in range(2):
        scene.client.search(scene.peer_set)
        asked += scene.sent()
    assert sorted(name for name, _, _ in asked) == list(scene.peers)
