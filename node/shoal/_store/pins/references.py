"""Reference counts: which blocks the pins keep.

A node is a block with links that a pin reaches. It has a row in `nodes`, with its links and its
own count. Blocks and nodes both count direct references: from pins, and from the links of nodes.
A part of a count may be kept outside the row (index/extra_refs.py), but `refs` is above zero
exactly when the count is. A block is pinned while that is so.

    no row      --walk-->     referenced   its links are read, and each child gains a reference
    referenced  --drop-->     zero         when its last reference goes; the children keep theirs
    zero        --walk-->     referenced   it is pinned again; the children need no change
    zero        --release-->  no row       each child loses a reference, and may reach zero in turn

Invariant: a row in `nodes` holds exactly one reference to each of its links, whatever its own
count is. So an unpin only has to `drop` the pin's root and manifests, and `release` can do the
rest later, in short steps. Until then, blocks are kept for too long, but never freed too early.

It follows that every block below a node is pinned. So while no pinned block is lost or unavailable,
a DAG that is counted already is complete, and `walk` does not descend into it. Pinning a new
version of a DAG then costs only its new nodes and their links.

`walk` and `drop` run inside the caller's transaction. A counting walk that could not read all the
links leaves incomplete counts, so the caller must roll it back. `release` commits by itself.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from shoal._dag import links as dag
from shoal._store.index.database import BATCH_ROWS, Database
from shoal._store.index.extra_refs import EXTRA_BLOCK_REFS, EXTRA_NODE_REFS
from shoal._store.index.index import Index, Place, locate
from shoal._store.packs.reader import Fault, PackReader
from shoal_protocol.formats import DAG_PB, RAW, Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque

RELEASE_LINKS = 4096
"""Roughly how many references one step of `release` drops."""
MAX_UNAVAILABLE_LOOKUPS = 2000
"""With more unavailable blocks than this, a walk assumes that a pin needs one of them."""


@dataclass
class Walk:
    """What a walk through a DAG found."""

    packs: set[int] = field(default_factory=set)
    missing: Cid | None = None
    """One of the blocks that are not stored."""
    unreadable: Cid | None = None
    """One of the blocks that are stored, but could not be read for a reason other than damage."""
    links_unknown: bool = False
    """Whether a missing or unreadable block may have links, so that part of the DAG is unknown."""
    opaque: Cid | None = None
    """One of the blocks whose codec cannot be read. What lies below it is unknown too."""
    skipped_counted: bool = False
    """Whether DAGs that were counted already were left out. `packs` then lacks their packs."""
    seen: set[Cid] = field(default_factory=set)

    def note_failure(self, cid: Cid, fault: Fault | None) -> None:
        if fault is Fault.UNREADABLE:
            self.unreadable = cid
        else:
            self.missing = cid


def links_in(blob: bytes) -> Iterator[Cid]:
    offset = 0
    while offset < len(blob):
        cid, offset = Cid.read(blob, offset)
        yield cid


def indexed_links(db: Database, cid: Cid) -> list[Cid]:
    """The links that `nodes` has for a block. Empty for a leaf, or a block that is not counted."""
    return list(links_in(db.value("SELECT links FROM nodes WHERE cid = ?", bytes(cid)) or b""))


class References:
    def __init__(self, index: Index, reader: PackReader) -> None:
        self._index = index
        self._reader = reader
        self.failed_reads: list[bytes] = []
        """Blocks that a walk failed to read. The writer checks them again afterwards."""

    def walk(self, *, count: list[Cid], check: list[Cid]) -> Walk:
        """Add a reference to each CID of `count`, and find what the DAGs under both lists lack.

        Each CID of `check` must be counted already, or be in `count`.
        """
        walk = Walk()
        if counted := check + self._descend(list(count), walk, count=True):
            if self._pinned_block_may_be_missing():
                self._descend(counted, walk, count=False)
            else:
                walk.skipped_counted = True
        return walk

    def inspect(self, roots: list[Cid]) -> Walk:
        """Visit every block of these DAGs, whether or not they are counted. Changes nothing."""
        walk = Walk()
        self._descend(list(roots), walk, count=False)
        return walk

    def _pinned_block_may_be_missing(self) -> bool:
        db = self._index.db
        if db.value("SELECT 1 FROM blocks WHERE pack IS NULL AND refs > 0 LIMIT 1"):
            return True
        # A block stays in `unavailable` after its last pin has gone, and then does not matter.
        if len(self._reader.unavailable) > MAX_UNAVAILABLE_LOOKUPS:
            return True
        return any(place.refs for place in locate(db, self._reader.unavailable.copy()).values())

    def explain_unreadable(self, walk: Walk) -> str:
        return f"block {walk.unreadable} is stored, but Shoal {self._reader.last_read_error}"

    def _descend(self, pending: list[Cid], walk: Walk, *, count: bool) -> list[Cid]:
        """Walk depth first, so that memory grows with the DAG's depth and not with its size.

        A counting walk does not descend into nodes that were counted before, and returns them.
        """
        parents: list[tuple[Cid, Place | None]] = []
        counted_before: list[Cid] = []
        while pending or parents:
            if len(pending) >= BATCH_ROWS or not parents:
                batch = pending[-BATCH_ROWS:]
                del pending[-BATCH_ROWS:]
                places = locate(self._index.db, {cid.multihash: None for cid in batch})
                if count:
                    batch, shared = self._count_shared_nodes(batch, places)
                    counted_before += shared
                    self._count_blocks(batch, places)
                parents += self._visit(batch, places, walk)
                continue
            cid, place = parents.pop()
            if count and self._count_node(cid):
                counted_before.append(cid)
            elif cid not in walk.seen:
                pending += (links := self._links(cid, place, count, walk))
                if not (count and links):  # Otherwise its new row in `nodes` marks it as visited.
                    walk.seen.add(cid)
        return counted_before

    def _visit(
        self, batch: list[Cid], places: dict[bytes, Place], walk: Walk
    ) -> list[tuple[Cid, Place | None]]:
        """Note where the blocks lie. Returns those that may have links."""
        walk.packs.update(place.pack for place in places.values())
        inner = []
        for cid in batch:
            place = places.get(cid.multihash)
            fault = self._reader.unavailable.get(cid.multihash)
            if is_opaque(cid):
                walk.opaque = cid
            if (place is None or fault) and dag.implicit_block(cid) is None:
                walk.note_failure(cid, fault if place else None)
            known_leaf = cid.codec == DAG_PB and place and place.leaf
            if cid.codec in LINKING_CODECS and not known_leaf:
                inner.append((cid, place))
        return inner

    def _count_shared_nodes(
        self, batch: list[Cid], places: dict[bytes, Place]
    ) -> tuple[list[Cid], list[Cid]]:
        """Add a reference to each node that has one already. Returns the other CIDs, and those."""
        if not (pinned := {key for key, place in places.items() if place.refs}):
            return batch, []
        keys = [bytes(c) if c.multihash in pinned and c.codec != RAW else b"" for c in batch]
        added = EXTRA_NODE_REFS.add(self._index.db, Counter(filter(None, keys)))
        others = [cid for cid, key in zip(batch, keys, strict=True) if key not in added]
        return others, [cid for cid, key in zip(batch, keys, strict=True) if key in added]

    def _count_blocks(self, batch: list[Cid], places: dict[bytes, Place]) -> None:
        counts = Counter(cid.multihash for cid in batch)
        pinned = {key: counts[key] for key, place in places.items() if place.refs and key in counts}
        for key in EXTRA_BLOCK_REFS.add(self._index.db, pinned):
            del counts[key]
        self._index.db.run_over(
            """INSERT INTO blocks (hash, refs) {values}
               ON CONFLICT (hash) DO UPDATE SET refs = refs + excluded.refs""",
            list(counts.items()),
        )

    def _count_node(self, cid: Cid) -> bool:
        """Add a reference to a node. Returns False if the block has no row in `nodes`."""
        sql = "UPDATE nodes SET refs = refs + 1 WHERE cid = ?"
        return bool(self._index.db.connection.execute(sql, [bytes(cid)]).rowcount)

    def _links(self, cid: Cid, place: Place | None, count: bool, walk: Walk) -> list[Cid]:
        if not count and (known := indexed_links(self._index.db, cid)):
            return known
        data = self._reader.blocks({cid.multihash: place})[cid.multihash] if place else None
        if not isinstance(data, bytes):
            if place:
                self.failed_reads.append(cid.multihash)
            walk.note_failure(cid, data)
            walk.links_unknown = True
            return []
        if (links := dag.children(cid, data)) and count:
            blob = b"".join(map(bytes, links))
            self._index.db.run("INSERT INTO nodes VALUES (?, 1, ?)", bytes(cid), blob)
        return links

    def drop(self, cids: list[Cid]) -> None:
        """Take one reference from each CID. `release` later does the same for their children."""
        db = self._index.db
        linking = Counter(bytes(cid) for cid in cids if cid.codec in LINKING_CODECS)
        nodes = EXTRA_NODE_REFS.take(db, linking)
        sql = "UPDATE nodes SET refs = refs - column2 FROM ({values}) WHERE cid = column1"
        db.run_over(sql, list(nodes.items()))
        # An extra reference to a node was not counted for its block, so only the others remain.
        blocks = Counter(cid.multihash for cid in cids if cid.codec not in LINKING_CODECS)
        for key, dropped in nodes.items():
            blocks[Cid.from_bytes(key).multihash] += dropped
        sql = """UPDATE blocks SET refs = refs - column2, used = ? FROM ({values})
                 WHERE hash = column1"""
        db.run_over(sql, list(EXTRA_BLOCK_REFS.take(db, blocks).items()), self._index.next_use())

    def release(self) -> Iterator[None]:
        """Delete each unreferenced node and drop its links. Each step is one transaction."""
        while self._next_unreferenced():
            with self._index.transaction():
                # Several levels of a DAG share one commit, since they change the same pages.
                budget = RELEASE_LINKS
                while budget > 0 and (children := self._delete_unreferenced(budget)):
                    self.drop(children)
                    budget -= len(children)
            yield

    def _delete_unreferenced(self, links: int) -> list[Cid]:
        """Delete unreferenced nodes that have about so many links in all, and return the links."""
        children: list[Cid] = []
        while len(children) < links and (node := self._next_unreferenced()):
            self._index.db.run("DELETE FROM nodes WHERE rowid = ?", node[0])
            children += links_in(node[1])
        return children

    def _next_unreferenced(self) -> tuple[int, bytes] | None:
        rows = self._index.db.run("SELECT rowid, links FROM nodes WHERE refs = 0 LIMIT 1")
        return rows[0] if rows else None
