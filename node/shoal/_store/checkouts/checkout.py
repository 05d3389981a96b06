"""The record of one checkout. All of this blocks, and only one pull at a time may change it.

Paths are relative, with no leading slash. For a single file they start from its parent folder.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

from shoal._dag.links import children
from shoal._paths import to_bytes, to_text
from shoal._store.checkouts.blocks import CheckoutBlocks, key_of
from shoal._store.folder_databases import FolderDatabase
from shoal._store.index.database import batches
from shoal._store.pointer import Pointer
from shoal.errors import CorruptData
from shoal_protocol.formats import RAW, Block, Cid

PAGE_ROWS = 2048
MIN_PRUNED_BYTES = 4 * 1024 * 1024

_FILES = """(
    path BLOB PRIMARY KEY, kind INTEGER, cid BLOB, size INTEGER, stamp INTEGER, key INTEGER
) WITHOUT ROWID"""
_TABLES = f"""
    -- What pull has put in the folder, and what a running pull has written beside it. The two
    -- tables trade names after a first pull, so their indexes are named after neither.
    CREATE TABLE entries {_FILES};
    CREATE TABLE staged {_FILES};
    CREATE INDEX files_by_key_1 ON entries (key);
    CREATE INDEX files_by_key_2 ON staged (key);
    -- Where each leaf lies in a file of several blocks. `file` is the key of the file's CID.
    CREATE TABLE parts (
        file INTEGER, offset INTEGER, size INTEGER, head BLOB, tail BLOB, key INTEGER,
        PRIMARY KEY (file, offset)
    ) WITHOUT ROWID;
    CREATE INDEX parts_by_key ON parts (key);
    -- The blocks that no file holds: folders, symlinks and the lists of a file's parts.
    CREATE TABLE blocks (key INTEGER PRIMARY KEY, data BLOB);
    -- For a running pull: chunks of other files in the folder, which may spare it a fetch.
    CREATE TABLE copies (key INTEGER PRIMARY KEY, path BLOB, offset INTEGER, size INTEGER);
"""


class Kind(IntEnum):
    FILE = 1
    EXECUTABLE = 2
    SYMLINK = 3
    FOLDER = 4


class TreeItem(NamedTuple):
    """What a version has at some path."""

    kind: Kind
    cid: Cid | None
    """None for a folder."""
    size: int

    def columns(self) -> tuple[int, bytes | None, int]:
        return self.kind, bytes(self.cid.v1()) if self.cid else None, self.size

    @classmethod
    def of_columns(cls, kind: int | None, cid: bytes | None, size: int) -> "TreeItem | None":
        return None if kind is None else cls(Kind(kind), Cid.from_bytes(cid) if cid else None, size)


FOLDER = TreeItem(Kind.FOLDER, None, 0)
FOLDER_STAMP = 0
"""A folder changes with its entries, so its own stamp is not kept."""
FileRow = tuple[bytes, int, bytes | None, int, int, int | None]
"""A row of `entries` or `staged`."""


def file_row(path: bytes, item: TreeItem, stamp: int) -> FileRow:
    return path, *item.columns(), stamp, key_of(item.cid.multihash) if item.cid else None


def subtree(path: bytes) -> tuple[bytes, bytes]:
    """The bounds, both exclusive, of the paths below `path`."""
    return path + b"/", path + b"0"


class CheckoutState(NamedTuple):
    path: str = ""
    base: str = ""
    """The folder that relative paths start from."""
    device: int | None = None
    """The one that it was on at the last pull."""
    name: str = ""
    publisher: str = ""
    part: str = ""
    """The path within the name's versions, for a pull of `NAME/path`."""
    root: str = ""
    """The version that `entries` equals, as far as `selection` goes. Empty if there is none."""
    selection: Sequence[Sequence[str]] = ()
    """The patterns that were included, and those excluded."""
    whole: bool = False
    """Whether the folder had all of `root` when it was last checked."""
    staging_for: str = ""
    """Stands for the version and the selection that the staging folder was filled for."""
    committing: bool = False
    """Some of `staged` may be in the folder already, although `entries` does not say so."""
    block_bytes: int = 0
    pruned_bytes: int = 0
    """The size of `blocks`, now and after it was last pruned."""


class Checkout:
    def __init__(self, database: Path) -> None:
        self.db = FolderDatabase(database, _TABLES)
        try:
            self.state = CheckoutState(**self.db.document())
            self.blocks = CheckoutBlocks(database, to_bytes(self.state.base))
        except BaseException:
            self.db.close()
            raise
        self.arriving: Cid | None = None
        """The version that is being pulled now."""

    def close(self) -> None:
        self.blocks.close()
        self.db.close()

    @contextmanager
    def transaction(self, *, durable: bool = False) -> Iterator[None]:
        """If it fails, `state` is rolled back with the tables."""
        before = self.state
        try:
            with self.db.transaction(durable=durable):
                yield
        except BaseException:
            self.state = before
            raise

    def set_state(self, state: CheckoutState) -> None:
        self.db.set_document(state._asdict())
        self.state, self.blocks.base = state, to_bytes(state.base)

    def start_afresh(self, path: bytes, base: bytes) -> None:
        """Nothing that an earlier pull put there is left."""
        with self.transaction():
            for table in ("entries", "staged", "parts"):
                self.db.run(f"DELETE FROM {table}")
            fresh = self.state._replace(root="", whole=False, committing=False)
            self.set_state(fresh._replace(path=to_text(path), base=to_text(base)))

    def is_empty(self) -> bool:
        return not self.db.value("SELECT 1 FROM entries LIMIT 1")

    def tracks(self, path: bytes) -> bool:
        return bool(self.db.value("SELECT 1 FROM entries WHERE path = ?", path))

    def untracked(self, paths: Sequence[bytes]) -> list[bytes]:
        source = "({}) WHERE NOT EXISTS (SELECT 1 FROM entries WHERE path = column1)"
        found = (
            self.db.select("hex(column1)", source.format(values), *flat)
            for values, flat in batches((path,) for path in paths)
        )
        return [bytes.fromhex(path) for rows in found for (path,) in rows]

    def count_staged_files(self) -> int:
        return int(self.db.value(f"SELECT count(*) FROM staged WHERE kind != {Kind.FOLDER}"))

    def stamps(self, table: str) -> Iterator[tuple[list[bytes], list[int]]]:
        """The paths of a table with their stamps, a page at a time."""
        page = f"SELECT path, stamp FROM {table} WHERE path > ? ORDER BY path LIMIT {PAGE_ROWS}"
        # One row for a page is several times as fast as a row for each file.
        sql = f"SELECT CAST(group_concat(path, '//') AS BLOB), group_concat(stamp) FROM ({page})"
        after = b""
        while (found := self.db.run(sql, after)[0])[0]:
            paths = found[0].split(b"//")
            yield paths, list(map(int, found[1].split(",")))
            after = max(paths)

    def put_files(self, table: str, rows: Iterable[FileRow]) -> None:
        self.db.run_over(f"REPLACE INTO {table} {{values}}", rows)

    def set_staged_stamps(self, stamps: Iterable[tuple[bytes, int]]) -> None:
        sql = "UPDATE staged SET stamp = column2 FROM ({values}) WHERE path = column1"
        self.db.run_over(sql, stamps)

    def put_parts(self, parts: Iterable[tuple[Cid, bytes, Pointer]]) -> None:
        """Each is a file's CID, the multihash of a leaf, and where that lies in the file."""
        rows = ((key_of(file.multihash), *at[1:], key_of(leaf)) for file, leaf, at in parts)
        self.db.run_over("REPLACE INTO parts {values}", rows)

    def put_blocks(self, blocks: Sequence[Block]) -> None:
        if blocks:
            rows = ((key_of(cid.multihash), data) for cid, data in blocks)
            self.db.run_over("INSERT OR IGNORE INTO blocks {values}", rows)
            size = sum(len(block.data) for block in blocks)
            self.set_state(self.state._replace(block_bytes=self.state.block_bytes + size))

    def put_copies(self, copies: Iterable[tuple[bytes, Pointer]]) -> None:
        rows = ((key_of(leaf), *at[:3]) for leaf, at in copies)
        self.db.run_over("INSERT OR IGNORE INTO copies {values}", rows)

    def clear(self, table: str) -> None:
        if self.db.value(f"SELECT 1 FROM {table} LIMIT 1"):
            self.db.run(f"DELETE FROM {table}")

    def unstage(self, path: bytes) -> None:
        sql = "DELETE FROM staged WHERE path = ? OR path > ? AND path < ?"
        self.db.run(sql, path, *subtree(path))

    def accept_staged(self, removed: str) -> None:
        """Make `entries` say what a commit has done. `removed` is a query for paths."""
        run = self.db.run
        if self.is_empty():
            for old, new in (("entries", "spare"), ("staged", "entries"), ("spare", "staged")):
                run(f"ALTER TABLE {old} RENAME TO {new}")
            return
        leaving = f"path IN (SELECT path FROM staged UNION ALL {removed})"
        run(f"CREATE TEMP TABLE left_keys AS SELECT key FROM entries WHERE {leaving}")
        run(f"DELETE FROM entries WHERE path IN ({removed})")
        run("REPLACE INTO entries SELECT * FROM staged")
        run("""DELETE FROM parts WHERE file IN (SELECT key FROM left_keys WHERE NOT EXISTS
                   (SELECT 1 FROM entries WHERE entries.key = left_keys.key))""")
        run("DROP TABLE left_keys")
        self.clear("staged")

    def accept_arrived(self, found: Iterable[tuple[bytes, int]]) -> None:
        """These staged paths have left the staging folder, and now have these stamps. Each counts
        as pulled, unless what is there is still the old file."""
        self.db.run_over(
            """REPLACE INTO entries SELECT staged.* FROM ({values}) JOIN staged ON path = column1
               WHERE column2 IS NOT (SELECT stamp FROM entries WHERE entries.path = column1)""",
            found,
        )

    def prune(self) -> None:
        """Delete the blocks of earlier versions, once they may take half of the space."""
        state, run = self.state, self.db.run
        if state.block_bytes < max(MIN_PRUNED_BYTES, 2 * state.pruned_bytes) or not state.root:
            return
        with self.transaction():
            run("CREATE TEMP TABLE marked (key INTEGER PRIMARY KEY)")
            self._mark(Cid.parse(state.root))
            # Files outside the selection may be from other versions.
            unmarked = """SELECT cid FROM entries
                          WHERE key IN (SELECT key FROM blocks) AND key NOT IN marked"""
            for (cid,) in run(unmarked):
                self._mark(Cid.from_bytes(cid))
            run("DELETE FROM blocks WHERE key NOT IN marked")
            run("DELETE FROM parts WHERE file NOT IN (SELECT key FROM entries WHERE key NOTNULL)")
            run("DROP TABLE marked")
            size = self.db.value("SELECT coalesce(sum(length(data)), 0) FROM blocks")
            self.set_state(state._replace(block_bytes=size, pruned_bytes=size))

    def _mark(self, root: Cid) -> None:
        pending = [root]
        while pending:
            key = key_of((cid := pending.pop()).multihash)
            if self.db.connection.execute(
                "INSERT OR IGNORE INTO marked VALUES (?)", [key]
            ).rowcount:
                data = self.db.value("SELECT data FROM blocks WHERE key = ?", key)
                with suppress(CorruptData):
                    pending += [c for c in children(cid, data or b"") if c.codec != RAW]
