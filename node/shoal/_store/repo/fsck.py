"""Checking the whole store: the index, every block, every pin and the pin log."""

import asyncio
import sqlite3
from dataclasses import dataclass, field

from shoal._store import pin_rules
from shoal._store.disk.failures import is_damaged_index
from shoal._store.index.database import Database
from shoal._store.index.extra_refs import EXTRA_BLOCK_REFS, EXTRA_NODE_REFS
from shoal._store.index.index import locate
from shoal._store.interface import FsckReport, PinRecord
from shoal._store.packs.reader import MAX_REPORTED_FILES, Fault
from shoal._store.pins.pinset import pin_on, select_pins
from shoal._store.pins.references import Walk, links_in
from shoal._store.repo import recovery
from shoal._store.repo.threads import Threads
from shoal._store.repo.writer import StoreWriter
from shoal.errors import CorruptData
from shoal_protocol import FormatError
from shoal_protocol.formats import RAW, Cid
from shoal_protocol.formats.links import OpaqueBlock

PAGE_ROWS = 2048
PAGE_BYTES = 8 * 1024 * 1024
MAX_LISTED_BLOCKS = 1000


async def fsck(writer: StoreWriter, threads: Threads, collecting: asyncio.Lock) -> FsckReport:
    """The node goes on working meanwhile, though writes wait while the index is examined."""
    # A rebuilt index may leave a pin uncounted, and a gc looks for those only when it starts.
    async with collecting:
        repairs = await threads.write(_repair_metadata, writer, threads)
    blocks = checked_bytes = row = 0
    failures = _Failures()
    while page := await threads.read(_verify_page, writer, row):
        row, sizes, faults = page
        blocks, checked_bytes = blocks + len(sizes), checked_bytes + sum(sizes)
        if faults:
            await threads.write(failures.confirm, writer, faults)
    damaged, unchecked = [], []
    for pin in await threads.read(select_pins, "ORDER BY rowid"):
        walk = await threads.write(_walk_pin, writer, pin)
        if walk.missing:
            damaged.append(pin)
        elif walk.opaque:
            unchecked.append((pin, str(OpaqueBlock(walk.opaque))))
        elif walk.unreadable:
            unchecked.append((pin, f"block {walk.unreadable} is stored, but could not be read"))
        elif walk.packs & failures.untracked_packs:
            unchecked.append((pin, "too many blocks failed to tell which pins they belong to"))
    return FsckReport(
        blocks,
        checked_bytes,
        tuple(failures.bad),
        tuple(damaged),
        tuple(repairs),
        failures.unreadable,
        tuple(failures.read_errors),
        tuple(unchecked),
    )


@dataclass
class _Failures:
    bad: list[Cid] = field(default_factory=list)
    unreadable: int = 0
    read_errors: dict[str, None] = field(default_factory=dict)
    untracked_packs: set[int] = field(default_factory=set)
    """Packs with a failed block that the reader's `unavailable` map does not list, as when it is
    full. A walk would not notice such a block."""

    def confirm(self, writer: StoreWriter, keys: list[bytes]) -> None:
        """Read the failed blocks again, since they may only have been moved or collected
        meanwhile. Record those that still fail."""
        places = locate(writer.index.db, keys)
        faults = {k: fault for k, fault in writer.recheck(keys).items() if isinstance(fault, Fault)}
        for key, place in locate(writer.index.db, faults).items():
            if key not in writer.reader.unavailable:
                self.untracked_packs.add(place.pack)
        for key, fault in faults.items():
            if fault is Fault.UNREADABLE:
                self.unreadable += 1
            elif key in places and writer.is_stale_pointer(places[key], fault):
                continue
            elif len(self.bad) < MAX_LISTED_BLOCKS:
                self.bad.append(Cid(1, RAW, key))
        if Fault.UNREADABLE in faults.values() and len(self.read_errors) < MAX_REPORTED_FILES:
            self.read_errors[writer.reader.last_read_error] = None


def _repair_metadata(writer: StoreWriter, threads: Threads) -> list[str]:
    repairs = []
    if not _index_is_sound(writer.index.db):
        with threads.readers_paused():
            try:
                writer.rebuild_index()
            except Exception as error:
                # Half an index lacks pins and blocks, so it would show content as missing, and
                # let gc delete it. The next start finishes the work.
                threads.fatal_error = f"its index could not be rebuilt ({error}). Restart the node."
                raise
        repairs.append("rebuilt the index, which was damaged")
    writer.flush()
    if differing := recovery.rescan_packs(writer.index, writer.packs, writer.disk):
        writer.packs.close_all()
        repairs.append(f"indexed {differing} pack(s) anew, which were not as the index had them")
    if _logged_pins(writer) != {pin.cid.v1(): pin for pin in select_pins(writer.index.db, "")}:
        writer.pinset.rewrite_log()
        repairs.append("rewrote the pin log, which was damaged")
    writer.pinset.count_pending()
    for _ in writer.references.release():  # Only then do the counts show what no pin needs.
        pass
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
    """Whether the totals that the triggers maintain match the rows."""
    sql = """SELECT (blocks, cached) = (SELECT count(pack), total((refs = 0) * length) FROM blocks)
                AND (packs, pack_bytes) = (SELECT count(*), total(size) FROM packs)
                AND pins = (SELECT count(*) FROM pins)
                AND NOT EXISTS (SELECT 1 FROM packs WHERE live !=
                    (SELECT total(length) FROM blocks WHERE pack = packs.id))
             FROM totals"""
    return bool(db.value(sql))


def _counts_hold(db: Database) -> bool:
    """Whether the reference counts match the pins and the links.

    For blocks, this compares two sums of hashes, which needs no memory per block.
    """
    if not (EXTRA_BLOCK_REFS.is_sound(db) and EXTRA_NODE_REFS.is_sound(db)):
        return False
    balance = 0
    nodes = dict(db.run("SELECT cid, refs FROM nodes"))

    def refer(cid: Cid) -> None:
        nonlocal balance
        balance += hash(cid.multihash)
        if cid.codec != RAW and bytes(cid) in nodes:
            nodes[bytes(cid)] -= 1

    for pin in select_pins(db, "WHERE counted"):
        for cid in pin_rules.direct_refs(pin):
            refer(cid)
    for (links,) in db.connection.execute("SELECT links FROM nodes"):
        for cid in links_in(links):
            refer(cid)
    for key, refs in db.connection.execute("SELECT hash, refs FROM blocks WHERE refs != 0"):
        balance -= hash(key) * refs
    for key, extra in EXTRA_BLOCK_REFS.counts(db):
        balance -= hash(key) * extra
    for key, extra in EXTRA_NODE_REFS.counts(db):
        balance -= hash(Cid.from_bytes(key).multihash) * extra
        nodes[key] += extra
    return not balance and not any(nodes.values())


def _logged_pins(writer: StoreWriter) -> dict[Cid, PinRecord] | None:
    """The pins according to the pin log, or None if the log is damaged."""
    logged: dict[Cid, PinRecord] = {}
    for entry, _ in writer.pinset.log.read():
        if entry is None:
            return None
        if isinstance(entry, PinRecord):
            logged[entry.cid.v1()] = pin_rules.merged(logged.get(entry.cid.v1()), entry)
        else:
            logged.pop(entry.v1(), None)
    return logged if writer.pinset.log.stated_epoch() == writer.pinset.log.end.epoch else None


def _verify_page(
    db: Database, writer: StoreWriter, after: int
) -> tuple[int, list[int], list[bytes]] | None:
    """Verify the next page of blocks, after row `after`. None if there are no more.

    Returns the page's last row, the size of each block, and the keys of those that failed.
    """
    source = f"""(SELECT rowid AS row, * FROM blocks WHERE rowid > ? AND +pack IS NOT NULL
                  ORDER BY rowid LIMIT {PAGE_ROWS})"""
    page, total = {}, 0
    for row, key, size in sorted(db.select("row, hex(hash), size", source, after)):
        if total < PAGE_BYTES:
            page[bytes.fromhex(key)] = size
            total, after = total + size, row
    found = writer.reader.blocks(locate(db, page))
    faults = [key for key, data in found.items() if isinstance(data, Fault)]
    return (after, list(page.values()), faults) if page else None


def _walk_pin(writer: StoreWriter, listed: PinRecord) -> Walk:
    if (pin := pin_on(writer.index.db, listed.cid)) is None:
        return Walk()  # It has been unpinned meanwhile.
    try:
        return writer.references.inspect(pin_rules.direct_refs(pin))
    except CorruptData:
        return Walk(missing=pin.cid)
