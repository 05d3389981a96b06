"""The index's tables of outputs and pointers.

They are made when the first pointer is saved, so an older index needs no conversion. A rebuilt
index does not have them: the packs hold no trace of a pointer.

A pointer's row ID is its output's ID, shifted left, plus a serial number. So rows are appended,
and an output's rows are one range. Only the index on hashes takes rows at random places. It holds
just the start of each hash, which makes it a third of the size, and cheaper to rewrite.
"""

import json
from collections.abc import Iterable, Iterator, Mapping

from shoal._store.index.database import Database, batches
from shoal._store.pointer import Pointer

_SERIAL_BITS = 32
_PREFIX_BYTES = 8
_HASH_PREFIX = f"substr(hash, 1, {_PREFIX_BYTES})"

_TABLES = (
    """CREATE TABLE IF NOT EXISTS outputs (
           id INTEGER PRIMARY KEY, root BLOB, changed_ns INTEGER, pointers INTEGER
       )""",
    """CREATE TABLE IF NOT EXISTS pointers (
           id INTEGER PRIMARY KEY, hash BLOB,
           path BLOB, offset INTEGER, size INTEGER, head BLOB, tail BLOB
       )""",
    f"CREATE INDEX IF NOT EXISTS pointers_by_hash ON pointers ({_HASH_PREFIX})",
)


def load_outputs(db: Database) -> list[tuple[int, bytes, int, int]]:
    if not db.value("SELECT 1 FROM sqlite_master WHERE name = 'outputs'"):
        return []
    return db.run("SELECT id, root, changed_ns, pointers FROM outputs ORDER BY id")


def put_output(db: Database, output: int, root: bytes, changed_ns: int, pointers: int) -> None:
    for statement in _TABLES:
        db.run(statement)
    db.run("REPLACE INTO outputs VALUES (?, ?, ?, ?)", output, root, changed_ns, pointers)


def insert_pointers(
    db: Database, output: int, first: int, pointers: Mapping[bytes, Pointer]
) -> None:
    """`first` is the first free serial number. In hash order, each page is changed only once."""
    numbered = enumerate(sorted(pointers), (output << _SERIAL_BITS) + first)
    rows = ((row, key, *pointers[key]) for row, key in numbered)
    db.run_over("INSERT INTO pointers {values}", rows)


def keep_pointers(db: Database, output: int, count: int) -> None:
    """Delete all but an output's first `count` pointers. With none left, delete the output too."""
    start, end = (output << _SERIAL_BITS) + count, (output + 1) << _SERIAL_BITS
    db.run("DELETE FROM pointers WHERE id >= ? AND id < ?", start, end)
    db.run("UPDATE outputs SET pointers = ? WHERE id = ?", count, output)
    db.run("DELETE FROM outputs WHERE id = ? AND pointers = 0", output)


def find_pointers(db: Database, keys: Iterable[bytes]) -> Iterator[tuple[bytes, int, Pointer]]:
    """Each pointer to one of these blocks, with the block's hash and the output's ID."""
    columns = f"hex(hash), id >> {_SERIAL_BITS}, hex(path), offset, size, hex(head), hex(tail)"
    same = f"{_HASH_PREFIX} = substr(column1, 1, {_PREFIX_BYTES}) AND +hash = column1"
    unhex = bytes.fromhex
    for values, flat in batches((key,) for key in keys):
        source = f"({values}) CROSS JOIN pointers INDEXED BY pointers_by_hash ON {same}"
        for key, output, path, offset, size, head, tail in db.select(columns, source, *flat):
            yield unhex(key), output, Pointer(unhex(path), offset, size, unhex(head), unhex(tail))


def hashes_after(db: Database, outputs: list[int], after: bytes, limit: int) -> list[bytes]:
    source = f"""(SELECT hash FROM pointers
                  WHERE {_HASH_PREFIX} >= ? AND hash > ?
                  AND id >> {_SERIAL_BITS} IN (SELECT value FROM json_each(?))
                  GROUP BY {_HASH_PREFIX}, hash ORDER BY {_HASH_PREFIX}, hash LIMIT ?)"""
    rows = db.select("hex(hash)", source, after[:_PREFIX_BYTES], after, json.dumps(outputs), limit)
    return [bytes.fromhex(key) for (key,) in rows]
