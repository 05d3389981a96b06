"""The records in packs and the lines of the pin log."""

import contextlib
import itertools

from hypothesis import given
from hypothesis import strategies as st

from shoal._store import pack_records
from shoal._store.interface import PinRecord
from shoal._store.pack_records import FileRef
from shoal._store.pins import pin_log
from shoal_protocol import FormatError
from tests.support.damage import damaged
from tests.support.storage import block_of, leaves

BLOCKS = leaves(1, 4, 30)
SOURCES = [FileRef(b"/data/\xff", 2**40, 2**41, 2**63), FileRef(b"/other", 0, 30, 1)]
POINTER = pack_records.of_pointer(BLOCKS[3].cid, 30, SOURCES)
RECORDS = [
    pack_records.of_block(*BLOCKS[0]),
    POINTER,
    *(pack_records.of_block(*b) for b in BLOCKS[1:3]),
]
PIN = PinRecord(BLOCKS[0].cid, "caf\udce9\n", 30, 1.5, None, (BLOCKS[1].cid,))


def joined(*some):
    return b"".join(part for record in some for part in record.parts)


PACK = joined(*RECORDS)
OFFSETS = list(itertools.accumulate((record.length for record in RECORDS), initial=0))


def test_a_pack_cut_at_any_byte_gives_its_whole_records():
    for size in range(len(PACK) + 1):
        whole = [(at, r) for at, r in zip(OFFSETS, RECORDS, strict=False) if at + r.length <= size]
        assert list(pack_records.scan(PACK[:size])) == whole


def test_any_damaged_byte_costs_no_block_but_its_own():
    for at in range(len(PACK)):
        found = dict(pack_records.scan(PACK[:at] + bytes([PACK[at] ^ 0x10]) + PACK[at + 1 :]))
        for start, record in zip(OFFSETS, RECORDS, strict=False):
            if start <= at < start + record.length:
                assert start not in found
            elif not record.pointer:
                assert found[start] == record


@given(damaged(PACK))
def test_a_scan_never_invents_a_record(pack):
    assert all(record in RECORDS for _, record in pack_records.scan(pack))


@given(damaged(joined(POINTER)))
def test_a_pointer_is_read_rightly_or_not_at_all(record):
    assert pack_records.file_refs_of(joined(POINTER)) == SOURCES
    assert pack_records.file_refs_of(record) in ([], SOURCES)


def test_a_pointer_inside_a_block_is_never_believed():
    outer = joined(pack_records.of_block(*block_of(joined(RECORDS[0], POINTER))))
    for at in range(len(outer)):
        pack = outer[:at] + bytes([outer[at] ^ 1]) + outer[at + 1 :]
        assert not any(record.pointer for _, record in pack_records.scan(pack))


@given(st.sampled_from([PIN, PIN.cid]), st.data())
def test_a_line_is_read_rightly_or_not_at_all(entry, data):
    line = pin_log.to_line(pin_log.encode(entry))
    assert pin_log.decode(pin_log.from_line(line)) == entry
    with contextlib.suppress(FormatError):
        assert pin_log.decode(pin_log.from_line(data.draw(damaged(line)))) == entry


@given(damaged(pin_log.encode(PIN).encode()))
def test_a_damaged_entry_raises_only_the_declared_error(text):
    with contextlib.suppress(FormatError):
        pin_log.decode(text)
