"""Further references to blocks and nodes that have one already.

A new version of a folder refers to all of its unchanged children again. Their rows are spread over
the index, so counting in `refs` would rewrite a page for each child. These references go to a table
of their own instead. It is keyed by row ID, so about 400 counts fit in one page.

Invariants:

1. A row's true count is its `refs` plus its extra references. An extra reference to a node is
   also one to the node's block, and is not recorded again there.
2. Only a row whose `refs` is above zero has extra references, because a drop takes those first.
   So `refs` alone says whether anything refers to the row, and a row that is deleted has none.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from shoal._store.index.database import Database, batches


@dataclass(frozen=True)
class ExtraRefs:
    table: str
    owner: str
    """The table whose rows are referred to."""
    key: str
    """The owner's unique column."""

    @property
    def definition(self) -> str:
        return f"CREATE TABLE {self.table} (id INTEGER PRIMARY KEY, extra INTEGER NOT NULL)"

    def add(self, db: Database, counts: Mapping[bytes, int]) -> set[bytes]:
        """Add references to those rows that have one already, and return their keys."""
        found = list(self._referenced(db, counts))
        self._set(db, [(row, extra + counts[key]) for key, row, extra in found])
        return {key for key, _, _ in found}

    def take(self, db: Database, counts: Mapping[bytes, int]) -> dict[bytes, int]:
        """Drop references as far as there are extra ones. Returns the rest, to take from `refs`."""
        rest, left = dict(counts), {}
        for key, row, extra in self._referenced(db, counts):
            if taken := min(extra, counts[key]):
                rest[key] -= taken
                left[row] = extra - taken
        self._set(db, [(row, extra) for row, extra in left.items() if extra])
        used_up = [(row,) for row, extra in left.items() if not extra]
        db.run_over(f"DELETE FROM {self.table} WHERE id IN ({{values}})", used_up)
        return {key: count for key, count in rest.items() if count}

    def counts(self, db: Database) -> Iterator[tuple[bytes, int]]:
        """The key and the extra references of each row that has any."""
        source = f"{self.table} CROSS JOIN {self.owner} ON {self.owner}.rowid = id"
        return db.connection.execute(f"SELECT {self.key}, extra FROM {source}")

    def is_sound(self, db: Database) -> bool:
        """Whether every extra count is positive, and belongs to a row that is referred to."""
        return not db.value(
            f"""SELECT 1 FROM {self.table} LEFT JOIN {self.owner} ON {self.owner}.rowid = id
                WHERE extra <= 0 OR coalesce(refs, 0) <= 0 LIMIT 1"""
        )

    def _referenced(
        self, db: Database, counts: Mapping[bytes, int]
    ) -> Iterator[tuple[bytes, int, int]]:
        """The key, row ID and extra references of each of these rows whose `refs` is above zero."""
        columns = f"hex(column1), {self.owner}.rowid, coalesce(extra, 0)"
        for values, flat in batches((key,) for key in counts):
            source = f"""({values}) CROSS JOIN {self.owner} ON {self.key} = column1
                         LEFT JOIN {self.table} ON id = {self.owner}.rowid WHERE refs > 0"""
            for key, row, extra in db.select(columns, source, *flat):
                yield bytes.fromhex(key), row, extra

    def _set(self, db: Database, rows: list[tuple[int, int]]) -> None:
        # Rows that are inserted in order fill their pages.
        db.run_over(f"REPLACE INTO {self.table} {{values}}", sorted(rows))


EXTRA_BLOCK_REFS = ExtraRefs("extra_block_refs", "blocks", "hash")
EXTRA_NODE_REFS = ExtraRefs("extra_node_refs", "nodes", "cid")
