"""Reference counts: which blocks the pins keep.

A node is a block with links that a pin reaches. It has a row in `nodes`, with its links and its
own count. `blocks.refs` and `nodes.refs` both count direct references: from pins, and from the
links of nodes. A block is pinned while its count is above zero.

    no row      --walk-->     referenced   its links are read, and each child gains a reference
    referenced  --drop-->     zero         when its last reference goes; the children keep theirs
    zero        --walk-->     referenced   it is pinned again; the children need no change
    zero        --release-->  no row       each child loses a reference, and may reach zero in turn

Invariant: a row in `nodes` holds exactly one reference to each of its links, whatever its own
count is. So an unpin only has to `drop` the pin's root and manifests, and `release` can do the
rest later, in short steps. Until then, blocks are kept for too long, but never freed too early.

`walk` and `drop` run inside the caller's transaction. A counting walk that could not read all the
links leaves incomplete counts, so the caller must roll it back. `release` commits by itself.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from shoal._dag import links as dag
from shoal._store.index.database import BATCH_ROWS, Database
from shoal._store.index.index import Index, Place, locate
from shoal._store.packs.reader import Fault, PackReader
from shoal_protocol.formats import DAG_PB, Cid
from shoal_protocol.formats.links import LINKING_CODECS, is_opaque

RELEASE_LINKS = 4096
"""Roughly how many references one step of `release` drops."""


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
        """Visit the DAGs under both lists, and add a reference to each CID of the first."""
        walk = Walk()
        counted_before = self._descend(list(count), walk, count=True)
        self._descend(check + counted_before, walk, count=False)
        return walk

    def explain_unreadable(self, walk: Walk) -> str:
        return f"block {walk.unreadable} is stored, but Shoal {self._reader.last_read_error}"

    def _descend(self, pending: list[Cid], walk: Walk, *, count: bool) -> list[Cid]:
        """Walk depth first, so that memory grows with the DAG's depth and not with its size.

        A counting walk does not descend into nodes that were counted before, and returns them.
        """
        parents: list[tuple[Cid, Place | None]] = []
        counted_before = []
        while pending or parents:
            if len(pending) >= BATCH_ROWS or not parents:
                parents += self._visit(pending[-BATCH_ROWS:], count, walk)
                del pending[-BATCH_ROWS:]
                continue
            cid, place = parents.pop()
            if count and self._count_node(cid):
                counted_before.append(cid)
            elif cid not in walk.seen:
                pending += (links := self._links(cid, place, count, walk))
                if not (count and links):  # Otherwise its new row in `nodes` marks it as visited.
                    walk.seen.add(cid)
        return counted_before

    def _visit(self, batch: list[Cid], count: bool, walk: Walk) -> list[tuple[Cid, Place | None]]:
        """Note where the blocks lie. Returns those that may have links."""
        keys = Counter(cid.multihash for cid in batch)
        places = locate(self._index.db, keys)
        walk.packs.update(place.pack for place in places.values())
        if count:
            self._index.db.run_over(
                """INSERT INTO blocks (hash, refs) {values}
                   ON CONFLICT (hash) DO UPDATE SET refs = refs + excluded.refs""",
                list(keys.items()),
            )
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
        blocks = Counter(cid.multihash for cid in cids)
        sql = """UPDATE blocks SET refs = refs - column2, used = ? FROM ({values})
                 WHERE hash = column1"""
        self._index.db.run_over(sql, list(blocks.items()), self._index.next_use())
        nodes = Counter(bytes(cid) for cid in cids if cid.codec in LINKING_CODECS)
        sql = "UPDATE nodes SET refs = refs - column2 FROM ({values}) WHERE cid = column1"
        self._index.db.run_over(sql, list(nodes.items()))

    def release(self) -> Iterator[None]:
        """Delete each unreferenced node and drop its links. Each step is one transaction."""
        while self._next_unreferenced():
            with self._index.transaction():
                children: list[Cid] = []
                while len(children) < RELEASE_LINKS and (node := self._next_unreferenced()):
                    self._index.db.run("DELETE FROM nodes WHERE rowid = ?", node[0])
                    children += links_in(node[1])
                self.drop(children)
            yield

    def _next_unreferenced(self) -> tuple[int, bytes] | None:
        rows = self._index.db.run("SELECT rowid, links FROM nodes WHERE refs = 0 LIMIT 1")
        return rows[0] if rows else None
