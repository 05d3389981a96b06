"""The pins, in the pin log and in the index, and the order in which they become durable.

A pin's packs are synced, then its line in the log; the index is committed last, and is not
synced. So the log never names content that a crash could take, and the index never knows of a
change that the log does not.

A walk may skip the parts of a DAG that are counted already, and then does not learn their packs.
In that case every pack that has an unsynced pinned block is synced too. Usually there is none.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from shoal._dag import links as dag
from shoal._store import pin_rules
from shoal._store.index.database import Database
from shoal._store.index.index import Index
from shoal._store.interface import PinRecord
from shoal._store.packs.packs import Packs
from shoal._store.pins import pin_log
from shoal._store.pins.pin_log import LogPosition, PinChange, PinLog
from shoal._store.pins.references import References, Walk
from shoal.errors import CorruptData, NotFound, ShoalError
from shoal_protocol.formats import Cid
from shoal_protocol.formats.links import OpaqueBlock

EXPIRY_BATCH_PINS = 256
SPARE_LOG_ENTRIES = 256
"""The log is rewritten once it has this many entries more than twice the number of pins."""


def select_pins(db: Database, clause: str, *args: object) -> list[PinRecord]:
    rows = db.run(f"SELECT entry FROM pins {clause}", *args)
    entries = (pin_log.decode(text) for (text,) in rows)
    return [entry for entry in entries if isinstance(entry, PinRecord)]


def pin_on(db: Database, root: Cid) -> PinRecord | None:
    found = select_pins(db, "WHERE root = ?", _key(root))
    return found[0] if found else None


def find_pin(db: Database, cid: Cid) -> PinRecord | None:
    """The pin on `cid`, or the pin that keeps it as a manifest."""
    by_manifest = "WHERE root = (SELECT root FROM manifests WHERE cid = ?)"
    return pin_on(db, cid) or next(iter(select_pins(db, by_manifest, _key(cid))), None)


def _key(cid: Cid) -> bytes:
    return bytes(cid.v1())


class PinSet:
    def __init__(self, index: Index, packs: Packs, references: References, log: PinLog) -> None:
        self._index = index
        self._packs = packs
        self.references = references
        self.log = log

    def pin(self, requests: list[PinRecord]) -> list[PinRecord | ShoalError]:
        """Pin all the requests with one round of syncs. Returns a pin or an error for each."""
        walked = Walk()
        try:
            with self._change() as entries:
                pins = [self._pin(request, walked, entries) for request in requests]
                if walked.skipped_counted:
                    walked.packs |= self._packs.with_unsynced_pinned_blocks(ignoring=walked.packs)
                self._packs.sync(walked.packs)
        except (NotFound, CorruptData, dag.UnreadableLinks) as error:
            # One failure rolls back the whole batch, so retry each request alone. Savepoints would
            # avoid the retry, but they keep a copy of every page that a pin changes.
            return [error] if len(requests) == 1 else [self.pin([r])[0] for r in requests]
        return list(pins)

    def _pin(self, request: PinRecord, walked: Walk, entries: list[PinChange]) -> PinRecord:
        """Adds to `walked` what has to be synced, and to `entries` what has to be logged."""
        old, counted = self._get(request.cid)
        pin = pin_rules.merged(old, request)
        gained = pin.manifests[len(old.manifests) :] if old else pin.manifests
        # A DAG that is already counted is checked again, since it may have lost a block.
        if counted:
            walk = self.references.walk(
                count=dag.as_leaves(gained), check=pin_rules.direct_refs(request)
            )
        else:
            walk = self.references.walk(count=pin_rules.direct_refs(pin), check=[])
        if walk.opaque:
            raise dag.UnreadableLinks(walk.opaque)
        if walk.missing:
            raise pin_rules.incomplete(request.cid, walk.missing)
        if walk.unreadable:
            raise NotFound(f"cannot pin {request.cid}: {self.references.explain_unreadable(walk)}.")
        walked.packs |= walk.packs
        walked.skipped_counted |= walk.skipped_counted
        self._put(pin, counted=True)
        if pin != old:
            entries.append(dataclasses.replace(pin, manifests=gained))
        return pin

    def unpin(self, cid: Cid, exact: bool = False) -> PinRecord:
        find = pin_on if exact else find_pin
        if (pin := find(self._index.db, cid)) is None:
            raise pin_rules.not_pinned(cid)
        self._unpin([pin])
        return pin

    def unpin_if_automatic(self, root: Cid) -> None:
        if (pin := pin_on(self._index.db, root)) and pin.automatic:
            self._unpin([pin])

    def expire(self, now: float) -> None:
        clause = f"WHERE expires <= ? LIMIT {EXPIRY_BATCH_PINS}"
        if lapsed := select_pins(self._index.db, clause, now):
            self._unpin(lapsed)

    def _unpin(self, pins: list[PinRecord]) -> None:
        with self._change() as entries:
            for pin in pins:
                self._delete(pin.cid)
                entries.append(pin.cid)

    def next_expiry(self) -> float | None:
        sql = "SELECT min(expires) FROM pins WHERE expires IS NOT NULL"
        expiry: float | None = self._index.db.value(sql)
        return expiry

    def uncounted(self) -> list[PinRecord]:
        """The pins whose DAGs have no reference counts. Any block may belong to such a pin."""
        return select_pins(self._index.db, "WHERE NOT counted")

    def count_pending(self) -> list[ShoalError]:
        """Count the DAG of each uncounted pin that can be walked, even if it lacks leaves.

        For each pin that stays uncounted, gives the reason.
        """
        failures = []
        for pin in self.uncounted():
            try:
                with self._index.transaction():
                    self._count(pin)
            except ShoalError as error:
                failures.append(error)
        return failures

    def _count(self, pin: PinRecord) -> None:
        unknown = f"any block may belong to pin {pin.cid}"
        try:
            walk = self.references.walk(count=pin_rules.direct_refs(pin), check=[])
        except CorruptData as error:
            raise CorruptData(f"{unknown}: {error}. To collect again, remove that pin.") from None
        if walk.opaque:
            raise ShoalError(
                f"{unknown}: {OpaqueBlock(walk.opaque)}. To collect again, remove that pin."
            )
        if walk.links_unknown and walk.unreadable:
            raise ShoalError(f"{unknown}: {self.references.explain_unreadable(walk)}.")
        if walk.links_unknown:
            raise CorruptData(
                f"{unknown}, which has lost a block with links. "
                "Run `shoal fsck --repair`, or remove that pin."
            )
        self._put(pin, counted=True)

    def indexed_position(self) -> LogPosition:
        """How much of the log has been applied to the index."""
        return LogPosition(self._index.total("log_epoch"), self._index.total("log_bytes"))

    def replay(self, start: LogPosition) -> None:
        """Apply the log to the index from `start` on, and truncate a half-written last line.

        The replayed pins are left uncounted, for `count_pending` to walk.
        """
        end, entries = start.size, 0
        with self._index.transaction():
            for entry, offset in self.log.read(start.size):
                if entry is None:
                    continue
                end, entries = offset, entries + 1
                old = self._delete(entry.cid if isinstance(entry, PinRecord) else entry)
                if isinstance(entry, PinRecord):
                    manifests = pin_rules.merged(old, entry).manifests
                    self._put(dataclasses.replace(entry, manifests=manifests), counted=False)
            if start.size:
                self.log.truncate(LogPosition(start.epoch, end))
                self._record_log_position(entries)

    def rewrite_log(self) -> None:
        """Replace the log with one line for each pin in the index."""
        # Sync first, or a crash could bring back a pin whose unpin is no longer in the log.
        self._index.sync()
        rows = self._index.db.run("SELECT entry FROM pins ORDER BY rowid")
        self.log.rewrite(text for (text,) in rows)
        with self._index.transaction():
            self._record_log_position(len(rows) - self._index.total("log_entries"))

    def log_is_bloated(self) -> bool:
        return self._index.total("log_entries - 2 * pins") > SPARE_LOG_ENTRIES

    @contextmanager
    def _change(self) -> Iterator[list[PinChange]]:
        """A transaction that appends the yielded list of entries to the log before it commits."""
        entries: list[PinChange] = []
        before = self.log.end
        try:
            with self._index.transaction():
                yield entries
                if entries:
                    self.log.append(entries)
                    self._record_log_position(len(entries))
        except BaseException:
            with suppress(OSError):
                self.log.truncate(before)
            raise

    def _record_log_position(self, entries: int) -> None:
        sql = "UPDATE totals SET log_epoch = ?, log_bytes = ?, log_entries = log_entries + ?"
        self._index.db.run(sql, *self.log.end, entries)

    def _get(self, root: Cid) -> tuple[PinRecord | None, bool]:
        """The pin, and whether its DAG is counted."""
        if (pin := pin_on(self._index.db, root)) is None:
            return None, False
        return pin, self._index.db.value("SELECT counted FROM pins WHERE root = ?", _key(root))

    def _put(self, pin: PinRecord, *, counted: bool) -> None:
        self._index.db.run(
            """INSERT INTO pins VALUES (?, ?, ?, ?) ON CONFLICT (root) DO UPDATE SET
               entry = excluded.entry, expires = excluded.expires, counted = excluded.counted""",
            _key(pin.cid),
            pin_log.encode(pin),
            pin.expires,
            counted,
        )
        self._index.db.run_over("INSERT OR IGNORE INTO manifests {values}", _manifest_rows(pin))

    def _delete(self, root: Cid) -> PinRecord | None:
        pin, counted = self._get(root)
        if pin:
            if counted:
                self.references.drop(pin_rules.direct_refs(pin))
            self._index.db.run("DELETE FROM pins WHERE root = ?", _key(root))
            for row in _manifest_rows(pin):
                self._index.db.run("DELETE FROM manifests WHERE cid = ? AND root = ?", *row)
        return pin


def _manifest_rows(pin: PinRecord) -> list[tuple[bytes, bytes]]:
    return [(_key(manifest), _key(pin.cid)) for manifest in pin.manifests]
