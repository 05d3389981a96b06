"""What the last publication of a folder found in it. All of this blocks.

A folder is named by its relative path with a trailing slash, or by no bytes for the top. Its
entries are grouped by their slot in a sharded directory, so that a huge folder can be compared and
rebuilt one slot at a time.

One publication is one transaction, committed after its pin. So the cache always describes the tree
under one root, and is valid for as long as that root is pinned.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from shoal._store.folder_databases import FolderDatabase
from shoal._store.interface import Extent
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.formats.builder import Built, top_slot

SUBFOLDER = 0
"""In place of a stamp."""
MIN_TRACED_BYTES = 64 * 1024
"""A file of this size is recognised after its folder has been renamed. An index of the smaller ones
would cost more than reading them again."""
_PAGE_ROWS = 2048

_COLUMNS = "stamp INTEGER, cid BLOB, tsize INTEGER, size INTEGER"
_TABLES = f"""
    CREATE TABLE entries (
        folder BLOB, slot INTEGER, name BLOB, {_COLUMNS}, PRIMARY KEY (folder, slot, name)
    ) WITHOUT ROWID;
    CREATE INDEX large_files ON entries (stamp) WHERE size >= {MIN_TRACED_BYTES};
    CREATE TABLE folders (
        folder BLOB PRIMARY KEY, real_path BLOB, device TEXT,
        cid BLOB, tsize INTEGER, size INTEGER, shard BLOB
    );
    -- For content in place: every block of every file.
    CREATE TABLE extents (
        path BLOB, offset INTEGER, size INTEGER, hash BLOB, real_path BLOB,
        PRIMARY KEY (path, offset)
    ) WITHOUT ROWID;
    CREATE INDEX extents_by_hash ON extents (hash);
"""


class ScanMode(NamedTuple):
    """What one mode has cached is of no use to another."""

    in_place: bool
    follow_symlinks: bool


class CachedFolder(NamedTuple):
    real_path: bytes
    device: int
    built: Built
    shard: bytes | None
    """Its root block, if it is too large to be rebuilt whole."""


class StatCache:
    def __init__(self, database: Path) -> None:
        self._db = db = FolderDatabase(database, _TABLES)
        saved = db.document()
        self.basis = Cid.parse(saved["root"]) if saved else None
        self.mode = ScanMode(*saved["mode"]) if saved else None
        """The root that the cache described when it was opened, and how that was published."""
        db.run(f"CREATE TEMP TABLE departed ({_COLUMNS}, PRIMARY KEY (stamp))")
        db.run("CREATE TEMP TABLE displaced (hash BLOB PRIMARY KEY) WITHOUT ROWID")

    def begin(self, *, afresh: bool) -> None:
        self._db.connection.rollback()
        self._db.run("BEGIN")
        for table in ("entries", "folders", "extents") if afresh else ():
            self._db.run(f"DELETE FROM {table}")

    def commit(self, root: Cid, mode: ScanMode) -> None:
        if (root, mode) != (self.basis, self.mode):
            self._db.set_document({"root": str(root), "mode": mode})
        self._db.connection.commit()

    def close(self) -> None:
        self._db.close()

    # Entries

    def stamps(self, folder: bytes, slot: int | None) -> dict[bytes, int]:
        """By name, for one slot or for all."""
        # One row for the folder is several times as fast as a row for each file.
        columns = "CAST(group_concat(name, '/') AS BLOB), group_concat(stamp)"
        [(names, stamps)] = self._db.run(f"SELECT {columns} FROM {_rows(slot)}", folder)
        if not names:
            return {}
        return dict(zip(names.split(b"/"), map(int, stamps.split(",")), strict=True))

    def entries(self, folder: bytes, slot: int | None) -> dict[bytes, Built]:
        rows = self._db.select("hex(name), hex(cid), tsize, size", _rows(slot), folder)
        unhex = bytes.fromhex
        return {unhex(name): Built(Cid.from_bytes(unhex(cid)), *rest) for name, cid, *rest in rows}

    def cid(self, folder: bytes, name: bytes) -> Cid:
        sql = "SELECT cid FROM entries WHERE folder = ? AND slot = ? AND name = ?"
        return Cid.from_bytes(self._db.value(sql, folder, top_slot(name), name))

    def slot_sizes(self, folder: bytes) -> dict[int, int]:
        sql = "SELECT slot, sum(size) FROM entries WHERE folder = ? GROUP BY slot"
        return dict(self._db.run(sql, folder))

    def put(self, folder: bytes, found: dict[bytes, tuple[int, Built]]) -> None:
        rows = (
            (folder, top_slot(name), name, stamp, bytes(built.cid), built.tsize, built.size)
            for name, (stamp, built) in found.items()
        )
        self._db.run_over("REPLACE INTO entries {values}", rows)

    def remove(self, folder: bytes, name: bytes, stamp: int) -> None:
        where = "folder = ? AND slot = ? AND name = ?"
        self._db.run(f"DELETE FROM entries WHERE {where}", folder, top_slot(name), name)
        if stamp == SUBFOLDER:
            self.remove_folder(folder + name + b"/")
        else:
            self.put_extents(folder + name, [])

    def find_moved(self, stamp: int, size: int) -> Built | None:
        """A large file with this stamp, wherever it was."""
        where = f"WHERE stamp = ?1 AND size = ?2 AND size >= {MIN_TRACED_BYTES}"
        tables = ("entries INDEXED BY large_files", "departed")
        sql = " UNION ALL ".join(f"SELECT cid, tsize, size FROM {t} {where}" for t in tables)
        rows = self._db.run(f"{sql} LIMIT 1", stamp, size)
        return Built(Cid.from_bytes(rows[0][0]), *rows[0][1:]) if rows else None

    # Folders

    def folder(self, folder: bytes) -> CachedFolder | None:
        for _, path, device, cid, tsize, size, shard in self._db.run(
            "SELECT * FROM folders WHERE folder = ?", folder
        ):
            return CachedFolder(path, int(device), Built(Cid.from_bytes(cid), tsize, size), shard)
        return None

    def put_folder(self, folder: bytes, found: CachedFolder) -> None:
        real_path, device, (cid, tsize, size), shard = found
        row = folder, real_path, str(device), bytes(cid), tsize, size, shard
        self._db.run("REPLACE INTO folders VALUES (?, ?, ?, ?, ?, ?, ?)", *row)

    def remove_folder(self, folder: bytes) -> None:
        """Forget a subfolder and all that is below it."""
        run, bounds = self._db.run, (folder, folder[:-1] + b"0")
        below = "folder >= ? AND folder < ?"
        large = f"SELECT stamp, cid, tsize, size FROM entries WHERE +size >= {MIN_TRACED_BYTES}"
        run(f"REPLACE INTO departed {large} AND {below}", *bounds)
        run(f"DELETE FROM entries WHERE {below}", *bounds)
        run(f"DELETE FROM folders WHERE {below}", *bounds)
        self._remove_extents("path >= ? AND path < ?", *bounds)

    # Content in place

    def put_extents(self, path: bytes, extents: Iterable[Extent]) -> None:
        """These take the place of the file's earlier ones."""
        self._remove_extents("path = ?", path)
        rows = ((path, at.offset, at.size, at.cid.multihash, at.path) for at in extents)
        self._db.run_over("REPLACE INTO extents {values}", rows)

    def displaced_extents(self) -> Iterator[list[Extent]]:
        """For each block that a changed or removed file had: a file that has it now, if any.

        The store remembers only a few files for each block, and all of those may be gone.
        """
        sql = f"""SELECT hash, real_path, offset, size
                  FROM displaced CROSS JOIN extents USING (hash)
                  WHERE displaced.hash > ? GROUP BY hash ORDER BY hash LIMIT {_PAGE_ROWS}"""
        after = b""
        while rows := self._db.run(sql, after):
            yield [Extent(Cid(1, RAW, key), *place) for key, *place in rows]
            after = rows[-1][0]

    def _remove_extents(self, where: str, *args: object) -> None:
        self._db.run(
            f"INSERT OR IGNORE INTO displaced SELECT hash FROM extents WHERE {where}", *args
        )
        self._db.run(f"DELETE FROM extents WHERE {where}", *args)


def _rows(slot: int | None) -> str:
    return "entries WHERE folder = ?" + ("" if slot is None else f" AND slot = {slot}")
