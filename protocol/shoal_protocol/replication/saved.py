"""What a replica keeps over a restart, as rows of a table. The first byte of a key gives its kind.

The rows of one `take_unsaved` must be written together or not at all. They are read in the order
of their keys.
"""

from collections.abc import Iterable, Mapping

from shoal_protocol import FormatError, schema
from shoal_protocol.replication.clock import NEVER
from shoal_protocol.replication.inventory import MAX_JOURNAL_ENTRIES, Copy
from shoal_protocol.replication.machines import OWN_BIT
from shoal_protocol.replication.roots import CopyState, Root, holding_hash
from shoal_protocol.replication.view import SwarmView
from shoal_protocol.replication.wishes import (
    ID_BYTES,
    WishFields,
    read_member,
    read_root,
    read_wish,
)

_HEAD, _ROOT, _JOURNAL, _WISH = b"h", b"r", b"s", b"w"

_Machine = schema.define(
    "SavedCopiesMachine",
    id=(1, "bytes"),
    bit_number=(2, "uint32"),
    cursor=(3, "uint64"),
    away=(4, "double"),
    unlinked_at=(5, "double"),
    steady_at=(6, "double"),
)
_Head = schema.define(
    "SavedCopiesHead",
    awake=(1, "double"),
    date=(2, "double"),
    sequence=(3, "uint64"),
    machines=(4, schema.Repeated(_Machine)),
)
_Copy = schema.define(
    "SavedCopy",
    size=(1, "uint64"),
    charge=(2, "uint64"),
    series=(3, "bytes"),
    basis=(4, "bytes"),
    verified_at=(5, "double"),
    withdrawn_at=(6, "double"),
)
_Root = schema.define(
    "SavedCopiesRoot",
    held=(1, "bytes"),
    spare=(2, "bytes"),
    copy=(3, _Copy),
    former=(4, schema.Repeated(WishFields)),
)


def _bits(bits: int) -> bytes:
    return bits.to_bytes((bits.bit_length() + 7) // 8)


class SavedReplica:
    def __init__(self, view: SwarmView) -> None:
        self._view = view
        self._saved_sequence = 0
        self._saved_date: float | None = None
        self._bases: dict[Copy, bytes] = {}

    @property
    def unsaved_count(self) -> int:
        roots, inventory = self._view.roots, self._view.inventory
        changes = inventory.sequence - self._saved_sequence
        return len(roots.unsaved_roots) + len(roots.unsaved_wishes) + changes

    def take_unsaved(self) -> dict[bytes, bytes | None]:
        """The rows that have changed. None deletes one."""
        roots, inventory = self._view.roots, self._view.inventory
        rows: dict[bytes, bytes | None] = {_HEAD: self._head()}
        for wish_id, wish in roots.unsaved_wishes.items():
            row = schema.serialize(wish.fields()) if wish else b""
            rows[_WISH + wish_id.to_bytes(ID_BYTES)] = row
        for key in roots.unsaved_roots:
            rows[_ROOT + key] = self._root_row(roots.by_key.get(key))
        numbers = range(inventory.sequence, self._saved_sequence, -1)
        for number in numbers:
            if number > MAX_JOURNAL_ENTRIES:
                rows[_JOURNAL + (number - MAX_JOURNAL_ENTRIES).to_bytes(8)] = None
        for number, key in zip(numbers, reversed(inventory.journal), strict=False):
            rows[_JOURNAL + number.to_bytes(8)] = key
        roots.unsaved_roots, roots.unsaved_wishes = {}, {}
        self._saved_sequence = inventory.sequence
        return rows

    def _head(self) -> bytes:
        machines, clock = self._view.machines, self._view.clock
        saved = [
            _Machine(
                id=it.id,
                bit_number=it.bit.bit_length() - 1,
                cursor=it.cursor,
                away=machines.absence(it),
                unlinked_at=clock.awake if it.is_linked else it.unlinked_at,
                steady_at=it.steady_at,
            )
            for it in machines.by_id.values()
        ]
        sequence = self._view.inventory.sequence
        head = _Head(awake=clock.awake, date=clock.date, sequence=sequence, machines=saved)
        return schema.serialize(head)

    def _root_row(self, root: Root | None) -> bytes | None:
        if root is None:
            return None
        row = _Root(held=_bits(root.held), spare=_bits(root.spare))
        row.former.extend(wish.fields() for wish in self._view.roots.former.get(root, ()))
        if (copy := self._view.inventory.copies.get(root)) and copy.is_pinned:
            row.copy.size, row.copy.charge, row.copy.series = copy.size, copy.charge, copy.series
            row.copy.basis = copy.basis.root.key if copy.basis else b""
            row.copy.verified_at = copy.verified_at
            if copy.withdrawn_at is not None:
                row.copy.withdrawn_at = copy.withdrawn_at
        return schema.serialize(row) if root.whole or row.HasField("copy") else None

    def load(self, rows: Iterable[tuple[bytes, bytes]]) -> None:
        """Call it for each page of rows, and then call `finish`. Raises FormatError."""
        roots = self._view.roots
        for key, row in rows:
            kind, rest = key[:1], key[1:]
            if kind == _HEAD:
                self._load_head(row)
            elif kind == _ROOT:
                self._load_root(roots.ensure(read_root(rest)), row)
            elif kind == _JOURNAL:
                known = roots.by_key.get(row)
                self._view.inventory.journal.append(known.key if known else read_root(row))
            elif kind == _WISH and row:
                roots.add(read_wish(schema.parse(WishFields, row)))
            elif kind == _WISH and len(rest) == ID_BYTES:
                roots.withdraw(int.from_bytes(rest))
        roots.unsaved_wishes.clear()
        roots.changed.clear()

    def _load_head(self, row: bytes) -> None:
        head, view = schema.parse(_Head, row), self._view
        view.clock.awake = view.clock.running_since = head.awake
        view.inventory.sequence = self._saved_sequence = head.sequence
        self._saved_date = head.date
        for saved in head.machines:
            if saved.bit_number > 1 << 16:
                raise FormatError("a machine's number is too large")
            # Number 0 is this machine, also if it has been given a new identity.
            peer = read_member(saved.id) if saved.bit_number else view.own.id
            is_known = peer in view.machines.by_id or 1 << saved.bit_number in view.machines.by_bit
            if saved.bit_number and is_known:
                raise FormatError("two machines have the same ID or number")
            machine = view.machines.ensure(peer, 1 << saved.bit_number)
            machine.cursor, machine.away_since = saved.cursor, -saved.away
            machine.unlinked_at, machine.steady_at = saved.unlinked_at, saved.steady_at

    def _load_root(self, root: Root, row: bytes) -> None:
        saved, machines = schema.parse(_Root, row), self._view.machines
        root.held, root.spare = int.from_bytes(saved.held), int.from_bytes(saved.spare)
        try:
            for machine in machines.each(root.whole):
                machine.digest ^= holding_hash(root.key, root.state_at(machine.bit))
        except KeyError:
            raise FormatError("a copy is on an unknown machine") from None
        if saved.former:
            self._view.roots.former[root] = tuple(map(read_wish, saved.former))
        if saved.HasField("copy"):
            it = saved.copy
            withdrawn_at = it.withdrawn_at if it.HasField("withdrawn_at") else None
            copy = Copy(
                root, it.size, it.charge, it.series, None, True, it.verified_at, withdrawn_at
            )
            self._view.inventory.add(copy)
            if it.basis:
                self._bases[copy] = it.basis
        elif root.whole & OWN_BIT:
            raise FormatError("a copy of this machine has no record")

    def finish(self, pinned: Mapping[bytes, int]) -> None:
        """`pinned` has the size of each copy that the store keeps. The store is always right."""
        view, inventory = self._view, self._view.inventory
        for copy, key in self._bases.items():
            inventory.set_basis(copy, inventory.copies.get(view.roots.ensure(key)))
        self._bases = {}
        inventory.order_versions()
        for copy in [it for it in inventory.copies.values() if it.root.key not in pinned]:
            inventory.remove(copy)
        for key, size in pinned.items():
            if (root := view.roots.ensure(key)) not in inventory.copies:
                copy = Copy(root, size, size, root.series, is_pinned=True, verified_at=-NEVER)
                inventory.set_state(inventory.add(copy), CopyState.HELD)
        if self._saved_date is not None:
            view.machines.note_return(view.own, abs(view.clock.date - self._saved_date))
