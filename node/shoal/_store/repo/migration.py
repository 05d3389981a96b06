"""Converting an index of version 1, without reading the packs.

Version 1 has the same tables, but its counts treat a block as a leaf unless it is dag-pb, dag-cbor
or dag-json. A pin with a DAG-JOSE or an opaque block therefore needs more than was counted for it.
"""

from collections.abc import Iterator
from contextlib import closing

from shoal._store.index import schema
from shoal._store.index.database import Database
from shoal._store.index.index import Index
from shoal._store.pins.references import links_in
from shoal_protocol.formats.cid import DAG_PB, RAW, Cid

_ROOTS_AND_LINKS = "SELECT root FROM pins UNION ALL SELECT links FROM nodes"


def migrate(index: Index) -> bool:
    """Returns whether the pins were left uncounted, to be walked again."""
    db = index.db
    if db.value("PRAGMA user_version") == schema.VERSION:
        return False
    # A document may link to an identity CID of any codec, and those leave no trace in the index.
    # So only the counts of plain UnixFS are known to be right.
    recount = any(cid.codec not in (RAW, DAG_PB) or cid.inline for cid in _counted_cids(db))
    with index.transaction():
        if recount:
            db.run("UPDATE pins SET counted = 0")
            db.run("DELETE FROM nodes")
            db.run("UPDATE blocks SET refs = 0 WHERE refs != 0")
        db.run(f"PRAGMA user_version = {schema.VERSION}")
    return recount


def _counted_cids(db: Database) -> Iterator[Cid]:
    with closing(db.connection.execute(_ROOTS_AND_LINKS)) as rows:
        for (blob,) in rows:
            yield from links_in(blob)
