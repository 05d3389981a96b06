"""Reading and verifying blocks. It changes nothing on disk, so any thread may do it."""

import enum
import logging
import os
from collections import deque
from collections.abc import Iterator, Mapping
from itertools import groupby
from pathlib import Path

from shoal._store import extents
from shoal._store.disk import Disk
from shoal._store.failures import is_exhaustion
from shoal._store.index import Place
from shoal._store.packs import pack_path
from shoal._store.records import Source, sources_of
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import multihash

RUN_BYTES = 256 * 1024
"""Neighbouring records are read together, up to this many bytes."""
MAX_REMEMBERED_USES = 16384
MAX_NAMED_FILES = 100

log = logging.getLogger("shoal.store")


class Fault(enum.Enum):
    CORRUPT = enum.auto()
    """Our copy is wrong or gone, for good."""
    UNREADABLE = enum.auto()
    """The disk failed, or the user's file has changed or moved. That may pass."""


_Entry = tuple[bytes, Place]


class Reader:
    def __init__(self, repo: Path, disk: Disk) -> None:
        self._repo = repo
        self._disk = disk
        self.doubtful: set[bytes] = set()
        """Pinned blocks that were unreadable when last tried. They count as missing, so that
        they are fetched again, but are kept, since they may be the only copy."""
        self.uses: deque[bytes] = deque(maxlen=MAX_REMEMBERED_USES)
        """Cached blocks read since the writer last looked."""
        self._named: set[bytes] = set()

    def blocks(self, places: Mapping[bytes, Place]) -> dict[bytes, bytes | Fault]:
        """Each block, verified."""
        found = self._payloads(places, whole=False)
        for key, payload in found.items():
            if isinstance(payload, bytes):
                found[key] = self._verified(key, places[key], payload)
        if self.doubtful:
            self.doubtful.difference_update([k for k in found if isinstance(found[k], bytes)])
        return found

    def note_uses(self, places: Mapping[bytes, Place]) -> None:
        self.uses.extend([key for key, place in places.items() if not place.refs])

    def records(self, places: Mapping[bytes, Place]) -> dict[bytes, bytes | Fault]:
        """Each record as it lies in its pack, unverified."""
        return self._payloads(places, whole=True)

    def sources(self, places: Mapping[bytes, Place]) -> dict[bytes, list[Source]]:
        """Where those of the blocks that are in place were last seen."""
        found = self.records({key: place for key, place in places.items() if place.pointer})
        return {
            key: sources_of(record) if isinstance(record, bytes) else []
            for key, record in found.items()
        }

    def present(self, places: Mapping[bytes, Place]) -> dict[bytes, Place]:
        """Those that a read should find. Only a user's file that was touched is read to tell."""
        sources = self.sources(places)
        touched = {k: places[k] for k in sources if not any(map(extents.is_untouched, sources[k]))}
        gone = {key for key, data in self.blocks(touched).items() if isinstance(data, Fault)}
        self._name_once({sources[key][0].path for key in gone if sources[key]})
        return {k: p for k, p in places.items() if k not in gone and k not in self.doubtful}

    def _name_once(self, paths: set[bytes]) -> None:
        """Any peer can ask for a moved file again and again, which must not fill the log."""
        for path in sorted(paths - self._named)[: max(0, MAX_NAMED_FILES - len(self._named))]:
            self._named.add(path)
            log.warning("%r has changed or moved; add it again", os.fsdecode(path))

    def _verified(self, key: bytes, place: Place, payload: bytes) -> bytes | Fault:
        try:
            if not place.pointer:
                return payload if multihash.matches(key, payload) else Fault.CORRUPT
            if not (sources := sources_of(payload)):
                return Fault.CORRUPT
            return extents.read(key, place.size, sources, self._disk) or Fault.UNREADABLE
        except FormatError:
            return Fault.CORRUPT

    def _payloads(self, places: Mapping[bytes, Place], whole: bool) -> dict[bytes, bytes | Fault]:
        found: dict[bytes, bytes | Fault] = {}
        in_order = sorted(places.items(), key=lambda entry: entry[1])
        for pack, group in groupby(in_order, key=lambda entry: entry[1].pack):
            path, entries = pack_path(self._repo, pack), list(group)
            try:
                fd = os.open(path, os.O_RDONLY)
            except OSError as error:
                found.update(dict.fromkeys(dict(entries), _fault(error, path)))
                continue
            try:
                for run in _runs(entries):
                    found.update(self._read_run(fd, path, run, whole))
            finally:
                os.close(fd)
        return found

    def _read_run(
        self, fd: int, path: str, run: list[_Entry], whole: bool
    ) -> Mapping[bytes, bytes | Fault]:
        spans = {}
        for key, place in run:
            end = place.offset + place.length
            spans[key] = place.offset if whole or place.pointer else end - place.size, end
        first = spans[run[0][0]][0]
        try:
            data = self._disk.read(fd, end - first, first)
        except OSError as error:
            if len(run) == 1:
                return {key: _fault(error, path)}
            # One bad sector should not cost its neighbours.
            return {e[0]: self._read_run(fd, path, [e], whole)[e[0]] for e in run}
        # A slice of the whole is the object itself, so a large block is not copied.
        return {
            key: data[start - first : end - first] if end - first <= len(data) else Fault.CORRUPT
            for key, (start, end) in spans.items()
        }


def _runs(entries: list[_Entry]) -> Iterator[list[_Entry]]:
    run = [entries[0]]
    for key, place in entries[1:]:
        if place.offset + place.length - run[0][1].offset > RUN_BYTES or (
            place.offset != run[-1][1].offset + run[-1][1].length
        ):
            yield run
            run = []
        run.append((key, place))
    yield run


def _fault(error: OSError, path: str) -> Fault:
    if is_exhaustion(error):
        raise error
    if isinstance(error, FileNotFoundError):
        return Fault.CORRUPT
    log.error("cannot read %s: %s. Check the disk, then run `shoal fsck`.", path, error.strerror)
    return Fault.UNREADABLE
