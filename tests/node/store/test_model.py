"""Any sequence of operations leaves the store agreeing with a model of sets."""

import asyncio
import os
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from shoal._settings import Settings
from shoal._store.index import deferred
from shoal._store.pins import expiry_clock
from shoal._store.repo import ingest
from shoal._store.repo.repo import Repo
from shoal.errors import NotFound
from shoal_protocol.formats import RAW, Block, Cid
from tests.support.faulty_disk import HastyDisk
from tests.support.storage import KIB, MIB, Dag, SetClock, add, download, leaves, lose_index

A, B, C = leaves("small", 3)
D, E, F = leaves("large", 3, 40 * KIB)
INNER, TWICE = Dag.over(A, D), Dag.over(B, B, E)
INNER_AS_RAW = Block(Cid(1, RAW, INNER.root.multihash), INNER.blocks[-1].data)
DAGS = [
    Dag([A]),
    INNER,
    TWICE,
    Dag.over(INNER, TWICE),
    Dag.over(Dag.over(INNER, C), INNER, F),
    Dag.over(INNER_AS_RAW, F),
]
BLOCKS = {block.cid.multihash: block for dag in DAGS for block in dag.blocks}

dags = st.sampled_from(DAGS)
ttls = st.sampled_from([None, 15, 35])


def keys(blocks):
    return {block.cid.multihash for block in blocks}


class StoreAndModel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.runner = asyncio.Runner()
        self.run = self.runner.run
        self.folder = Path(tempfile.mkdtemp(prefix="shoal-model-"))
        self.env = SetClock()
        self.patches = ExitStack()
        self.patches.enter_context(patch.object(expiry_clock, "GRACE_SECONDS", 0))
        self.downloads = Path(self.patches.enter_context(tempfile.TemporaryDirectory()))
        self.stored = set()
        self.pointed = set()
        """The blocks in the output of the last download."""
        self.pinned = {}
        """By root: the blocks, and when the pin lapses."""
        self.fetches = []
        """Each a lease, the blocks that it holds, and those that it brought."""
        self.open()

    def open(self):
        self.repo = self.run(Repo.open(self.folder, Settings(quota=4 * MIB), self.env, HastyDisk()))
        self.store = self.repo.store

    def teardown(self):
        try:
            report = self.run(self.store.fsck())
            assert report.ok
            assert report.repairs == ()
        finally:
            self.run(self.repo.close())
            self.runner.close()
            self.patches.close()
            shutil.rmtree(self.folder)

    def needed(self):
        kept = (blocks for blocks, _ in self.pinned.values())
        return set().union(*kept, *(held for _, held, _ in self.fetches))

    def note_pin(self, dag, ttl):
        expires = float("inf") if ttl is None else self.env.now + ttl
        _, before = self.pinned.get(dag.root, (None, 0))
        self.pinned[dag.root] = keys(dag.blocks), max(before, expires)

    @initialize(defers=st.booleans())
    def choose_how_to_index(self, defers):
        if defers:
            self.patches.enter_context(patch.object(ingest, "DEFER_AFTER_RECORDS", 0))
            self.patches.enter_context(patch.object(deferred, "MAX_DEFERRED_ROWS", 4))

    @rule(dag=dags)
    def download(self, dag):
        blocks = {block.cid.multihash: block for block in dag.blocks}
        self.run(download(self.store, list(blocks.values()), self.downloads / "output"))
        self.pointed = set(blocks)

    @precondition(lambda self: self.pointed)
    @rule()
    def delete_output(self):
        (self.downloads / "output").unlink()
        self.run(self.store._maintain())
        self.pointed = set()

    @rule(dag=dags, ttl=ttls)
    def add(self, dag, ttl):
        self.run(add(self.store, dag, batch=2, ttl=ttl))
        self.stored |= keys(dag.blocks)
        self.note_pin(dag, ttl)

    @rule(dag=dags, count=st.integers(1, 8))
    def cache(self, dag, count):
        assert self.run(self.store.cache(dag.blocks[-count:]))
        self.stored |= keys(dag.blocks[-count:])

    @rule(dag=dags, count=st.integers(1, 8))
    def start_fetch(self, dag, count):
        lease, blocks = self.store.lease(), dag.blocks[-count:]
        sizes = self.run(lease.hold([block.cid for block in blocks]))
        missing = [block for block, size in zip(blocks, sizes, strict=True) if size is None]
        self.run(lease.put(missing))
        self.fetches.append((lease, keys(blocks), keys(blocks) - self.stored))
        self.stored |= keys(blocks)

    @precondition(lambda self: self.fetches)
    @rule(discard=st.booleans())
    def end_fetch(self, discard):
        lease, _, brought = self.fetches.pop(0)
        self.run(lease.release(discard=discard))
        if discard:
            self.stored -= brought - self.needed()

    @rule(dag=dags, ttl=ttls)
    def pin(self, dag, ttl):
        if keys(dag.blocks) <= self.stored:
            self.run(self.store.lease().pin(dag.root, ttl=ttl))
            self.note_pin(dag, ttl)
        else:
            with pytest.raises(NotFound):
                self.run(self.store.lease().pin(dag.root, ttl=ttl))

    @precondition(lambda self: self.pinned)
    @rule(data=st.data())
    def unpin(self, data):
        root = data.draw(st.sampled_from(list(self.pinned)))
        assert self.run(self.store.unpin(root)).cid == root
        del self.pinned[root]

    @rule()
    def let_time_pass(self):
        self.env.now += 20
        self.pinned = {root: pin for root, pin in self.pinned.items() if pin[1] > self.env.now}

    @rule()
    def gc(self):
        plan, done = self.run(self.store.gc(dry_run=True)), self.run(self.store.gc())
        assert plan == done
        assert done.blocks == len(self.stored - self.needed()) + len(self.pointed)
        self.pointed = set()
        self.stored &= self.needed()

    @rule(without_index=st.booleans())
    def restart(self, without_index):
        self.run(self.repo.close())
        self.fetches.clear()
        if without_index:
            lose_index(self.folder)
            self.pointed = set()
        self.open()
        if without_index:
            # A rebuild finds removed blocks again in packs that are not yet compacted.
            found = set(self.run(self.store.multihashes(b"", 100)))
            assert found >= self.stored
            self.stored = found

    @invariant()
    def agrees(self):
        found = self.run(self.store.read([block.cid for block in BLOCKS.values()]))
        served = self.stored | self.pointed
        assert found == [BLOCKS[key].data if key in served else None for key in BLOCKS]
        assert self.run(self.store.multihashes(b"", 100)) == sorted(served)
        assert {pin.cid for pin in self.run(self.store.pins())} == self.pinned.keys()
        usage = self.run(self.store.usage())
        assert (usage.blocks, usage.pins) == (
            len(self.stored) + len(self.pointed),
            len(self.pinned),
        )


TestStoreAgreesWithModel = StoreAndModel.TestCase
TestStoreAgreesWithModel.settings = settings(
    max_examples=int(os.environ.get("SHOAL_MODEL_EXAMPLES", 15)), stateful_step_count=40
)
