"""Bringing the index up to date with the packs and the pin log.

The same steps serve after a crash, where they redo the last few commits, and after the loss of
the index, where they redo everything. They delete no file, and can be interrupted at any point.
"""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from shoal._store import pack_records
from shoal._store.disk.disk import Disk, size_of
from shoal._store.gc.space import MAX_PACK_BYTES
from shoal._store.index import schema
from shoal._store.index.database import Database
from shoal._store.index.extra_refs import EXTRA_BLOCK_REFS, EXTRA_NODE_REFS
from shoal._store.index.index import Index, locate
from shoal._store.pack_records import PackRecord
from shoal._store.packs import extents
from shoal._store.packs.packs import Packs
from shoal._store.pins.pin_log import LogPosition
from shoal._store.pins.pinset import PinSet
from shoal._store.pins.references import links_in
from shoal.errors import CorruptData
from shoal_protocol.formats import DAG_PB, RAW, Cid

_PACK_NAME = re.compile(r"([0-9]{8}|[1-9][0-9]{8,17})\.pack")

log = logging.getLogger("shoal.store")

_ROOTS_AND_LINKS = "SELECT root FROM pins UNION ALL SELECT links FROM nodes"


def recover(index: Index, packs: Packs, pinset: PinSet, disk: Disk) -> None:
    """After a clean stop this reads three rows and one line, however large the repo."""
    known, epoch = pinset.indexed_position(), pinset.log.stated_epoch()
    found = LogPosition(known.epoch if epoch is None else epoch, size_of(pinset.log.path))
    pinset.log.end = found
    unsynced = index.db.value("SELECT 1 FROM packs WHERE synced < size")
    if found == known and epoch is not None and not unsynced and not index.was_left_open:
        return
    if not known.size and not pinset.log.path.exists() and any(packs.folder.iterdir()):
        raise CorruptData(
            f"{pinset.log.path} is missing and so is the index, so nothing says what is pinned. "
            "Restore either from a backup, or create an empty file of that name to go on with "
            "all content unpinned."
        )
    if found.size and not known.size:
        log.warning("rebuilding the index from the packs, which reads the whole repo")
    for leftover in pinset.log.path.parent.glob(".pins.log.*.tmp"):
        disk.remove(leftover)
    rescan_packs(index, packs, disk)
    same_log = found.epoch == known.epoch and found.size >= known.size > 0
    if found > known:
        disk.sync_path(pinset.log.path)
        pinset.replay(known if same_log else LogPosition(found.epoch, 0))
    if not same_log or epoch is None:
        pinset.log.end = max(found, known)
        pinset.rewrite_log()
    count_pins(pinset)


def count_pins(pinset: PinSet) -> None:
    for failure in pinset.count_pending():
        log.error("nothing will be collected or evicted, since %s", failure)


def rescan_packs(index: Index, packs: Packs, disk: Disk) -> int:
    """Index the records that the index does not know. Returns how many packs differed from it."""
    names = filter(None, map(_PACK_NAME.fullmatch, os.listdir(packs.folder)))
    on_disk = {int(name[1]): size_of(packs.path(int(name[1]))) for name in names}
    known = {row[0]: row[1:] for row in index.db.select("id, size, synced", "packs")}
    for pack in sorted(on_disk.keys() - known.keys()):
        if _is_foreign(packs.path(pack)):
            log.warning("%s is not a pack of Shoal's, and is left alone", packs.path(pack))
            del on_disk[pack]
    gone, starts = sorted(known.keys() - on_disk.keys()), {}
    missed = [pack for pack in gone if index.db.value("SELECT live FROM packs WHERE id = ?", pack)]
    with index.transaction():
        for pack in gone:
            index.mark_lost_from(pack, 0)
            index.db.run("DELETE FROM packs WHERE id = ?", pack)
        for pack, size in sorted(on_disk.items()):
            if known.get(pack) != [size, size]:
                _, synced = known.get(pack, (0, 0))
                starts[pack] = synced if synced <= size else 0
                index.mark_lost_from(pack, starts[pack])
                index.db.run("INSERT OR IGNORE INTO packs (id) VALUES (?)", pack)
                sql = "UPDATE packs SET size = ?, synced = ? WHERE id = ?"
                index.db.run(sql, size, starts[pack], pack)
    packs.unscanned = set(starts)
    if starts:
        disk.sync_path(packs.folder)
    for pack, start in starts.items():
        _index_tail(index, packs, pack, start, disk)
        packs.unscanned.remove(pack)
    return len(starts) + len(missed)


def _is_foreign(path: Path) -> bool:
    """Whether a file is only named like a pack. A real pack begins with a record or, after a
    power cut, with zeros. If its start is damaged, it still has a valid record further on."""
    with path.open("rb") as file:
        start = file.read(len(pack_records.MAGIC))
        if pack_records.MAGIC.startswith(start.rstrip(b"\0")):
            return False
        return next(pack_records.scan(start + file.read(2 * MAX_PACK_BYTES)), None) is None


def _index_tail(index: Index, packs: Packs, pack: int, start: int, disk: Disk) -> None:
    # After kill -9 the tail can be read, but may be only in the page cache. Make it durable.
    disk.sync_path(packs.path(pack))
    with packs.path(pack).open("rb") as file:
        file.seek(start)
        found = [(start + offset, record) for offset, record in pack_records.scan(file.read())]
    with index.transaction():
        index.place(pack, [(offset, record) for offset, record in found if not record.pointer])
        for offset, record in found:
            if record.pointer and _is_best_pointer(index, record, disk):
                index.place(pack, [(offset, record)])
        index.db.run("UPDATE packs SET synced = size WHERE id = ?", pack)


def _is_best_pointer(index: Index, record: PackRecord, disk: Disk) -> bool:
    """Whether this pointer should be indexed. It never replaces a real copy of the block, and
    replaces an earlier pointer only if the block can be read through it."""
    if (rival := locate(index.db, [record.key]).get(record.key)) is None:
        return True
    file_refs = pack_records.file_refs_of(record.parts[0])
    try:
        return bool(rival.pointer and extents.read(record.key, record.size, file_refs, disk))
    except OSError:
        return True  # The file could not be read, so assume that the pointer works.


def migrate(index: Index) -> bool:
    """Convert an index of an earlier version, without reading the packs.

    Versions 1 and 2 lack the tables of extra references. They have the whole count in `refs`,
    where it can stay.

    The counts of version 1 also treat a block as a leaf unless it is dag-pb, dag-cbor or dag-json.
    A pin with a DAG-JOSE or an opaque block therefore needs more than was counted for it.

    Returns whether the pins were left uncounted, to be walked again.
    """
    db = index.db
    if (version := db.value("PRAGMA user_version")) == schema.VERSION:
        return False
    # A document may link to an identity CID of any codec, and those leave no trace in the index.
    # So only the counts of plain UnixFS are known to be right.
    recount = version == 1 and any(
        cid.codec not in (RAW, DAG_PB) or cid.inline for cid in _counted_cids(db)
    )
    with index.transaction():
        db.run(EXTRA_BLOCK_REFS.definition)
        db.run(EXTRA_NODE_REFS.definition)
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
