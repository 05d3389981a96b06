"""Reaching the entries of a folder without following any symlink inside it. All of this blocks."""

import os
import stat
from collections.abc import Iterator

from shoal._files.failures import file_error
from shoal._platform.files import FOLDER, NO_FOLLOWING
from shoal._store.disk.failures import is_gone


class FolderHandle:
    """Paths are relative. The last parent stays open, so visiting paths in order is cheap."""

    def __init__(self, base: bytes) -> None:
        self.base = base
        self._parent: tuple[bytes, int] | None = None

    def close(self) -> None:
        """Also call this after moving or removing a folder. The handle can still be used."""
        if self._parent:
            os.close(self._parent[1])
            self._parent = None

    def parent_of(self, path: bytes) -> tuple[int, bytes]:
        """A descriptor of the path's folder, and its name there. Raises OSError."""
        folder, _, name = path.rpartition(b"/")
        if not self._parent or self._parent[0] != folder:
            self.close()
            descriptor = os.open(self.base, FOLDER)
            for step in filter(None, folder.split(b"/")):
                try:
                    inner = os.open(step, FOLDER | NO_FOLLOWING, dir_fd=descriptor)
                finally:
                    os.close(descriptor)
                descriptor = inner
            self._parent = folder, descriptor
        return self._parent[1], name

    def status(self, path: bytes) -> os.stat_result | None:
        """None if nothing is there, or if a parent is no real folder."""
        try:
            descriptor, name = self.parent_of(path)
            return os.lstat(name, dir_fd=descriptor)
        except OSError as error:
            if is_gone(error):
                return None
            raise file_error("read", os.path.join(self.base, path), error) from None

    def walk(self, folder: bytes) -> Iterator[tuple[bytes, bool]]:
        """All that is below a real folder, children first, each with whether it is a folder."""
        with os.scandir(os.path.join(self.base, folder)) as found:
            for entry in found:
                path = os.path.join(folder, entry.name)
                if is_folder := entry.is_dir(follow_symlinks=False):
                    yield from self.walk(path)
                yield path, is_folder


def is_folder(status: os.stat_result | None) -> bool:
    return status is not None and stat.S_ISDIR(status.st_mode)
