"""pins.log, the lasting record of every pin: one line of JSON for each change, behind a checksum.

The first line gives an epoch, which rises whenever the log is rewritten without its dead lines.
"""

import json
import logging
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from shoal._store.disk.disk import Disk, replace_file, size_of
from shoal._store.interface import PinRecord
from shoal_protocol import FormatError
from shoal_protocol.formats import Cid

PinChange = PinRecord | Cid
"""An entry of the log. A PinRecord gives a pin's new state, but lists only the manifests that
were added. A Cid is a root that was unpinned."""

_PLAIN_FIELDS = ("name", "size", "created", "expires")

log = logging.getLogger("shoal.store")


class LogPosition(NamedTuple):
    epoch: int
    size: int


def encode(entry: PinChange) -> str:
    if isinstance(entry, Cid):
        return json.dumps({"unpin": str(entry)})
    manifests = [str(manifest) for manifest in entry.manifests]
    fields = {name: getattr(entry, name) for name in _PLAIN_FIELDS}
    if entry.automatic:
        fields["automatic"] = True
    return json.dumps({"pin": str(entry.cid), **fields, "manifests": manifests})


def decode(text: str | bytes) -> PinChange:
    try:
        fields = json.loads(text)
        if "unpin" in fields:
            return Cid.parse(fields["unpin"])
        return PinRecord(
            Cid.parse(fields["pin"]),
            manifests=tuple(map(Cid.parse, fields["manifests"])),
            automatic=fields.get("automatic") is True,
            **{name: fields[name] for name in _PLAIN_FIELDS},
        )
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise FormatError(f"not a pin or an unpin: {error}") from None


def to_line(text: str) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(text.encode()), text.encode())


def from_line(line: bytes) -> bytes:
    text = line[9:-1]
    if line != b"%08x %s\n" % (zlib.crc32(text), text):
        raise FormatError("a line fails its checksum")
    return text


class PinLog:
    def __init__(self, repo: Path, disk: Disk) -> None:
        self.path = repo / "pins.log"
        self._disk = disk
        self.end = LogPosition(0, 0)

    def stated_epoch(self) -> int | None:
        """None if the log is missing or its first line is damaged."""
        try:
            with self.path.open("rb") as file:
                return int(json.loads(from_line(file.readline()))["epoch"])
        except (FileNotFoundError, ValueError, LookupError):
            return None

    def read(self, start: int = 0) -> Iterator[tuple[PinChange | None, int]]:
        """Each entry from `start` on, None for a damaged one, with the offset after it."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            file.seek(start)
            offset = start or len(file.readline())  # The first line is the epoch, not an entry.
            for line in file:
                offset += len(line)
                try:
                    yield decode(from_line(line)), offset
                except FormatError:
                    log.warning("ignoring a damaged line of %s: %r", self.path, line[:200])
                    yield None, offset

    def append(self, entries: Iterable[PinChange]) -> None:
        data = b"".join(to_line(encode(entry)) for entry in entries)
        with self._disk.opened(self.path) as fd:
            self._disk.write(fd, [data], self.end.size)
            self._disk.sync(fd)
        self.end = LogPosition(self.end.epoch, self.end.size + len(data))

    def truncate(self, end: LogPosition) -> None:
        """Remove whatever lies past `end`, durably."""
        self.end = end
        if size_of(self.path) > end.size:
            with self._disk.opened(self.path) as fd:
                self._disk.truncate(fd, end.size)
                self._disk.sync(fd)

    def rewrite(self, pins: Iterable[str]) -> None:
        """Replace the log by these encoded pins."""
        epoch = self.end.epoch + 1
        data = b"".join(map(to_line, [json.dumps({"epoch": epoch}), *pins]))
        try:
            replace_file(self.path, data, self._disk)
        finally:
            if self.stated_epoch() == epoch:  # A failure may come after the rename.
                self.end = LogPosition(epoch, len(data))
