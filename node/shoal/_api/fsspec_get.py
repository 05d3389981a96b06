"""Copying files from `shoal://` to local ones."""

import os
import stat
from contextlib import suppress
from typing import Any

from shoal._platform.files import partial_file_for, write_at
from shoal._platform.pipes import is_output_stream
from shoal._reader.reader import Reader
from shoal._reader.tree import TreeEntry
from shoal_protocol.formats import RAW

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


class GetPlan:
    """Stands in for the file system in fsspec's `get`, whose rules say where each file goes."""

    def __init__(self, files: Any) -> None:
        self._files = files
        self.sources: list[str] = []
        self.destinations: list[Any] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def get_file(self, rpath: str, lpath: Any, **options: Any) -> None:
        self.sources.append(rpath)
        self.destinations.append(lpath)


def save_file(reader: Reader, file: TreeEntry, path: str, callback: Any) -> bool:
    """The file appears, or replaces the old one, only once it is whole.

    Returns False, and does nothing, if `path` is a stream or names a folder.
    """
    mode = None
    if path.endswith("/"):
        return False
    if os.path.lexists(path):
        if is_output_stream(path):
            return False
        path = os.path.realpath(path)
        with suppress(FileNotFoundError):
            mode = stat.S_IMODE(os.stat(path).st_mode) & 0o777
    is_raw = file.cid.codec == RAW
    pieces = [reader.whole_block(file)] if is_raw else reader.pieces(file, 0, file.size)
    callback.set_size(file.size)
    with partial_file_for(path) as partial:
        descriptor, written = _create(partial), 0
        try:
            for piece in pieces:
                write_at(descriptor, piece, written)
                written += len(piece)
                callback.relative_update(len(piece))
        finally:
            os.close(descriptor)
        if mode is not None:
            os.chmod(partial, mode)
        os.replace(partial, path)
    return True


def _create(path: str) -> int:
    try:
        return os.open(path, _NEW_FILE, 0o666)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        return os.open(path, _NEW_FILE, 0o666)
