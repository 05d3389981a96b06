"""Checking the whole store: the index, every block, every pin and the pin log."""

import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager

from shoal._store import dag, pins, recovery
from shoal._store.database import Database
from shoal._store.failures import is_damaged_index
from shoal._store.index import locate
from shoal._store.interface import FsckReport, Pin
from shoal._store.pinset import select_pins
from shoal._store.reader import Fault
from shoal._store.references import links_in
from shoal._store.threads import Threads
from shoal._store.writer import Writer
from shoal.errors import CorruptData
from shoal_protocol.errors import FormatError
from shoal_protocol.formats.cid import RAW, Cid

PAGE_ROWS = 2048
PAGE_BYTES = 8 * 1024 * 1024
MAX_LISTED_BLOCKS = 1000


async def fsck(writer: Writer, threads: Threads) -> FsckReport:
    """The node goes on working meanwhile, though writes wait while the index is examined."""
    repairs = await threads.write(_mend_structure, writer, threads.readers_paused)
    blocks = checked_bytes = row = 0
    bad: list[Cid] = []
    while page := await threads.read(_verify_page, writer, row):
        row, sizes, faults = page
        blocks, checked_bytes = blocks + len(sizes), checked_bytes + sum(sizes)
        if faults:
            found = await threads.write(_confirm, writer, faults)
            bad += [Cid(1, RAW, key) for key in found[: MAX_LISTED_BLOCKS - len(bad)]]
    everything = await threads.read(select_pins, "ORDER BY rowid")
    damaged = [pin for pin in everything if await threads.write(_is_damaged, writer, pin)]
    return FsckReport(blocks, checked_bytes, tuple(bad), tuple(damaged), tuple(repairs))


def _mend_structure(
    writer: Writer, paused: Callable[[], AbstractContextManager[None]]
) -> list[str]:
    repairs = []
    if not _index_is_sound(writer.index.db):
        with paused():
            writer.rebuild_index()
        repairs.append("rebuilt the index, which was damaged")
    writer.flush()
    if differing := recovery.rescan_packs(writer.index, writer.packs, writer.disk):
        writer.packs.close_all()
        repairs.append(f"indexed {differing} pack(s) anew, which were not as the index had them")
    if _logged_pins(writer) != {pin.cid.v1(): pin for pin in select_pins(writer.index.db, "")}:
        writer.pinset.rewrite_log()
        repairs.append("rewrote the pin log, which was damaged")
    writer.pinset.count_pending()
    return repairs


def _index_is_sound(db: Database) -> bool:
    try:
        return db.value("PRAGMA integrity_check(1)") == "ok" and _sums_hold(db) and _counts_hold(db)
    except (sqlite3.DatabaseError, FormatError) as error:
        # Damaged text is reported by Python's own decoding, with no SQLite code.
        if is_damaged_index(error) or "decode" in str(error):
            return False
        raise


def _sums_hold(db: Database) -> bool:
    return bool(
        db.value(
            """SELECT (blocks, cached) =
                      (SELECT count(pack), total((refs = 0) * length) FROM blocks)
                  AND (packs, pack_bytes) = (SELECT count(*), total(size) FROM packs)
                  AND pins = (SELECT count(*) FROM pins)
                  AND NOT EXISTS (SELECT 1 FROM packs WHERE live !=
                      (SELECT total(length) FROM blocks WHERE pack = packs.id))
               FROM totals"""
        )
    )


def _counts_hold(db: Database) -> bool:
    """Compare references with counts as two sums of hashes, which takes no memory."""
    balance = 0
    nodes = dict(db.run("SELECT cid, refs FROM nodes"))

    def refer(cid: Cid) -> None:
        nonlocal balance
        balance += hash(cid.multihash)
        if cid.codec != RAW and bytes(cid) in nodes:
            nodes[bytes(cid)] -= 1

    for pin in select_pins(db, "WHERE counted"):
        for cid in dag.tops(pin):
            refer(cid)
    for (links,) in db.connection.execute("SELECT links FROM nodes"):
        for cid in links_in(links):
            refer(cid)
    for key, refs in db.connection.execute("SELECT hash, refs FROM blocks WHERE refs != 0"):
        balance -= hash(key) * refs
    return not balance and not any(nodes.values())


def _logged_pins(writer: Writer) -> dict[Cid, Pin] | None:
    """None if the log is damaged."""
    logged: dict[Cid, Pin] = {}
    for entry, _ in writer.pinset.log.read():
        if entry is None:
            return None
        if isinstance(entry, Pin):
            logged[entry.cid.v1()] = pins.merged(logged.get(entry.cid.v1()), entry)
        else:
            logged.pop(entry.v1(), None)
    return logged if writer.pinset.log.stated_epoch() == writer.pinset.log.end.epoch else None


def _verify_page(
    db: Database, writer: Writer, after: int
) -> tuple[int, list[int], list[bytes]] | None:
    """Read the next blocks. Gives the last row, their sizes, and those that failed."""
    source = f"""(SELECT rowid AS row, * FROM blocks WHERE rowid > ? AND +pack IS NOT NULL
                  ORDER BY rowid LIMIT {PAGE_ROWS})"""
    page, total = {}, 0
    for row, key, size in sorted(db.select("row, hex(hash), size", source, after)):
        if total < PAGE_BYTES:
            page[bytes.fromhex(key)], total, after = size, total + size, row
    found = writer.reader.blocks(locate(db, page))
    faults = [key for key, data in found.items() if isinstance(data, Fault)]
    return (after, list(page.values()), faults) if page else None


def _confirm(writer: Writer, keys: list[bytes]) -> list[bytes]:
    """Those that are bad indeed, and were not just moved or collected under the reader."""
    stored = locate(writer.index.db, keys)
    sound = writer.recheck(stored)
    return [key for key in stored if key not in sound]


def _is_damaged(writer: Writer, listed: Pin) -> bool:
    for pin in select_pins(writer.index.db, "WHERE root = ?", bytes(listed.cid.v1())):
        try:
            return writer.references.walk(count=[], check=dag.tops(pin)).missing is not None
        except CorruptData:
            return True
    return False
