"""Saving the pointers of downloads in the index, and forgetting outputs.

An output is forgotten in two phases. Its `forgotten` flag, which any thread may set, ends its use
at once. `sweep` then deletes its rows in short steps. A crash in between brings back the rest of
them, which is harmless, since every read is verified.
"""

from collections.abc import Container, Iterator, Mapping
from itertools import count

from shoal._paths import is_within
from shoal._store.index.database import PAGE_BYTES
from shoal._store.index.index import Index
from shoal._store.outputs import tables
from shoal._store.outputs.reader import OutputReader, OutputState
from shoal._store.pointer import Pointer

MAX_OUTPUTS = 256
MAX_POINTERS = 4_000_000
"""Beyond either limit, the oldest outputs are forgotten."""
MIN_SWEEP_ROWS = 256
"""On a full disk, one step must fit in the space that the ballast frees."""


class OutputWriter:
    def __init__(self, index: Index, reader: OutputReader) -> None:
        self._index = index
        self._reader = reader
        self._ids = count(1)

    def load(self) -> None:
        """Call this when the index has been opened, or rebuilt."""
        for output in self._reader.all():
            output.saved, output.forgotten = 0, not output.running
        for number, root, changed_ns, saved in tables.load_outputs(self._index.db):
            self._reader.outputs[number] = OutputState(
                number, (root,), False, changed_ns, saved, forgotten=not root
            )
            self._ids = count(number + 1)

    def begin(self, staging: bytes, destination: bytes) -> OutputState:
        """This touches no disk, and any thread may call it."""
        output = OutputState(next(self._ids), (staging, destination), running=True)
        self._reader.outputs[output.id] = output
        return output

    def admits(self, pointers: int) -> bool:
        """Whether so many more are within the limits, after forgetting old outputs if need be."""
        outputs = [output for output in self._reader.all() if not output.forgotten]
        excess_outputs = len(outputs) - MAX_OUTPUTS
        excess_pointers = sum(output.saved for output in outputs) + pointers - MAX_POINTERS
        for output in outputs:
            if (excess_outputs > 0 or excess_pointers > 0) and not output.running:
                output.forgotten = True
                excess_outputs, excess_pointers = excess_outputs - 1, excess_pointers - output.saved
        return excess_pointers <= 0

    def save(self, output: OutputState, pointers: Mapping[bytes, Pointer]) -> None:
        """Add these pointers, and record where the output is now."""
        db, total = self._index.db, output.saved + len(pointers)
        if total:
            with db.small_cache(), self._index.side_transaction():
                tables.put_output(db, output.id, output.roots[0], output.changed_ns, total)
                tables.insert_pointers(db, output.id, output.saved, pointers)
            output.saved = total

    def forget_under(self, paths: tuple[bytes, ...]) -> None:
        """Forget the finished outputs that a new download has taken the place of."""
        for output in self._reader.all():
            if not output.running and any(is_within(output.roots[0], path) for path in paths):
                output.forgotten = True

    def collect(self, spared: Container[OutputState], dry_run: bool) -> int:
        """Forget every other finished output. Returns how many pointers they have."""
        pointers = 0
        for output in self._reader.all():
            if not (output.running or output.forgotten or output in spared):
                pointers += output.saved
                if not dry_run:
                    output.forgotten = True
        return pointers

    def evict(self) -> bool:
        """Delete the rows of one output, even a running one. False if there are none."""
        if not (outputs := [output for output in self._reader.all() if output.saved]):
            return False
        victim = min(outputs, key=lambda output: (not output.forgotten, output.running, output.id))
        victim.forgotten = not victim.running
        while victim.saved:
            self._delete_some(victim)
        return True

    def sweep(self) -> Iterator[None]:
        for output in self._reader.all():
            while output.forgotten and output.saved:
                self._delete_some(output)
                yield
            if output.forgotten:
                self._reader.outputs.pop(output.id, None)

    def record_forgotten(self) -> None:
        """Clear the roots of the outputs that await `sweep`, so that a restart leaves them out."""
        for output in self._reader.all():
            if output.forgotten and output.saved:
                with self._index.side_transaction():
                    tables.put_output(self._index.db, output.id, b"", 0, output.saved)

    def _delete_some(self, output: OutputState) -> None:
        # Each row may add a page to SQLite's log.
        left = max(0, output.saved - max(MIN_SWEEP_ROWS, self._index.wal_limit // PAGE_BYTES))
        with self._index.side_transaction():
            tables.keep_pointers(self._index.db, output.id, left)
        output.saved = left
