"""The names in a folder, held compactly enough for a folder of millions. All of this blocks."""

import os
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from shoal_protocol.formats.builder import top_slot

MAX_UNGROUPED_NAMES = 8192

_FILE, _OTHER = b"f", b"o"


class FolderEntry(NamedTuple):
    name: bytes
    is_file: bool
    """Whether it is a regular file, and not a symlink to one."""


class FolderListing:
    def __init__(self, path: bytes) -> None:
        self._few: dict[bytes, bool] = {}
        self._slots: defaultdict[int, bytearray] = defaultdict(bytearray)
        """By `top_slot`. Each name has a NUL before it, and a slash and its kind after it."""
        with os.scandir(path) as found:
            for entry in found:
                self._few[entry.name] = entry.is_file(follow_symlinks=False)
                if len(self._few) > MAX_UNGROUPED_NAMES:
                    self._group()
        if self._slots:
            self._group()

    def __contains__(self, name: bytes) -> bool:
        return name in self._few or b"\0%b/" % name in self._slots.get(top_slot(name), b"")

    def groups(self) -> Iterator[list[FolderEntry]]:
        """The entries in the groups that `DirectoryBuilder` takes, each sorted by name."""
        yield [FolderEntry(*item) for item in sorted(self._few.items())]
        for slot in sorted(self._slots):
            items = bytes(self._slots.pop(slot)).split(b"\0")[1:]
            yield sorted(FolderEntry(item[:-2], item.endswith(_FILE)) for item in items)

    def _group(self) -> None:
        for name, is_file in self._few.items():
            self._slots[top_slot(name)] += b"\0%b/%b" % (name, _FILE if is_file else _OTHER)
        self._few = {}
