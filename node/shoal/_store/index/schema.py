"""The index's tables.

Everything in them can be derived from the packs and the pin log. So a release that changes the
tables, or the way of counting, raises VERSION, and an index that `migrate` cannot convert is
rebuilt. The pointers into downloads have tables of their own, in outputs/tables.py.

`blocks.refs`, together with the tables of extra_refs.py, counts the pins and the nodes that refer
to a block directly. A node is a pinned block that has links; its children are counted once, however
many parents it has. Triggers keep the totals up to date, so that no question about the whole repo
needs a scan.
"""

from shoal._store.index.extra_refs import EXTRA_BLOCK_REFS, EXTRA_NODE_REFS

VERSION = 3
READABLE_VERSIONS = (1, 2, VERSION)


def _tally(row: str, sign: str) -> str:
    return f"""
        UPDATE packs SET live = live {sign} {row}.length WHERE id = {row}.pack;
        UPDATE totals SET blocks = blocks {sign} ({row}.pack IS NOT NULL),
                          cached = cached {sign} ({row}.refs = 0) * {row}.length;
    """


TABLES = f"""
    CREATE TABLE totals (
        blocks INTEGER, cached INTEGER, packs INTEGER, pack_bytes INTEGER, pins INTEGER,
        log_epoch INTEGER, log_bytes INTEGER, log_entries INTEGER
    );
    INSERT INTO totals VALUES (0, 0, 0, 0, 0, 0, 0, 0);

    CREATE TABLE packs (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        size INTEGER DEFAULT 0,
        synced INTEGER DEFAULT 0,  -- After a crash, records past this offset are scanned again.
        live INTEGER DEFAULT 0
    );
    CREATE INDEX wasteful_packs ON packs (live) WHERE live < size OR size = 0;
    CREATE INDEX unsynced_packs ON packs (id) WHERE synced < size;
    CREATE TRIGGER pack_added AFTER INSERT ON packs BEGIN
        UPDATE totals SET packs = packs + 1, pack_bytes = pack_bytes + new.size;
    END;
    CREATE TRIGGER pack_grown AFTER UPDATE OF size ON packs BEGIN
        UPDATE totals SET pack_bytes = pack_bytes + new.size - old.size;
    END;
    CREATE TRIGGER pack_removed AFTER DELETE ON packs BEGIN
        UPDATE totals SET packs = packs - 1, pack_bytes = pack_bytes - old.size;
    END;

    CREATE TABLE blocks (
        hash BLOB NOT NULL UNIQUE,
        pack INTEGER,  -- NULL for a lost block. The row keeps `refs` in case the block returns.
        offset INTEGER DEFAULT 0,
        length INTEGER DEFAULT 0,
        size INTEGER DEFAULT 0,
        pointer INTEGER DEFAULT 0,
        leaf INTEGER DEFAULT 0,
        refs INTEGER DEFAULT 0,
        used INTEGER DEFAULT 0  -- A counter, not a date: the clock cannot upset the order.
    );
    CREATE INDEX blocks_by_pack ON blocks (pack);
    CREATE INDEX cached_blocks ON blocks (used) WHERE refs = 0;
    CREATE TRIGGER block_added AFTER INSERT ON blocks BEGIN {_tally("new", "+")} END;
    CREATE TRIGGER block_removed AFTER DELETE ON blocks BEGIN {_tally("old", "-")} END;
    CREATE TRIGGER block_moved AFTER UPDATE OF pack ON blocks BEGIN
        {_tally("old", "-")} {_tally("new", "+")}
    END;
    CREATE TRIGGER block_counted AFTER UPDATE OF refs ON blocks BEGIN
        UPDATE totals SET cached = cached + ((new.refs = 0) - (old.refs = 0)) * new.length;
    END;

    CREATE TABLE nodes (cid BLOB NOT NULL UNIQUE, refs INTEGER, links BLOB);
    CREATE INDEX released_nodes ON nodes (refs) WHERE refs = 0;

    {EXTRA_BLOCK_REFS.definition};
    {EXTRA_NODE_REFS.definition};

    CREATE TABLE pins (
        root BLOB NOT NULL UNIQUE,
        entry TEXT,
        expires REAL,
        counted INTEGER  -- False while its DAG cannot be walked, which stops all collection.
    );
    CREATE INDEX pins_by_expiry ON pins (expires) WHERE expires IS NOT NULL;
    CREATE INDEX uncounted_pins ON pins (counted) WHERE NOT counted;
    CREATE TRIGGER pin_added AFTER INSERT ON pins BEGIN UPDATE totals SET pins = pins + 1; END;
    CREATE TRIGGER pin_removed AFTER DELETE ON pins BEGIN UPDATE totals SET pins = pins - 1; END;

    CREATE TABLE manifests (cid BLOB, root BLOB, PRIMARY KEY (cid, root)) WITHOUT ROWID;

    PRAGMA user_version = {VERSION};
"""
